//! Names, device numbers and `statvfs`, which are the same online and offline.

use dafs_proto::limits::MAX_NAME;

use crate::types::error::fail;
use crate::{Error, Result};

pub(crate) fn check_name(name: &[u8]) -> Result<()> {
    if name.len() > MAX_NAME {
        return fail(libc::ENAMETOOLONG);
    }
    if matches!(name, b"" | b"." | b"..") || name.iter().any(|byte| matches!(byte, 0 | b'/')) {
        return Err(Error::new(libc::EINVAL, "a name is one component of a path"));
    }
    Ok(())
}

/// The device number of the volume with this root.
pub(crate) fn device_of(root: dafs_proto::NodeId) -> u64 {
    libc::makedev(0xdaf, (root.generation ^ root.inode) as u32 & 0xf_ffff)
}

pub(crate) fn statvfs_of(usage: &dafs_proto::Usage, device: u64) -> libc::statvfs {
    // SAFETY: `statvfs` holds only integers.
    let mut told: libc::statvfs = unsafe { std::mem::zeroed() };
    (told.f_bsize, told.f_frsize) = (usage.block_size, usage.block_size);
    (told.f_blocks, told.f_bfree) = (usage.blocks, usage.blocks_free);
    (told.f_bavail, told.f_files) = (usage.blocks_available, usage.files);
    (told.f_ffree, told.f_favail) = (usage.files_free, usage.files_free);
    (told.f_fsid, told.f_namemax) = (device, MAX_NAME as _);
    told.f_flag = libc::ST_NODEV | if usage.read_only { libc::ST_RDONLY } else { 0 };
    told
}
