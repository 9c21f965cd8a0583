//! The client's own descriptors, which the program must neither meet, close nor overwrite.

use std::os::fd::{BorrowedFd, IntoRawFd, RawFd};

use rustix::process::{Resource, getrlimit};

use crate::bits::Bits;

/// Shells use numbers up to 255, and the kernel's table grows with the highest number in use.
const FIRST: u64 = 896;

pub static RESERVED: Bits = Bits::new();

pub fn start() {
    // SAFETY: `keep` gives the same file, and closes a number that it does not give back.
    unsafe { dafs_os::descriptor::set_relocator(keep) }
}

/// Moves a descriptor out of the way, if there is room, and guards it until the client closes it.
///
/// # Safety
/// The caller owns `fd`, and uses the result in its place.
pub unsafe fn keep(fd: RawFd) -> RawFd {
    let limit = getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX);
    let floor = FIRST.min(limit.saturating_sub(128).max(limit / 2)) as RawFd;
    // SAFETY: the caller owns it.
    let open = unsafe { BorrowedFd::borrow_raw(fd) };
    let moved = (fd < floor).then(|| rustix::io::fcntl_dupfd_cloexec(open, floor).ok()).flatten();
    let kept = moved.map_or(fd, |moved| {
        RESERVED.remove(fd);
        // SAFETY: the caller owns it, and gets the copy.
        unsafe { rustix::io::close(fd) };
        moved.into_raw_fd()
    });
    RESERVED.insert(kept);
    kept
}
