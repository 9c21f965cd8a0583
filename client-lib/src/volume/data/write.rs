//! Writing into the cache.

use std::ops::Range as Bytes;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use dafs_cache::Buffer;
use dafs_coherence::client::Event;
use dafs_proto::limits::MAX_OFFSET;
use dafs_proto::{Mode, Range};
use smallvec::SmallVec;

use super::handle::OpenFile;
use super::read::{Obstacle, ROUNDS};
use crate::Result;
use crate::volume::Pool;
use crate::volume::node::blocks::{Block, Piece, Slot, pieces};
use crate::volume::node::inode::State;

/// How long a write waits for another thread's uncached change. Going to the server at once would
/// keep the next writer out of the cache in turn.
const PATIENCE: Duration = Duration::from_millis(20);

enum Attempt {
    Wrote(Bytes<u64>),
    Blocked(Obstacle),
    NoRoom,
    /// Only the server can do it.
    Refused,
}

impl State {
    /// How much of a block that is not cached the server has.
    fn stored_in(&self, number: u64, block: usize) -> usize {
        self.stored().saturating_sub(number * block as u64).min(block as u64) as usize
    }

    fn obstacle_to(&self, Piece { number, within, .. }: &Piece, block: usize) -> Option<Obstacle> {
        let stored = self.stored_in(*number, block);
        let covers = within.start == 0 && within.end >= stored;
        match self.blocks.get(*number) {
            None if covers || within.start >= stored => None,
            None => Some(Obstacle::Missing(*number..number + 1)),
            Some(Slot::Filling(fill)) if !covers => Some(Obstacle::Filling(fill.clone())),
            Some(Slot::Ready(cached)) if within.end < cached.from as usize => {
                Some(Obstacle::Head(*number))
            }
            Some(_) => None,
        }
    }

    /// Whether a write must clear a set-id bit, which only the server can do.
    fn is_set_id(&self) -> bool {
        let set_gid = libc::S_ISGID | libc::S_IXGRP;
        self.attr().mode & libc::S_ISUID != 0 || self.attr().mode & set_gid == set_gid
    }
}

impl OpenFile {
    /// Writes at `offset`, or with none at the end, and tells where.
    pub(in crate::volume) fn write(&self, data: &[u8], offset: Option<u64>) -> Result<Bytes<u64>> {
        let volume = &*self.volume;
        let pool =
            volume.pool.as_ref().filter(|_| self.is_cached() && volume.options.cache != Some(0));
        let (Some(pool), Some(start)) = (pool, offset) else {
            return match pool.filter(|pool| data.len() <= pool.span && !data.is_empty()) {
                Some(pool) => self.write_span(pool, data, None),
                None => self.write_uncached(data, offset),
            };
        };
        let mut done = 0;
        while done < data.len() {
            let at = start + done as u64;
            let len = volume.step(pool, at, data.len() - done);
            match self.write_span(pool, &data[done..done + len], Some(at)) {
                Ok(written) if written.end < at + len as u64 => return Ok(start..written.end),
                Ok(_) => done += len,
                // It may be the one report of a loss.
                Err(error) if done > 0 && error.errno() != libc::EIO => break,
                Err(error) => return Err(error),
            }
        }
        Ok(start..start + done as u64)
    }

    fn write_span(&self, pool: &Pool, data: &[u8], offset: Option<u64>) -> Result<Bytes<u64>> {
        let volume = &*self.volume;
        volume.throttle(pool);
        for _ in 0..ROUNDS + 2 * (data.len() / volume.block_size()) as u32 {
            volume.trust()?;
            let rounds = volume.dirty.rounds.load(SeqCst);
            let cleared = match self.attempt(pool, data, offset) {
                Attempt::Wrote(written) => return self.confirm_write().map(|()| written),
                Attempt::Blocked(obstacle) => self.clear(pool, obstacle, Mode::Exclusive)?,
                // A write-back may have made room just too early to be waited for.
                Attempt::NoRoom => {
                    volume.make_room()? || volume.dirty.rounds.load(SeqCst) != rounds
                }
                Attempt::Refused => false,
            };
            if !cleared {
                break;
            }
        }
        self.write_uncached(data, offset)
    }

    /// One round of `write_span`. Gives none if something stands in the way.
    pub(in crate::volume) fn write_if_unhindered(
        &self,
        pool: &Pool,
        data: &[u8],
        offset: Option<u64>,
    ) -> Option<Result<Bytes<u64>>> {
        self.volume.throttle(pool);
        let Attempt::Wrote(written) = self.attempt(pool, data, offset) else { return None };
        Some(self.confirm_write().and_then(|()| self.check_loss()).map(|()| written))
    }

    /// The process may have been stopped between its look at the lease and its write.
    fn confirm_write(&self) -> Result<()> {
        let volume = &*self.volume;
        if !volume.provider.is_trusted() || volume.ending.load(SeqCst) {
            volume.trust()?;
            volume.flush_file(&self.inode)?;
        }
        Ok(())
    }

    fn write_uncached(&self, data: &[u8], offset: Option<u64>) -> Result<Bytes<u64>> {
        self.fenced(|fence| self.volume.write_uncached(&self.inode, data, offset, fence))
    }

    /// Writes all of `data` into the cache, or nothing.
    fn attempt(&self, pool: &Pool, data: &[u8], offset: Option<u64>) -> Attempt {
        let (volume, block) = (&*self.volume, self.volume.block_size());
        let mut state = self.inode.state.write();
        let start = offset.unwrap_or(state.size());
        let end = start + data.len() as u64;
        if state.is_changing() {
            self.inode.has_waiting_writer.store(true, SeqCst);
            return Attempt::Blocked(Obstacle::Changing);
        }
        // Past the size that any file system allows, the error is not left for later.
        if end > MAX_OFFSET.min(SURELY_ALLOWED.max(state.size())) || state.is_set_id() {
            return Attempt::Refused;
        }
        if state.is_sole_hold_broken() || self.has_news(&state) {
            return Attempt::Refused;
        }
        let extent = state.extent(start, data.len() as u64);
        if !state.holds(extent, Mode::Exclusive) {
            let wanted = if offset.is_some() { Range::new(start, end) } else { extent };
            return Attempt::Blocked(Obstacle::NotHeld(wanted));
        }
        let parts = pieces(start, data.len(), block);
        if let Some(obstacle) = parts.clone().find_map(|piece| state.obstacle_to(&piece, block)) {
            return Attempt::Blocked(obstacle);
        }
        let Some(fresh) = self.prepare(pool, &mut state, parts.clone()) else {
            return Attempt::NoRoom;
        };
        let mut fresh = fresh.into_iter();
        for Piece { number, within, at } in parts {
            if state.blocks.ready(number).is_none() {
                let Some(buffer) = fresh.next() else { continue };
                let from = state.stored_in(number, block).min(within.start) as u32;
                state.blocks.insert(number, Slot::Ready(Block::empty(buffer, from)));
            }
            let Some(cached) = state.blocks.ready_mut(number) else { continue };
            cached.write(&pool.cache, within.start, &data[at]);
        }
        let (bytes, time) = (Range::new(start, end), volume.write_clock.now(&state));
        volume.apply(&self.inode, &mut state, Event::Wrote { bytes, time });
        Attempt::Wrote(start..end)
    }

    /// Makes the cached blocks among `parts` writable, and gives a buffer for each of the others.
    fn prepare(
        &self,
        pool: &Pool,
        state: &mut State,
        parts: impl Iterator<Item = Piece> + Clone,
    ) -> Option<SmallVec<[Buffer; 2]>> {
        let (mut fresh, mut pinned) = (SmallVec::new(), SmallVec::<[Buffer; 2]>::new());
        let is_single = parts.clone().nth(1).is_none();
        // Clones keep the blocks that are here from making room for the others.
        let present = parts.clone().filter_map(|piece| state.blocks.ready(piece.number));
        let mut ahead: SmallVec<[Buffer; 2]> =
            present.filter(|_| !is_single).map(|cached| cached.buffer.clone()).collect();
        ahead.reverse();
        for Piece { number, within, .. } in parts {
            if state.blocks.ready(number).is_some() {
                drop(ahead.pop());
                let cached = self.make_writable(pool, state, number, within.end)?;
                pinned.extend((!is_single).then(|| cached.buffer.clone()));
            } else {
                let (owner, manager) = ((&*self.inode, &mut *state), self.caller.manager());
                fresh.push(self.volume.take_buffer(pool, owner, number, within.end, manager)?);
            }
        }
        Some(fresh)
    }

    /// Gives a cached block a buffer that nobody else sees, with room for `len` bytes.
    pub(in crate::volume) fn make_writable<'a>(
        &self,
        pool: &Pool,
        state: &'a mut State,
        number: u64,
        len: usize,
    ) -> Option<&'a Block> {
        let cached = state.blocks.ready_mut(number)?;
        if cached.buffer.bytes_mut().is_none_or(|bytes| bytes.len() < len) {
            let (old, kept) = (cached.buffer.clone(), cached.from as usize..cached.len as usize);
            // A tail that grows by small steps is not copied at each.
            let roomy = if len > old.bytes().len() { len.max(kept.end * 3 / 2) } else { kept.end };
            let room = roomy.max(len).min(self.volume.block_size());
            let (owner, manager) = ((&*self.inode, &mut *state), self.caller.manager());
            let mut new = self.volume.take_buffer(pool, owner, number, room, manager)?;
            new.bytes_mut()?[kept.clone()].copy_from_slice(&old.bytes()[kept]);
            let cached = state.blocks.ready_mut(number)?;
            pool.cache.replace(&old, &new);
            cached.buffer = new;
        }
        state.blocks.ready(number)
    }

    /// Waits briefly for another thread's uncached change, and says whether it has ended.
    pub(in crate::volume) fn await_change(&self) -> bool {
        self.volume.provider.wait_until(Some(PATIENCE), || !self.inode.state.read().is_changing())
    }
}

/// The largest file of ext4 with 1 KiB blocks, the least among the usual file systems.
const SURELY_ALLOWED: u64 = 1 << 41;
