//! The cached blocks of one file.

use std::ops::Range;
use std::sync::atomic::AtomicBool;
use std::sync::{Arc, OnceLock};

use dafs_cache::{Buffer, Cache};
use rustc_hash::FxHashMap;

use crate::Error;

#[derive(Default)]
pub(in crate::volume) struct Blocks {
    map: FxHashMap<u64, Slot>,
}

pub(in crate::volume) enum Slot {
    Ready(Block),
    Filling(Arc<Fill>),
}

/// A read of some blocks that is in flight.
#[derive(Default)]
pub(in crate::volume) struct Fill {
    pub done: AtomicBool,
    pub failure: OnceLock<Error>,
}

pub(in crate::volume) struct Block {
    /// While a clone exists, a write goes to a copy. So a view or a write-back never changes.
    pub buffer: Buffer,
    /// The bytes before this are not known: the block began with a write past the end of the file.
    pub from: u32,
    /// From here on the block is zeros, as far as the file reaches.
    pub len: u32,
    /// Whether the buffer is on the cache's dirty queue. The state machine has the dirty bytes.
    is_dirty: bool,
}

impl Block {
    pub fn clean(buffer: Buffer, len: usize) -> Self {
        Self { buffer, from: 0, len: len as u32, is_dirty: false }
    }

    /// A block that is about to be written, of which the bytes before `from` are not known.
    pub fn empty(buffer: Buffer, from: u32) -> Self {
        Self { buffer, from, len: from, is_dirty: false }
    }

    #[inline]
    pub fn is_dirty(&self) -> bool {
        self.is_dirty
    }

    /// The bytes from `from` to `len`.
    pub fn known_bytes(&self) -> &[u8] {
        &self.buffer.bytes()[self.from as usize..self.len as usize]
    }

    pub fn mark_clean(&mut self, cache: &Cache) {
        self.is_dirty = false;
        cache.mark_clean(&self.buffer);
    }

    /// The buffer must be writable and long enough, and the write must reach `from`.
    #[inline]
    pub fn write(&mut self, cache: &Cache, start: usize, data: &[u8]) {
        let end = start + data.len();
        let Some(bytes) = self.buffer.bytes_mut() else {
            unreachable!("nobody clones a buffer while its file is locked for writing")
        };
        if let Some(gap) = bytes.get_mut(self.len as usize..start) {
            gap.fill(0);
        }
        bytes[start..end].copy_from_slice(data);
        (self.from, self.len) = (self.from.min(start as u32), self.len.max(end as u32));
        if !std::mem::replace(&mut self.is_dirty, true) {
            cache.mark_dirty(&self.buffer);
        }
    }

    /// Copies out the bytes at `start`.
    #[inline]
    pub fn read(&self, start: usize, into: &mut [u8]) {
        let stored = self.buffer.bytes().get(start..self.len as usize).unwrap_or_default();
        let (data, zeros) = into.split_at_mut(stored.len().min(into.len()));
        data.copy_from_slice(&stored[..data.len()]);
        if !zeros.is_empty() {
            zeros.fill(0);
        }
    }
}

impl Blocks {
    #[inline]
    pub fn get(&self, number: u64) -> Option<&Slot> {
        self.map.get(&number)
    }

    #[inline]
    pub fn ready(&self, number: u64) -> Option<&Block> {
        match self.map.get(&number) {
            Some(Slot::Ready(block)) => Some(block),
            _ => None,
        }
    }

    pub fn ready_mut(&mut self, number: u64) -> Option<&mut Block> {
        match self.map.get_mut(&number) {
            Some(Slot::Ready(block)) => Some(block),
            _ => None,
        }
    }

    pub fn is_empty(&self) -> bool {
        self.map.is_empty()
    }

    /// Puts a block where there is none, or only a fill.
    pub fn insert(&mut self, number: u64, slot: Slot) {
        let old = self.map.insert(number, slot);
        debug_assert!(!matches!(old, Some(Slot::Ready(_))));
    }

    /// Forgets a fill, or a clean block that is on none of the cache's queues.
    pub fn forget(&mut self, number: u64) {
        assert!(!self.ready(number).is_some_and(Block::is_dirty), "a delayed write would be lost");
        self.remove(number);
    }

    fn remove(&mut self, number: u64) {
        self.map.remove(&number);
        if self.map.capacity() > 64 && self.map.len() < self.map.capacity() / 8 {
            self.map.shrink_to(self.map.len() * 2);
        }
    }

    /// The numbers in `range` that have a slot, in order.
    pub fn numbers(&self, range: Range<u64>) -> Vec<u64> {
        if range.end.saturating_sub(range.start) <= self.map.len() as u64 {
            return range.filter(|number| self.map.contains_key(number)).collect();
        }
        let mut numbers: Vec<_> = self.map.keys().copied().filter(|n| range.contains(n)).collect();
        numbers.sort_unstable();
        numbers
    }

    /// Drops the clean blocks and the fills in `range`.
    pub fn drop_clean(&mut self, cache: &Cache, range: Range<u64>) {
        for number in self.numbers(range) {
            let block = self.ready(number);
            if !block.is_some_and(Block::is_dirty) {
                block.inspect(|block| cache.remove(&block.buffer));
                self.remove(number);
            }
        }
    }

    /// Only for `Effect::DropDirty`.
    pub fn drop_dirty(&mut self, cache: &Cache, numbers: &[u64]) {
        for &number in numbers {
            self.ready(number).inspect(|block| cache.remove(&block.buffer));
            self.remove(number);
        }
    }
}

/// The part of a request that lies in one block.
#[derive(Clone, Debug)]
pub(in crate::volume) struct Piece {
    pub number: u64,
    pub within: Range<usize>,
    /// Where it lies in the request's buffer.
    pub at: Range<usize>,
}

#[inline]
pub(in crate::volume) fn pieces(
    offset: u64,
    len: usize,
    block: usize,
) -> impl Iterator<Item = Piece> + Clone {
    let mut done = 0;
    std::iter::from_fn(move || {
        (done < len).then(|| {
            let position = offset + done as u64;
            let start = position as usize & (block - 1);
            let count = (block - start).min(len - done);
            done += count;
            let number = position >> block.trailing_zeros();
            Piece { number, within: start..start + count, at: done - count..done }
        })
    })
}

/// The blocks that bytes lie in.
pub(in crate::volume) fn numbers_of(bytes: dafs_proto::Range, block: usize) -> Range<u64> {
    dafs_coherence::client::blocks_of(bytes, block as u64)
}
