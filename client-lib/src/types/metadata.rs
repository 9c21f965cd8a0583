//! A file's attributes, and changes to them.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use dafs_proto::{Attr, Changes, NewTime, Time};

/// What `stat` tells.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Metadata {
    pub(crate) attr: Attr,
    pub(crate) inode: u64,
    pub(crate) generation: u64,
    pub(crate) device: u64,
    pub(crate) block_size: u32,
}

#[allow(clippy::len_without_is_empty, reason = "named as in std::fs")]
impl Metadata {
    /// The size in bytes.
    pub fn len(&self) -> u64 {
        self.attr.size
    }

    /// Whether it is a directory.
    pub fn is_dir(&self) -> bool {
        self.attr.format() == libc::S_IFDIR
    }

    /// Whether it is a regular file.
    pub fn is_file(&self) -> bool {
        self.attr.format() == libc::S_IFREG
    }

    /// Whether it is a symbolic link.
    pub fn is_symlink(&self) -> bool {
        self.attr.format() == libc::S_IFLNK
    }

    /// `st_mode`: the format and the permissions.
    pub fn mode(&self) -> u32 {
        self.attr.mode
    }

    /// The owner.
    pub fn uid(&self) -> u32 {
        self.attr.uid
    }

    /// The group.
    pub fn gid(&self) -> u32 {
        self.attr.gid
    }

    /// The number of hard links.
    pub fn links(&self) -> u64 {
        self.attr.links.into()
    }

    /// The inode number on the server.
    pub fn inode(&self) -> u64 {
        self.inode
    }

    /// Tells apart the files that have had this inode number; 0 after [`from_stat`](Self::from_stat).
    pub fn generation(&self) -> u64 {
        self.generation
    }

    /// When the data last changed.
    pub fn modified(&self) -> SystemTime {
        system_time(self.attr.mtime)
    }

    /// The same with another size, for a layer that changes sizes.
    pub fn with_len(mut self, len: u64) -> Self {
        self.attr.size = len;
        self
    }

    /// Every field.
    pub fn to_stat(&self) -> libc::stat {
        // SAFETY: `stat` holds only integers.
        let mut stat: libc::stat = unsafe { std::mem::zeroed() };
        let attr = &self.attr;
        (stat.st_dev, stat.st_ino, stat.st_rdev) = (self.device, self.inode, attr.device());
        (stat.st_mode, stat.st_nlink) = (attr.mode, attr.links as _);
        (stat.st_uid, stat.st_gid) = (attr.uid, attr.gid);
        (stat.st_size, stat.st_blocks) = (attr.size as _, attr.blocks as _);
        stat.st_blksize = self.block_size as _;
        (stat.st_atime, stat.st_atime_nsec) = (attr.atime.seconds, attr.atime.nanos.into());
        (stat.st_mtime, stat.st_mtime_nsec) = (attr.mtime.seconds, attr.mtime.nanos.into());
        let ctime = attr.shown_ctime();
        (stat.st_ctime, stat.st_ctime_nsec) = (ctime.seconds, ctime.nanos.into());
        stat
    }

    /// The reverse of [`to_stat`](Self::to_stat).
    pub fn from_stat(stat: &libc::stat) -> Self {
        let time = |seconds, nanos| Time { seconds, nanos: nanos as u32 };
        let attr = Attr {
            mode: stat.st_mode,
            links: stat.st_nlink as _,
            uid: stat.st_uid,
            gid: stat.st_gid,
            rdev: stat.st_rdev,
            size: stat.st_size as u64,
            blocks: stat.st_blocks as u64,
            atime: time(stat.st_atime, stat.st_atime_nsec),
            mtime: time(stat.st_mtime, stat.st_mtime_nsec),
            ctime: time(stat.st_ctime, stat.st_ctime_nsec),
        };
        let (inode, device, block_size) = (stat.st_ino, stat.st_dev, stat.st_blksize as u32);
        Self { attr, inode, generation: 0, device, block_size }
    }
}

/// Whether a call follows a symbolic link at the end of its path.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Follow {
    /// It acts on what the link leads to.
    Yes,
    /// It acts on the link.
    No,
}

/// A new value for one of a file's times.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Timestamp {
    /// The server's time.
    Now,
    /// This time.
    At(SystemTime),
}

fn system_time(Time { seconds, nanos }: Time) -> SystemTime {
    let whole = Duration::from_secs(seconds.unsigned_abs());
    if seconds < 0 { UNIX_EPOCH.checked_sub(whole) } else { UNIX_EPOCH.checked_add(whole) }
        .and_then(|time| time.checked_add(Duration::from_nanos(nanos.into())))
        .unwrap_or(UNIX_EPOCH)
}

impl Timestamp {
    pub(crate) fn from_wire(time: Time) -> Self {
        Self::At(system_time(time))
    }

    fn on_wire(self) -> NewTime {
        let Self::At(time) = self else { return NewTime::Now };
        let nanos = match time.duration_since(UNIX_EPOCH) {
            Ok(after) => after.as_nanos() as i128,
            Err(before) => -(before.duration().as_nanos() as i128),
        };
        let (seconds, nanos) = (nanos.div_euclid(1_000_000_000), nanos.rem_euclid(1_000_000_000));
        NewTime::At(Time { seconds: seconds as i64, nanos: nanos as u32 })
    }
}

/// Attributes to change: `Attributes::new().mode(0o600).len(0)`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each field is set by the method of its name")]
pub struct Attributes {
    pub mode: Option<u32>,
    pub owner: Option<u32>,
    pub group: Option<u32>,
    pub len: Option<u64>,
    pub accessed: Option<Timestamp>,
    pub modified: Option<Timestamp>,
}

impl Attributes {
    /// No change.
    pub fn new() -> Self {
        Self::default()
    }

    /// The permission bits, as `chmod`.
    pub fn mode(self, mode: u32) -> Self {
        Self { mode: Some(mode & 0o7777), ..self }
    }

    /// The owner, as `chown`.
    pub fn owner(self, uid: u32) -> Self {
        Self { owner: Some(uid), ..self }
    }

    /// The group, as `chown`.
    pub fn group(self, gid: u32) -> Self {
        Self { group: Some(gid), ..self }
    }

    /// The size, as `truncate`.
    pub fn len(self, len: u64) -> Self {
        Self { len: Some(len), ..self }
    }

    /// The time of the last read, as `utimensat`.
    pub fn accessed(self, time: Timestamp) -> Self {
        Self { accessed: Some(time), ..self }
    }

    /// The time of the last write, as `utimensat`.
    pub fn modified(self, time: Timestamp) -> Self {
        Self { modified: Some(time), ..self }
    }

    pub(crate) fn on_wire(&self) -> Changes {
        Changes {
            uid: self.owner,
            gid: self.group,
            mode: self.mode,
            size: self.len,
            atime: self.accessed.map(Timestamp::on_wire),
            mtime: self.modified.map(Timestamp::on_wire),
        }
    }
}
