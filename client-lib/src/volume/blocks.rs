//! The cached blocks of one file.

use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::atomic::AtomicBool;
use std::sync::{Arc, OnceLock};

use dafs_cache::{Buffer, Cache};
use rustc_hash::FxHashMap;

use crate::Error;

#[derive(Default)]
pub(super) struct Blocks {
    map: FxHashMap<u64, Slot>,
    dirty: BTreeSet<u64>,
}

pub(super) enum Slot {
    Ready(Block),
    Filling(Arc<Fill>),
}

/// A read of some blocks that is in flight.
#[derive(Default)]
pub(super) struct Fill {
    pub done: AtomicBool,
    pub failure: OnceLock<Error>,
}

pub(super) struct Block {
    /// While a clone exists, a write goes to a copy. So a view or a write-back never changes.
    pub buffer: Buffer,
    /// The bytes before this are not known: the block began with a write past the end of the file.
    pub from: u32,
    /// From here on the block is zeros, as far as the file reaches.
    pub len: u32,
    /// What the server has not committed.
    pub dirty: Range<u32>,
}

impl Block {
    pub fn clean(buffer: Buffer, len: usize) -> Self {
        Self { buffer, from: 0, len: len as u32, dirty: 0..0 }
    }

    #[inline]
    pub fn is_dirty(&self) -> bool {
        !self.dirty.is_empty()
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
        self.map.insert(number, slot);
    }

    /// Forgets a block that is on none of the cache's queues.
    pub fn take(&mut self, number: u64) {
        self.map.remove(&number);
        if self.map.capacity() > 64 && self.map.len() < self.map.capacity() / 8 {
            self.map.shrink_to(self.map.len() * 2);
        }
    }

    pub fn dirty(&self) -> &BTreeSet<u64> {
        &self.dirty
    }

    pub fn set_dirty(&mut self, number: u64, dirty: bool) {
        if dirty {
            self.dirty.insert(number);
        } else {
            self.dirty.remove(&number);
        }
    }

    /// Where the last delayed write ends.
    pub fn dirty_end(&self, block_size: u64) -> u64 {
        let last = self.dirty.last().and_then(|&number| Some((number, self.ready(number)?)));
        last.map_or(0, |(number, block)| number * block_size + u64::from(block.dirty.end))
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

    /// Drops the blocks in `range` for which `goes(number, is dirty)`, and counts the dirty ones.
    pub fn discard(
        &mut self,
        cache: &Cache,
        range: Range<u64>,
        goes: impl Fn(u64, bool) -> bool,
    ) -> u64 {
        let mut lost = 0;
        for number in self.numbers(range) {
            let block = self.ready(number);
            if goes(number, block.is_some_and(Block::is_dirty)) {
                block.inspect(|block| cache.remove(&block.buffer));
                lost += u64::from(self.dirty.remove(&number));
                self.take(number);
            }
        }
        lost
    }
}

/// The part of a request that lies in one block.
#[derive(Clone, Debug)]
pub(super) struct Piece {
    pub number: u64,
    pub within: Range<usize>,
    /// Where it lies in the request's buffer.
    pub at: Range<usize>,
}

#[inline]
pub(super) fn pieces(offset: u64, len: usize, block: usize) -> impl Iterator<Item = Piece> + Clone {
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
pub(super) fn numbers_of(bytes: dafs_proto::Range, block: usize) -> Range<u64> {
    bytes.start / block as u64..bytes.end.div_ceil(block as u64)
}
