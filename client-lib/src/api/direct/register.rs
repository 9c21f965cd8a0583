//! Registering memory for the direct API.

use std::ptr::NonNull;

use dafs_os::memory::Memory;

use super::Buffer;
use crate::{Client, Result};

impl Client {
    /// Maps and registers `len` zeroed, page-aligned bytes.
    pub fn register(&self, len: usize) -> Result<Buffer> {
        Buffer::register(self.volume()?, len, None)
    }

    /// Registers memory that the application already has. Over `shm` the server cannot map it, so
    /// each transfer takes a copy; memory from [`register`](Self::register) takes none.
    ///
    /// # Safety
    /// The bytes must be valid for reading and writing, and used only through the result and its
    /// parts, until all of those are dropped.
    pub unsafe fn register_raw(&self, start: NonNull<u8>, len: usize) -> Result<Buffer> {
        // SAFETY: the caller vouches for it.
        Buffer::register(self.volume()?, len, Some(unsafe { Memory::borrowed(start, len) }))
    }
}
