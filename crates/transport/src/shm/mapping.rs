//! Memory that another process made.

use std::os::fd::BorrowedFd;
use std::sync::atomic::AtomicU64;

use rustix::fs::{self, SealFlags};
use rustix::mm::{self, Advice};

use crate::Error;

/// A whole memfd, mapped for reading and writing. Touching it cannot fault.
pub(super) struct Mapping {
    start: *mut u8,
    len: usize,
}

// SAFETY: it hands out only atomics and raw pointers.
unsafe impl Send for Mapping {}
// SAFETY: as for `Send`.
unsafe impl Sync for Mapping {}

impl Mapping {
    /// Maps the memfd, which may have up to `limit` bytes.
    pub(super) fn new(fd: BorrowedFd<'_>, limit: usize) -> Result<Self, Error> {
        // A file that shrinks, or huge pages that run out, would kill this process with SIGBUS.
        if !fs::fcntl_get_seals(fd).is_ok_and(|seals| seals.contains(SealFlags::SHRINK))
            || !fs::fstatfs(fd).is_ok_and(|it| it.f_type as u32 == libc::TMPFS_MAGIC as u32)
        {
            return Err(Error::garbage(
                "its memory is not a memfd that is sealed against shrinking",
            ));
        }
        let failed = |cause| Error::os("cannot map shared memory", cause);
        let len = usize::try_from(fs::fstat(fd).map_err(failed)?.st_size).unwrap_or(usize::MAX);
        if len > limit {
            return Err(Error::over_limit("shared memory", len, limit));
        }
        let start = dafs_os::memory::map_shared(fd, len);
        let mapping = Self { start: start.map_err(failed)?.cast(), len };
        // SAFETY: the range was just mapped, and the advice leaves its contents alone.
        unsafe { mm::madvise(mapping.start.cast(), len, Advice::LinuxDontFork) }.map_err(failed)?;
        Ok(mapping)
    }

    pub(super) fn start(&self) -> *mut u8 {
        self.start
    }

    pub(super) fn len(&self) -> usize {
        self.len
    }

    pub(super) fn words(&self) -> &[AtomicU64] {
        // SAFETY: the mapping is page-aligned and lives as long as `self`, and atomics allow for
        // others' writes.
        unsafe { std::slice::from_raw_parts(self.start.cast(), self.len / 8) }
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        // SAFETY: `new` mapped this range, and pointers into it are used only while `self` lives.
        let _ = unsafe { mm::munmap(self.start.cast(), self.len) };
    }
}
