//! Registered memory that belongs to the application.

use std::fmt;
use std::ops::{Deref, DerefMut, Range};
use std::ptr::NonNull;
use std::sync::{Arc, Weak};

use dafs_os::memory::{Memory, Sharing};
use dafs_transport::Access;

use crate::provider::Region;
use crate::types::options::Register;
use crate::types::owned::Owned;
use crate::volume::Volume;
use crate::{Error, Result};

/// Some registered bytes. The registration ends when the last part of it is dropped.
/// In a forked child a buffer is empty.
pub struct Buffer {
    whole: Owned<Arc<Registered>>,
    start: usize,
    len: usize,
    capacity: usize,
}

struct Registered {
    region: Arc<Region>,
    /// The application's own memory, where the server can reach only a stand-in for it.
    original: Option<Memory>,
    volume: Weak<Volume>,
}

impl Buffer {
    /// Registers `original`, or else `len` new bytes.
    pub(crate) fn register(
        volume: &Arc<Volume>,
        len: usize,
        mut original: Option<Memory>,
    ) -> Result<Buffer> {
        if len == 0 || len > isize::MAX as usize {
            return Err(Error::new(libc::EINVAL, format!("cannot register {len} bytes")));
        }
        let own = original.take_if(|_| volume.sharing() == Sharing::Private);
        let memory = own.map_or_else(|| Memory::new(len, volume.sharing()), Ok)?;
        let region = Region::new(Arc::new(memory), Access::ReadWrite, Register::Upfront);
        volume.register(&region)?;
        let whole = Registered { region, original, volume: Arc::downgrade(volume) };
        Ok(Buffer { whole: Owned::new(Arc::new(whole)), start: 0, len, capacity: len })
    }

    /// Keeps the first `at` bytes of its capacity, and gives the rest as a buffer of its own.
    ///
    /// # Panics
    /// If `at` is more than the capacity, or in a forked child.
    pub fn split_off(&mut self, at: usize) -> Buffer {
        // SAFETY: this buffer gives up those bytes below.
        let rest = unsafe { self.alias(at..self.capacity) };
        let rest = rest.unwrap_or_else(|error| panic!("cannot split a buffer: {error}"));
        (self.len, self.capacity) = (self.len.min(at), at);
        rest
    }

    /// Another buffer over some of this one's capacity.
    ///
    /// # Safety
    /// While either is written, by the application or by a request, the other may not be used.
    pub unsafe fn alias(&self, range: Range<usize>) -> Result<Buffer> {
        if range.start > range.end || range.end > self.capacity {
            return Err(Error::new(libc::EFAULT, "the bytes lie outside the registered memory"));
        }
        let whole = Owned::new(Arc::clone(self.whole.get()?));
        Ok(Buffer {
            whole,
            start: self.start + range.start,
            len: range.len(),
            capacity: range.len(),
        })
    }

    /// The longest that it can be.
    pub fn capacity(&self) -> usize {
        self.capacity
    }

    /// Sets how many bytes it shows, and a request moves, up to its capacity.
    pub fn set_len(&mut self, len: usize) {
        self.len = len.min(self.capacity);
    }

    /// Where the server reaches it.
    pub(crate) fn place(&self, volume: &Volume) -> Result<(&Arc<Region>, Range<usize>)> {
        let whole = self.whole.get()?;
        if !std::ptr::eq(whole.volume.as_ptr(), volume) {
            return Err(Error::new(libc::EINVAL, "the buffer is registered with another client"));
        }
        Ok((&whole.region, self.start..self.start + self.len))
    }

    /// Copies its first `len` bytes to the stand-in, if it has one, or else back from it.
    pub(crate) fn mirror(&mut self, len: usize, outward: bool) {
        let Ok(Registered { region, original: Some(original), .. }) =
            self.whole.get().map(|it| &**it)
        else {
            return;
        };
        let ends = (original.start(), region.memory().start());
        let (from, to) = if outward { ends } else { (ends.1, ends.0) };
        // SAFETY: both are as long as the whole, and no request uses this buffer's part of either.
        unsafe { to.add(self.start).copy_from(from.add(self.start), len.min(self.len)) };
    }

    fn bytes(&self) -> NonNull<[u8]> {
        let Ok(whole) = self.whole.get() else {
            return NonNull::slice_from_raw_parts(NonNull::dangling(), 0);
        };
        let memory = whole.original.as_ref().unwrap_or(whole.region.memory());
        // SAFETY: a buffer lies within its memory.
        NonNull::slice_from_raw_parts(unsafe { memory.start().add(self.start) }, self.len)
    }
}

impl Deref for Buffer {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        // SAFETY: the bytes are this buffer's alone, and a request in flight owns its buffers.
        unsafe { self.bytes().as_ref() }
    }
}

impl DerefMut for Buffer {
    fn deref_mut(&mut self) -> &mut [u8] {
        // SAFETY: as for `deref`.
        unsafe { self.bytes().as_mut() }
    }
}

impl fmt::Debug for Buffer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Buffer({} of {} bytes)", self.len, self.capacity)
    }
}
