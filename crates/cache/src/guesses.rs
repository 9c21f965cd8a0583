//! Where each block probably is, so that a hit can fetch it from memory while it looks it up.
//!
//! The copies of a large cache push the client's index out of the processor's caches, and a hit
//! would then wait for memory three times in a row. This table is dense enough to stay. A wrong
//! guess costs only time.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crate::BlockId;
use crate::frame::Index;

/// A larger table would not stay in the processor's caches either.
const MAX_GUESSES: usize = 1 << 16;
const LINE: usize = 64;

#[derive(Debug)]
pub(crate) struct Guesses(Box<[AtomicU64]>);

impl Guesses {
    pub fn new(blocks: usize) -> Self {
        Self((0..blocks.next_power_of_two().min(MAX_GUESSES)).map(|_| 0.into()).collect())
    }

    pub fn note(&self, id: BlockId, index: Index, offset: usize) {
        self.of(id).store(((offset / LINE) as u64) << 32 | u64::from(index), Relaxed);
    }

    /// A frame, and an offset in the cache's memory.
    #[inline]
    pub fn guess(&self, id: BlockId) -> (Index, usize) {
        let guess = self.of(id).load(Relaxed);
        (guess as Index, (guess >> 32) as usize * LINE)
    }

    /// A file's blocks lie side by side.
    #[inline]
    fn of(&self, id: BlockId) -> &AtomicU64 {
        let place = id.file.wrapping_mul(0x9e37_79b9).wrapping_add(id.block);
        &self.0[place as usize & (self.0.len() - 1)]
    }
}

/// Starts loading a cache line, on the processors for which stable Rust can.
#[inline]
pub(crate) fn prefetch<T>(_address: *const T) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: a prefetch has no effect that a program can see, at any address.
    unsafe {
        use std::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};
        _mm_prefetch::<_MM_HINT_T0>(_address.cast());
    }
}
