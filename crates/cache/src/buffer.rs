//! The counted handle through which a buffer's bytes are reached.

use std::fmt;
use std::ops::Range;
use std::ptr::NonNull;
use std::sync::Arc;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed};

use crate::Victim;
use crate::cache::Shared;
use crate::frame::Index;
use crate::hits::Marks;

/// Part of a cache's memory. It goes back to EMPTY when the last clone drops, and may outlive the
/// [`Cache`](crate::Cache).
pub struct Buffer {
    start: NonNull<u8>,
    len: u32,
    index: Index,
    /// From `Arc::into_raw`. All clones together own one count, so cloning does not touch it.
    shared: NonNull<Shared>,
}

// SAFETY: it acts as an `Arc<[u8]>` together with an `Arc<Shared>`, which are both `Send`.
unsafe impl Send for Buffer {}
// SAFETY: both are `Sync` too.
unsafe impl Sync for Buffer {}

impl Buffer {
    /// The first handle to a frame.
    ///
    /// # Safety
    /// The pool of `shared` must have just allotted `bytes` of its memory to frame `index`.
    pub(crate) unsafe fn new(shared: &Arc<Shared>, index: Index, bytes: Range<usize>) -> Self {
        shared.hits.marks(index).handles.store(1, Relaxed);
        // SAFETY: the range lies in the memory, and an `Arc` is never null.
        let (start, shared) = unsafe {
            let counted = Arc::into_raw(Arc::clone(shared)).cast_mut();
            (shared.memory.start().add(bytes.start), NonNull::new_unchecked(counted))
        };
        Self { start, len: bytes.len() as u32, index, shared }
    }

    /// Its whole capacity.
    #[inline]
    pub fn bytes(&self) -> &[u8] {
        // SAFETY: the range is mapped and belongs to this frame while a handle exists, and only
        // a sole handle gives `&mut`.
        unsafe { std::slice::from_raw_parts(self.start.as_ptr(), self.len as usize) }
    }

    /// Its whole capacity, unless a clone exists.
    #[inline]
    pub fn bytes_mut(&mut self) -> Option<&mut [u8]> {
        // SAFETY: as for `bytes`; this is the only handle, and it is borrowed mutably.
        (self.marks().handles.load(Acquire) == 1).then(|| unsafe {
            std::slice::from_raw_parts_mut(self.start.as_ptr(), self.len as usize)
        })
    }

    /// Where it starts in [`Cache::memory`](crate::Cache::memory).
    #[inline]
    pub fn offset(&self) -> usize {
        self.start.addr().get() - self.shared().memory.start().addr().get()
    }

    /// Whether both are handles to one buffer.
    #[inline]
    pub fn same(&self, other: &Buffer) -> bool {
        self.start == other.start
    }

    /// Whether this is the buffer that its cache named.
    #[inline]
    pub fn is(&self, victim: &Victim) -> bool {
        self.index == victim.index && self.marks().generation.load(Relaxed) == victim.generation
    }

    /// Its frame. Another cache's number would let that cache hand out memory that is in use.
    #[inline]
    pub(crate) fn index_in(&self, shared: &Shared) -> Index {
        assert!(std::ptr::eq(self.shared.as_ptr(), shared), "the buffer is from another cache");
        self.index
    }

    #[inline]
    fn shared(&self) -> &Shared {
        // SAFETY: the handles own a count.
        unsafe { self.shared.as_ref() }
    }

    #[inline]
    fn marks(&self) -> &Marks {
        self.shared().hits.marks(self.index)
    }
}

impl Clone for Buffer {
    #[inline]
    fn clone(&self) -> Self {
        // Only leaked handles can get here, and a count that wrapped would free memory in use.
        if self.marks().handles.fetch_add(1, Relaxed) > u32::MAX / 2 {
            std::process::abort();
        }
        Self { ..*self }
    }
}

impl Drop for Buffer {
    #[inline]
    fn drop(&mut self) {
        if self.marks().handles.fetch_sub(1, AcqRel) == 1 {
            // SAFETY: the last handle takes back the count that `new` gave up.
            let shared = unsafe { Arc::from_raw(self.shared.as_ptr()) };
            shared.change(|pool| pool.free(self.index));
        }
    }
}

impl fmt::Debug for Buffer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Buffer({} bytes at {})", self.len, self.offset())
    }
}
