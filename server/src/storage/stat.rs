//! What the file system says about a file.

use dafs_proto::{Attr, Time};
use rustix::fs::{self, Statx, StatxAttributes, StatxTimestamp};

use crate::hash::mix;

/// A file of a storage, for as long as the file exists.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Inode {
    /// The number of its file system.
    pub device: u64,
    /// Its number there.
    pub number: u64,
}

/// A file's attributes at one moment.
#[derive(Clone, Copy, Debug)]
pub struct Stat {
    /// Which file it is.
    pub inode: Inode,
    /// What clients see.
    pub attr: Attr,
    /// The time of birth, or zero where the file system keeps none.
    pub born: Time,
    /// Whether a file system, or a part of one, is mounted at the file.
    pub is_mount_root: bool,
    /// The export's epoch just before this was taken. A storage leaves it zero.
    pub epoch: u64,
}

impl From<Statx> for Stat {
    fn from(found: Statx) -> Self {
        let time = |time: StatxTimestamp| Time { seconds: time.tv_sec, nanos: time.tv_nsec };
        let device = fs::makedev(found.stx_dev_major, found.stx_dev_minor);
        Self {
            inode: Inode { device, number: found.stx_ino },
            attr: Attr {
                mode: found.stx_mode.into(),
                links: found.stx_nlink,
                uid: found.stx_uid,
                gid: found.stx_gid,
                rdev: fs::makedev(found.stx_rdev_major, found.stx_rdev_minor),
                size: found.stx_size,
                blocks: found.stx_blocks,
                atime: time(found.stx_atime),
                mtime: time(found.stx_mtime),
                ctime: time(found.stx_ctime),
            },
            born: time(found.stx_btime),
            is_mount_root: found.stx_attributes.contains(StatxAttributes::MOUNT_ROOT),
            epoch: 0,
        }
    }
}

impl Stat {
    /// A hash of the time of birth.
    pub fn birth(&self) -> u64 {
        mix([self.born.seconds as u64, self.born.nanos.into()])
    }

    /// Differs once the file has changed, or another has its inode.
    pub fn fingerprint(&self) -> u64 {
        let Attr { mode, size, ctime, .. } = self.attr;
        let nanos = |time: Time| (time.seconds as u64) << 30 | u64::from(time.nanos);
        mix([nanos(self.born), nanos(ctime), size, mode.into()])
    }
}
