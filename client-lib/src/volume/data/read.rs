//! Reading through the cache.

use std::sync::Arc;
use std::sync::atomic::Ordering::Acquire;

use dafs_cache::Buffer;
use dafs_coherence::client::Unreadable;
use dafs_proto::{Mode, Range};
use smallvec::SmallVec;

use super::handle::OpenFile;
use crate::types::counters::Count;
use crate::volume::Pool;
use crate::volume::node::blocks::{Fill, Piece, Slot, numbers_of, pieces};
use crate::volume::node::inode::State;
use crate::{Result, View};

/// After this many rounds of being overtaken by others, a read or write goes to the server.
pub(in crate::volume) const ROUNDS: u32 = 12;

/// Why the cache cannot serve a request as it stands.
pub(in crate::volume) enum Obstacle {
    NotHeld(Range),
    Changing,
    Missing(std::ops::Range<u64>),
    Filling(Arc<Fill>),
    /// The start of this block is not known.
    Head(u64),
}

impl State {
    pub(in crate::volume) fn obstacle(
        &self,
        offset: u64,
        len: usize,
        block: usize,
    ) -> Option<Obstacle> {
        let mut first = None;
        for Piece { number, within, .. } in pieces(offset, len, block) {
            match self.blocks.get(number) {
                None if self.is_hole(number) => {}
                None => {
                    let end = numbers_of(Range::at(offset, len as u64), block).end;
                    return Some(Obstacle::Missing(number..end));
                }
                Some(Slot::Filling(fill)) if first.is_none() => {
                    first = Some(Obstacle::Filling(Arc::clone(fill)));
                }
                Some(Slot::Ready(cached)) if within.start < cached.from as usize => {
                    first = first.or(Some(Obstacle::Head(number)));
                }
                Some(_) => {}
            }
        }
        first
    }
}

impl OpenFile {
    #[inline]
    pub(in crate::volume) fn read(&self, buffer: &mut [u8], offset: u64) -> Result<usize> {
        let volume = &*self.volume;
        let Some(pool) = volume.pool.as_ref().filter(|_| self.is_cached()) else {
            return volume.read_uncached(&self.inode, buffer, offset);
        };
        // The common case: a hit within one block.
        let block = volume.block_size();
        let (number, start) = (offset >> block.trailing_zeros(), offset as usize & (block - 1));
        if start + buffer.len() <= block && volume.provider.is_trusted() {
            let state = self.inode.state.read();
            if let Ok(count) = state.readable(offset, buffer.len())
                && let Some(cached) = state.blocks.ready(number)
                && start >= cached.from as usize
                && count > 0
            {
                pool.cache.touch(&cached.buffer, self.caller.manager());
                cached.read(start, &mut buffer[..count]);
                drop(state);
                volume.counters.add(Count::ReadHits, 1);
                self.passed(pool, number..number + 1);
                return Ok(count);
            }
        }
        self.read_spans(pool, buffer, offset)
    }

    #[inline(never)]
    fn read_spans(&self, pool: &Pool, buffer: &mut [u8], offset: u64) -> Result<usize> {
        let mut done = 0;
        while done < buffer.len() {
            let at = offset + done as u64;
            let len = self.volume.step(pool, at, buffer.len() - done);
            let until = offset + buffer.len() as u64;
            // Programs take a short count for the end of the file, so an error must not give one.
            let count = self.read_span(pool, &mut buffer[done..done + len], at, until)?;
            done += count;
            if count < len {
                break;
            }
        }
        Ok(done)
    }

    /// Reads bytes that the cache can hold at once, as one step. The whole call ends at `until`.
    fn read_span(&self, pool: &Pool, buffer: &mut [u8], offset: u64, until: u64) -> Result<usize> {
        let (volume, block) = (&*self.volume, self.volume.block_size());
        let len = buffer.len();
        // The next window travels while this one is awaited and copied.
        if len > block && volume.provider.is_trusted() {
            self.passed(pool, numbers_of(Range::at(offset, len as u64), block));
        }
        let copy = |state: &State, count: usize| {
            self.copy_out(pool, state, &mut buffer[..count], offset);
            count
        };
        match self.with_cached(pool, offset, len, until, copy)? {
            Some(count) => Ok(count),
            None => volume.read_uncached(&self.inode, buffer, offset),
        }
    }

    /// Fills `buffer` from blocks that are all cached, or holes.
    pub(in crate::volume) fn copy_out(
        &self,
        pool: &Pool,
        state: &State,
        buffer: &mut [u8],
        offset: u64,
    ) {
        for Piece { number, within, at } in pieces(offset, buffer.len(), self.volume.block_size()) {
            match state.blocks.ready(number) {
                Some(cached) => {
                    pool.cache.touch(&cached.buffer, self.caller.manager());
                    cached.read(within.start, &mut buffer[at]);
                }
                None => buffer[at].fill(0),
            }
        }
    }

    /// Brings `len` bytes into the cache, and runs `serve` with how many of them there are. Gives
    /// none if they cannot be cached now.
    fn with_cached<T>(
        &self,
        pool: &Pool,
        offset: u64,
        len: usize,
        until: u64,
        serve: impl FnOnce(&State, usize) -> T,
    ) -> Result<Option<T>> {
        let (volume, block) = (&*self.volume, self.volume.block_size());
        let mut missed = 0;
        // Clones keep the blocks that are here from making room for those that are not.
        let mut pinned = SmallVec::<[Buffer; 2]>::new();
        for _ in 0..ROUNDS {
            volume.trust()?;
            let state = self.inode.state.read();
            let (count, obstacle) = match state.readable(offset, len) {
                Ok(count) => (count, state.obstacle(offset, count, block)),
                Err(Unreadable::Changing) => (0, Some(Obstacle::Changing)),
                Err(Unreadable::NotHeld) => {
                    (0, Some(Obstacle::NotHeld(Range::at(offset, len as u64))))
                }
            };
            let numbers = numbers_of(Range::at(offset, count as u64), block);
            let Some(obstacle) = obstacle else {
                let served = serve(&state, count);
                drop((state, pinned));
                if count > 0 {
                    let hits = (numbers.end - numbers.start).saturating_sub(missed);
                    volume.counters.add(Count::ReadHits, hits);
                    self.passed(pool, numbers);
                }
                return Ok(Some(served));
            };
            if numbers.end - numbers.start > 1 {
                let present = numbers.clone().filter_map(|number| state.blocks.ready(number));
                pinned = present.map(|cached| cached.buffer.clone()).collect();
            }
            if matches!(obstacle, Obstacle::Missing(_)) && missed == 0 {
                missed =
                    numbers.clone().filter(|&it| state.blocks.get(it).is_none()).count() as u64;
                volume.counters.add(Count::ReadMisses, missed);
            }
            drop(state);
            let cleared = match obstacle {
                Obstacle::Changing => false,
                Obstacle::Missing(_) => self.fetch_for_read(pool, numbers, until)?,
                obstacle => self.clear(pool, obstacle, Mode::Shared)?,
            };
            if !cleared {
                break;
            }
        }
        Ok(None)
    }

    /// Works on an obstacle, and says whether it is worth trying the cache again.
    pub(in crate::volume) fn clear(
        &self,
        pool: &Pool,
        obstacle: Obstacle,
        mode: Mode,
    ) -> Result<bool> {
        let volume = &*self.volume;
        match obstacle {
            Obstacle::NotHeld(range) => volume.acquire(&self.inode, range, mode),
            Obstacle::Changing => Ok(self.await_change()),
            Obstacle::Missing(numbers) => match self.fetch(pool, numbers, false).1 {
                Some(fill) => self.await_fill(&fill),
                None => volume.make_room(),
            },
            Obstacle::Filling(fill) => self.await_fill(&fill),
            Obstacle::Head(number) => self.complete_block(pool, number),
        }
    }

    pub(in crate::volume) fn await_fill(&self, fill: &Fill) -> Result<bool> {
        self.volume.provider.wait_until(None, || fill.done.load(Acquire));
        match fill.failure.get() {
            // Without locked memory for the buffers, the bytes can still come inline.
            Some(error) if error.errno() == libc::ENOMEM => Ok(false),
            Some(error) => Err(error.clone()),
            None => Ok(true),
        }
    }

    /// The bytes from `offset` to the end of its block. They are copied only if they are not cached
    /// and cannot be.
    pub(in crate::volume) fn borrow(&self, offset: u64) -> Result<View> {
        let block = self.volume.block_size();
        let (number, start) = (offset / block as u64, offset as usize % block);
        let len = block - start;
        if let Some(pool) = self.volume.pool.as_ref().filter(|_| self.is_cached()) {
            let lend = |state: &State, count: usize| match state.blocks.ready(number) {
                Some(cached) if count > 0 => {
                    pool.cache.touch(&cached.buffer, self.caller.manager());
                    if start + count <= cached.len as usize {
                        return View::of(cached.buffer.clone(), start..start + count);
                    }
                    let mut bytes = vec![0; count];
                    cached.read(start, &mut bytes);
                    bytes.into()
                }
                _ => vec![0; count].into(),
            };
            if let Some(view) = self.with_cached(pool, offset, len, offset + len as u64, lend)? {
                return Ok(view);
            }
        }
        let mut bytes = vec![0; len];
        let count = self.volume.read_uncached(&self.inode, &mut bytes, offset)?;
        bytes.truncate(count);
        Ok(bytes.into())
    }
}
