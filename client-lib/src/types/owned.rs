//! Values that a forked child must leave alone.

use std::mem::ManuallyDrop;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use crate::{Error, Result};

/// Forks between the first process of this program and this one.
pub(crate) static FORKS: AtomicU32 = AtomicU32::new(0);

/// A value that belongs to the process that made it. A forked child has neither the threads nor
/// the memory that it needs, so there it can be neither used nor dropped.
#[derive(Debug)]
pub(crate) struct Owned<T> {
    value: ManuallyDrop<T>,
    forks: u32,
}

impl<T> Owned<T> {
    #[inline]
    pub fn new(value: T) -> Self {
        Self { value: ManuallyDrop::new(value), forks: FORKS.load(Relaxed) }
    }

    #[inline]
    pub fn get(&self) -> Result<&T> {
        if self.forks == FORKS.load(Relaxed) { Ok(&self.value) } else { Err(forked()) }
    }
}

impl<T> Drop for Owned<T> {
    #[inline]
    fn drop(&mut self) {
        if self.forks == FORKS.load(Relaxed) {
            // SAFETY: the value is dropped only here.
            unsafe { ManuallyDrop::drop(&mut self.value) }
        }
    }
}

#[cold]
fn forked() -> Error {
    Error::new(
        libc::ENOTCONN,
        "this client belongs to the parent process: connect again after fork",
    )
}
