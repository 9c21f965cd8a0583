//! What an open file refuses by its access mode and arguments alone, in any layer.

use dafs_proto::LockFamily;
use dafs_proto::limits::MAX_OFFSET;

use crate::types::error::fail;
use crate::{Error, Lock, Result};

const NOT_WRITABLE: &str = "the file is not open for writing";

/// What a file is open for.
#[derive(Clone, Copy)]
pub(crate) struct Access {
    pub read: bool,
    pub write: bool,
}

impl Access {
    #[inline]
    pub fn check_read(self) -> Result<()> {
        require(self.read, libc::EBADF, "the file is not open for reading")
    }

    #[inline]
    pub fn check_write(self) -> Result<()> {
        require(self.write, libc::EBADF, NOT_WRITABLE)
    }

    pub fn check_set_len(self, len: u64) -> Result<()> {
        require(self.write, libc::EINVAL, NOT_WRITABLE)?;
        require(len <= MAX_OFFSET, libc::EINVAL, "the size is negative")
    }

    pub fn check_allocate(self, offset: u64, len: u64) -> Result<()> {
        let is_valid = (1..=MAX_OFFSET).contains(&len) && offset <= MAX_OFFSET;
        require(is_valid, libc::EINVAL, "the length is not positive, or the offset is negative")?;
        self.check_write()?;
        if offset + len > MAX_OFFSET { fail(libc::EFBIG) } else { Ok(()) }
    }

    pub fn check_lock(self, lock: &Lock) -> Result<()> {
        let is_allowed = if lock.is_shared() { self.read } else { self.write };
        let why = "a shared lock needs the file open for reading, and an exclusive one for writing";
        require(is_allowed || lock.family != LockFamily::Range, libc::EBADF, why)
    }
}

#[inline]
pub(crate) fn check_offset(offset: u64, len: usize) -> Result<()> {
    let fits = offset.saturating_add(len as u64) <= MAX_OFFSET;
    require(fits, libc::EINVAL, "the offset is negative, or too large for a file")
}

#[inline]
fn require(condition: bool, errno: i32, why: &str) -> Result<()> {
    if condition { Ok(()) } else { Err(Error::new(errno, why)) }
}
