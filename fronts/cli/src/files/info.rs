//! A file's attributes, local or remote, and how they are shown.

use std::os::unix::fs::MetadataExt;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

/// Seconds since the epoch, and nanoseconds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Time(pub i64, pub i64);

#[derive(Clone, Copy, Debug)]
pub struct Info {
    pub mode: u32,
    pub uid: u32,
    pub gid: u32,
    pub len: u64,
    pub inode: u64,
    pub device: u64,
    pub accessed: Time,
    pub modified: Time,
    pub changed: Time,
}

impl Info {
    pub fn format(&self) -> u32 {
        self.mode & libc::S_IFMT
    }

    pub fn is_dir(&self) -> bool {
        self.format() == libc::S_IFDIR
    }

    /// Whether both show one file. Device numbers cannot tell, since two addresses and a local
    /// path may all lead to it; a change time in nanoseconds can.
    pub fn is_same_file(&self, other: &Self) -> bool {
        (self.inode, self.changed, self.mode) == (other.inode, other.changed, other.mode)
    }

    /// Whether this shows the file of `earlier`, with the same contents.
    pub fn is_unchanged_since(&self, earlier: &Self) -> bool {
        (self.inode, self.len, self.modified) == (earlier.inode, earlier.len, earlier.modified)
    }

    /// The letter and the words for its kind.
    pub fn kind(&self) -> (char, &'static str) {
        match self.format() {
            libc::S_IFREG => ('-', "regular file"),
            libc::S_IFDIR => ('d', "directory"),
            libc::S_IFLNK => ('l', "symbolic link"),
            libc::S_IFIFO => ('p', "FIFO"),
            libc::S_IFSOCK => ('s', "socket"),
            libc::S_IFCHR => ('c', "character device"),
            libc::S_IFBLK => ('b', "block device"),
            _ => ('?', "unknown"),
        }
    }

    /// Such as `drwxr-xr-x`.
    pub fn permissions(&self) -> String {
        let mut text = String::from(self.kind().0);
        for (shift, special, letters) in [(6, 0o4000, "Ss"), (3, 0o2000, "Ss"), (0, 0o1000, "Tt")] {
            let bits = (self.mode >> shift) as usize;
            let last = if self.mode & special == 0 { "-x" } else { letters };
            let choices = [("-r", bits >> 2), ("-w", bits >> 1), (last, bits)];
            text.extend(choices.map(|(letters, bit)| char::from(letters.as_bytes()[bit & 1])));
        }
        text
    }
}

impl From<std::fs::Metadata> for Info {
    fn from(local: std::fs::Metadata) -> Self {
        Self {
            mode: local.mode(),
            uid: local.uid(),
            gid: local.gid(),
            len: local.len(),
            inode: local.ino(),
            device: local.rdev(),
            accessed: Time(local.atime(), local.atime_nsec()),
            modified: Time(local.mtime(), local.mtime_nsec()),
            changed: Time(local.ctime(), local.ctime_nsec()),
        }
    }
}

impl From<dafs_client::Metadata> for Info {
    fn from(remote: dafs_client::Metadata) -> Self {
        let stat = remote.to_stat();
        Self {
            mode: remote.mode(),
            uid: remote.uid(),
            gid: remote.gid(),
            len: remote.len(),
            inode: remote.inode(),
            device: stat.st_rdev,
            accessed: Time(stat.st_atime, stat.st_atime_nsec),
            modified: Time(stat.st_mtime, stat.st_mtime_nsec),
            changed: Time(stat.st_ctime, stat.st_ctime_nsec),
        }
    }
}

impl Time {
    pub fn to_system(self) -> SystemTime {
        let seconds = Duration::from_secs(self.0.unsigned_abs());
        let whole = if self.0 < 0 { UNIX_EPOCH - seconds } else { UNIX_EPOCH + seconds };
        whole + Duration::from_nanos(self.1.clamp(0, 999_999_999).cast_unsigned())
    }

    /// In RFC 3339 by `format`, or as `@SECONDS` outside the years 1970 to 9999.
    pub fn show(self, format: fn(SystemTime) -> humantime::Rfc3339Timestamp) -> String {
        match self.0 {
            0..253_402_300_800 => format(self.to_system()).to_string(),
            seconds => format!("@{seconds}"),
        }
    }
}
