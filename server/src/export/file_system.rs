//! The file systems beneath an export: its root's, those mounted inside it, and btrfs subvolumes.

use std::sync::Arc;

use rustix::io::{Errno, Result};

use super::overlay::Overlay;
use super::{Export, Node};
use crate::hash::mix;
use crate::storage::{File, FileSystemInfo, Latency, Stat};

const BTRFS: u32 = libc::BTRFS_SUPER_MAGIC as u32;
const OVERLAY: u32 = libc::OVERLAYFS_SUPER_MAGIC as u32;

/// One space of inode numbers.
pub(super) struct FileSystem {
    pub latency: Latency,
    /// The device of its directories. Files of an overlayfs may show their layer's.
    pub device: u64,
    /// Sets its inode numbers apart from those of the others. The root's is zero.
    pub salt: u64,
    pub overlay: Option<Overlay>,
    /// `f_type` and `f_fsid`, which tell it from a later file system with its device number.
    signature: (u32, u64),
}

impl FileSystem {
    pub fn new(info: FileSystemInfo, device: u64, salt: u64) -> Self {
        let overlay = (info.kind == OVERLAY).then(|| Overlay::new(info.splits_links));
        Self { latency: info.latency, device, salt, overlay, signature: (info.kind, info.fsid) }
    }
}

impl Export {
    /// The file system of `name`, which `stat` describes, in the directory `dir` that is open as `fd`.
    pub(super) fn file_system_of(
        &self,
        (dir, fd): (&Node, &File),
        name: &[u8],
        stat: &Stat,
    ) -> Result<Arc<FileSystem>> {
        let (above, device) = (&dir.file_system, stat.inode.device);
        if device == above.device || above.overlay.is_some() && !stat.is_mount_root {
            return Ok(above.clone());
        }
        let top = self.open_in(fd, name)?;
        if self.stat_of(&top)?.inode.device != device {
            return Err(Errno::STALE);
        }
        let info = self.storage.file_system(&top)?;
        let signature = (info.kind, info.fsid);
        let mut known = self.file_systems.lock();
        let found = match known.get(&device).filter(|it| it.signature == signature) {
            Some(found) => found.clone(),
            None => Arc::new(FileSystem::new(info, device, salt(signature, dir, name, stat))),
        };
        known.insert(device, found.clone());
        if found.latency == Latency::Remote {
            dir.note_remote_mount();
        }
        Ok(found)
    }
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
