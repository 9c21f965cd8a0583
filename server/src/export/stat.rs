//! What the file system says about a file.

use std::os::fd::AsFd;

use dafs_proto::{Attr, Time};
use rustix::fs::{self, AtFlags, StatxAttributes, StatxFlags, StatxTimestamp};
use rustix::io::Result;

/// A file on this host, for as long as it exists.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Inode {
    pub device: u64,
    pub number: u64,
}

/// One `statx`.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Stat {
    pub inode: Inode,
    pub attr: Attr,
    /// Zero where the file system keeps none.
    pub born: Time,
    /// Whether a file system, or a part of one, is mounted at it.
    pub is_mount_root: bool,
    /// The export's epoch just before it was taken, or zero.
    pub epoch: u64,
}

impl Stat {
    pub fn of(fd: impl AsFd) -> Result<Self> {
        Self::at(fd, b"")
    }

    /// Of one name in `dir`. It follows no link.
    pub fn at(dir: impl AsFd, name: &[u8]) -> Result<Self> {
        let flags = AtFlags::EMPTY_PATH | AtFlags::SYMLINK_NOFOLLOW | AtFlags::NO_AUTOMOUNT;
        let mut found = fs::statx(dir, name, flags, StatxFlags::BASIC_STATS | StatxFlags::BTIME)?;
        if let Some(simulator) = dafs_os::simulation::simulator() {
            simulator.disguise(&mut found);
        }
        let time = |time: StatxTimestamp| Time { seconds: time.tv_sec, nanos: time.tv_nsec };
        let device = fs::makedev(found.stx_dev_major, found.stx_dev_minor);
        Ok(Self {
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
        })
    }

    /// A hash of the time of birth.
    pub fn birth(&self) -> u64 {
        super::mix([self.born.seconds as u64, self.born.nanos.into()])
    }

    /// Differs once the file has changed, or another has its inode.
    pub fn fingerprint(&self) -> u64 {
        let Attr { mode, size, ctime, .. } = self.attr;
        let nanos = |time: Time| (time.seconds as u64) << 30 | u64::from(time.nanos);
        super::mix([nanos(self.born), nanos(ctime), size, mode.into()])
    }
}
