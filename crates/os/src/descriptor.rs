//! Descriptors that stay open inside a program that does not know of them.
//!
//! An unmodified program picks descriptor numbers as it likes (`exec 3>file`) and closes those that
//! it does not know. The preload shim has the client's own moved out of its way.

use std::os::fd::{FromRawFd, IntoRawFd, OwnedFd, RawFd};
use std::sync::OnceLock;

/// Takes an open descriptor and gives one for the same file. If they differ it closed the first.
pub type FdRelocator = unsafe fn(RawFd) -> RawFd;

static RELOCATOR: OnceLock<FdRelocator> = OnceLock::new();

/// Sets the relocator, once.
///
/// # Safety
/// `relocator` does what [`FdRelocator`] says.
pub unsafe fn set_relocator(relocator: FdRelocator) {
    RELOCATOR.get_or_init(|| relocator);
}

/// Every descriptor that a client keeps goes through this as soon as it is made.
pub fn kept<T: Into<OwnedFd> + From<OwnedFd>>(fd: T) -> T {
    // SAFETY: the descriptor was owned, and so is the one that takes its place.
    unsafe { OwnedFd::from_raw_fd(kept_raw(fd.into().into_raw_fd())) }.into()
}

/// As [`kept`], for a descriptor in a C library's structure.
///
/// # Safety
/// `fd` is open, and the caller replaces every copy of the number with the result.
pub unsafe fn kept_raw(fd: RawFd) -> RawFd {
    // SAFETY: the caller hands the descriptor over.
    RELOCATOR.get().map_or(fd, |relocator| unsafe { relocator(fd) })
}
