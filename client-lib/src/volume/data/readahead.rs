//! Choosing what to fetch beyond what a read misses.

use std::ops::Range as Numbers;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU8, AtomicU32, AtomicU64};

use dafs_proto::limits::MAX_OFFSET;
use dafs_proto::{Mode, Range};

use super::handle::OpenFile;
use crate::volume::Pool;
use crate::volume::node::blocks::numbers_of;
use crate::{Advice, Result};

const FIRST_WINDOW: u32 = 4;
const NO_BLOCK: u64 = u64::MAX;

/// The read-ahead of one open file, in blocks. A hit only reads it, unless it is the trigger.
pub(in crate::volume) struct Window {
    /// The block after those that were fetched last.
    next: AtomicU64,
    /// The block whose use starts the next fetch.
    trigger: AtomicU64,
    size: AtomicU32,
    advice: AtomicU8,
}

impl Window {
    pub fn new() -> Self {
        let (next, size) = Default::default();
        let advice = AtomicU8::new(Advice::Normal as u8);
        Self { next, trigger: AtomicU64::new(NO_BLOCK), size, advice }
    }

    pub fn advise(&self, advice: Advice) {
        self.advice.store(advice as u8, Relaxed);
    }

    fn grow(&self, most: u32) -> u64 {
        let size = match self.advice.load(Relaxed) {
            advice if advice == Advice::Random as u8 => 0,
            advice if advice == Advice::Sequential as u8 => most,
            _ => self.size.load(Relaxed).saturating_mul(2).max(FIRST_WINDOW).min(most),
        };
        self.size.store(size, Relaxed);
        size.into()
    }
}

impl OpenFile {
    fn largest_window(&self, pool: &Pool) -> u32 {
        (self.volume.options.readahead.min(pool.size / 4) / self.volume.block_size()) as u32
    }

    /// Fetches the blocks that a read misses, the rest of its call, and more if it reads in order.
    pub(in crate::volume) fn fetch_for_read(
        &self,
        pool: &Pool,
        numbers: Numbers<u64>,
        until: u64,
    ) -> Result<bool> {
        let (block, window) = (self.volume.block_size() as u64, &self.window);
        let (reached, fill) = self.fetch(pool, numbers.clone(), false);
        let Some(fill) = fill else {
            return if reached < numbers.end { self.volume.make_room() } else { Ok(true) };
        };
        let mut end = until.div_ceil(block).min(numbers.end + pool.size as u64 / 4 / block);
        if end > numbers.end {
            end = self.fetch(pool, numbers.end..end, false).0;
        }
        let is_in_order = numbers.contains(&window.next.load(Relaxed));
        let is_advised = window.advice.load(Relaxed) == Advice::Sequential as u8;
        if is_in_order || is_advised {
            window.size.fetch_max((end - numbers.start) as u32, Relaxed);
            self.read_ahead(pool, end);
        } else {
            window.size.store(0, Relaxed);
            window.trigger.store(NO_BLOCK, Relaxed);
            window.next.store(end, Relaxed);
        }
        self.await_fill(&fill)
    }

    /// Notes that blocks were read from the cache.
    #[inline]
    pub(in crate::volume) fn passed(&self, pool: &Pool, numbers: Numbers<u64>) {
        if numbers.contains(&self.window.trigger.load(Relaxed)) {
            self.read_ahead(pool, self.window.next.load(Relaxed).max(numbers.end));
        }
    }

    #[inline(never)]
    fn read_ahead(&self, pool: &Pool, from: u64) {
        let size = self.window.grow(self.largest_window(pool));
        let reached = if size > 0 { self.fetch(pool, from..from + size, true).0 } else { from };
        self.window.next.store(reached, Relaxed);
        self.window.trigger.store(if reached > from { from } else { NO_BLOCK }, Relaxed);
    }

    /// Starts fetching a range, and says whether the cache takes all of it.
    pub(in crate::volume) fn prefetch(&self, range: Range) -> Result<bool> {
        let volume = &*self.volume;
        let Some(pool) = volume.pool.as_ref().filter(|_| self.is_cached()) else {
            return Ok(false);
        };
        volume.trust()?;
        let len = range.end.saturating_sub(range.start).min(pool.size as u64 / 2);
        let state = self.inode.state.read();
        let is_held = state.holds(state.extent(range.start, len), Mode::Shared);
        drop(state);
        let part = Range::new(range.start, (range.start + len).min(MAX_OFFSET));
        if part.is_empty() || !(is_held || volume.acquire(&self.inode, part, Mode::Shared)?) {
            return Ok(part.is_empty());
        }
        let reached = self.fetch(pool, numbers_of(part, volume.block_size()), true).0;
        Ok(reached * volume.block_size() as u64 >= range.end.min(self.inode.state.read().stored()))
    }
}
