//! Tells apart the files that have had one inode number.

use std::os::fd::{AsRawFd, BorrowedFd};

use dafs_proto::NodeId;
use rustix::path::Arg;

use super::Stat;

/// `struct file_handle`, with room for the largest handle.
#[repr(C)]
struct Handle {
    len: u32,
    kind: i32,
    bytes: [u8; libc::MAX_HANDLE_SZ as usize],
}

/// The id of `name` in `dir`, or of `dir` itself if the name is empty.
///
/// The kernel's file handle holds the inode's generation. The time of birth is second best: a file
/// that is removed and another that is made within one timer tick get the same.
pub(super) fn identify(dir: BorrowedFd<'_>, name: &[u8], stat: &Stat, root_device: u64) -> NodeId {
    let life = match handle(dir, name).filter(|_| dafs_os::simulation::simulator().is_none()) {
        Some(handle) => mix(handle.bytes.iter().take(handle.len as usize).map(|&byte| byte.into())),
        None => mix([stat.born.seconds as u64, stat.born.nanos.into()]),
    };
    // The root's device has another number on another host, or after a reboot.
    let device = if stat.inode.device == root_device { 0 } else { stat.inode.device };
    NodeId { inode: stat.inode.number, generation: mix([life, device]).max(1) }
}

#[allow(unsafe_code)]
fn handle(dir: BorrowedFd<'_>, name: &[u8]) -> Option<Handle> {
    let mut handle = Handle { len: libc::MAX_HANDLE_SZ as u32, kind: 0, bytes: [0; _] };
    let mut mount = 0;
    let result = name.into_with_c_str(|name| {
        let (dir, handle) = (dir.as_raw_fd(), (&raw mut handle).cast());
        // SAFETY: `name` ends with NUL, and `handle` has the layout and the room that it states.
        Ok(unsafe {
            libc::name_to_handle_at(dir, name.as_ptr(), handle, &mut mount, libc::AT_EMPTY_PATH)
        })
    });
    (result == Ok(0)).then_some(handle)
}

/// A hash that is the same in every build, because clients keep ids across an upgrade.
pub(crate) fn mix(words: impl IntoIterator<Item = u64>) -> u64 {
    words.into_iter().fold(0x6461_6673, |hash, word| {
        let hash = (hash ^ word).wrapping_mul(0x9e37_79b9_7f4a_7c15);
        hash ^ (hash >> 32)
    })
}
