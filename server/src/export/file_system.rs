//! The file systems beneath an export: its root's, those mounted inside it, and btrfs subvolumes.

use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;

use rustix::fs::{self, Mode, OFlags};
use rustix::io::{Errno, Result};

use super::overlay::Overlay;
use super::{Export, Node, Stat, mix};

const RAMFS: u32 = 0x8584_58f6;
const ZFS: u32 = 0x2fc1_2fc1;
const BTRFS: u32 = libc::BTRFS_SUPER_MAGIC as u32;
const EXT4: u32 = libc::EXT4_SUPER_MAGIC as u32;
const F2FS: u32 = libc::F2FS_SUPER_MAGIC as u32;
const OVERLAY: u32 = libc::OVERLAYFS_SUPER_MAGIC as u32;
const TMPFS: u32 = libc::TMPFS_MAGIC as u32;
const XFS: u32 = libc::XFS_SUPER_MAGIC as u32;

/// What a call into a file system may cost, from the least to the most.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Storage {
    /// Nothing waits.
    Memory,
    /// A read that misses the page cache waits, and so does a sync.
    Disk,
    /// Anything may wait.
    Remote,
}

/// One space of inode numbers.
pub(super) struct FileSystem {
    pub storage: Storage,
    /// The device of its directories. Files of an overlayfs may show their layer's.
    pub device: u64,
    /// Sets its inode numbers apart from those of the others. The root's is zero.
    pub salt: u64,
    pub overlay: Option<Overlay>,
    /// `f_type` and `f_fsid`, which tell it from a later file system with its device number.
    signature: (u32, u64),
}

impl FileSystem {
    /// The file system of the export's root.
    pub fn of_root(fd: BorrowedFd<'_>, stat: &Stat) -> Result<Self> {
        Ok(Self::new(signature(fd)?, stat.inode.device, 0))
    }

    fn new(signature: (u32, u64), device: u64, salt: u64) -> Self {
        let simulator = dafs_os::simulation::simulator();
        let storage = match (simulator, signature.0) {
            (Some(simulator), _) if simulator.is_storage_remote() => Storage::Remote,
            (Some(_), _) | (None, BTRFS | EXT4 | F2FS | OVERLAY | XFS | ZFS) => Storage::Disk,
            (None, RAMFS | TMPFS) => Storage::Memory,
            (None, _) => Storage::Remote,
        };
        let is_overlay = signature.0 == OVERLAY && simulator.is_none();
        Self { storage, device, salt, overlay: is_overlay.then(|| Overlay::new(device)), signature }
    }
}

impl Export {
    /// The file system of `name`, which `stat` describes, in the directory `dir` that is open as `fd`.
    pub(super) fn file_system_of(
        &self,
        (dir, fd): (&Node, BorrowedFd<'_>),
        name: &[u8],
        stat: &Stat,
    ) -> Result<Arc<FileSystem>> {
        let (above, device) = (&dir.file_system, stat.inode.device);
        if device == above.device || above.overlay.is_some() && !stat.is_mount_root {
            return Ok(above.clone());
        }
        let top = self.open_in(fd, name, OFlags::PATH, Mode::empty())?;
        if Stat::of(&top)?.inode.device != device {
            return Err(Errno::STALE);
        }
        let signature = signature(top.as_fd())?;
        let mut known = self.file_systems.lock();
        let found = match known.get(&device).filter(|it| it.signature == signature) {
            Some(found) => found.clone(),
            None => Arc::new(FileSystem::new(signature, device, salt(signature, dir, name, stat))),
        };
        known.insert(device, found.clone());
        if found.storage == Storage::Remote {
            dir.note_remote_mount();
        }
        Ok(found)
    }
}

fn signature(fd: BorrowedFd<'_>) -> Result<(u32, u64)> {
    Ok((fs::fstatfs(fd)?.f_type as u32, fs::fstatvfs(fd)?.f_fsid))
}

/// A number for the file system that begins at `name` in `dir`, the same after a reboot and on
/// another host.
///
/// Device numbers are neither. `f_fsid` is the device number on XFS, zero on NFS, and the same for
/// two copies of an ext4. So it serves only for btrfs, whose subvolumes can be renamed, and any
/// other file system is known by its mount point, which cannot.
fn salt((kind, fsid): (u32, u64), dir: &Node, name: &[u8], top: &Stat) -> u64 {
    let hash = match kind {
        BTRFS => mix([fsid]),
        _ => {
            // A copy-up changes the time of birth.
            let born = if kind == OVERLAY { 0 } else { top.birth() };
            let name = name.iter().map(|&byte| byte.into());
            mix([dir.id.inode, dir.id.generation, born].into_iter().chain(name))
        }
    };
    // Bit 62 is above the root's own numbers. Bit 63 stays clear for programs that use signed ones.
    hash >> 2 | 1 << 62
}
