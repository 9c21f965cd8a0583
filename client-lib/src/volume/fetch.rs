//! Bringing blocks into the cache: delegations, buffers, fills and read-ahead.

use std::ops::Range as Numbers;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, Release};
use std::sync::atomic::{AtomicU8, AtomicU32, AtomicU64};

use dafs_cache::{BlockId, Buffer, Manager, Take};
use dafs_proto::limits::MAX_OFFSET;
use dafs_proto::{Destination, Mode, Op, Outcome, Range};
use smallvec::SmallVec;

use super::blocks::{Block, Fill, Slot, numbers_of, pieces};
use super::handle::OpenFile;
use super::inode::{Inode, State};
use super::{Pool, Volume};
use crate::counters::Count;
use crate::provider::{Answer, Request, confused};
use crate::{Advice, Result};

/// The most that one fill asks for, so that the first blocks can be used while others travel.
const FILL: usize = 256 << 10;
/// Victims that may be in use, before the cache counts as full.
const SPARED: u32 = 64;
/// Calls that go to the server after a delegation was withheld.
const SHY: u8 = 8;
const FIRST_WINDOW: u32 = 4;
const NO_BLOCK: u64 = u64::MAX;

/// The read-ahead of one open file, in blocks. A hit only reads it, unless it is the trigger.
pub(super) struct Window {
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

impl Volume {
    /// How much of `len` bytes at `offset` makes one step.
    pub(super) fn step(&self, pool: &Pool, offset: u64, len: usize) -> usize {
        let lead = offset as usize & (self.block_size() - 1);
        let is_roomy = pool.size > pool.span;
        if len <= pool.span && is_roomy { len } else { len.min(pool.span - lead) }
    }

    /// Asks for a delegation, and says whether it came.
    pub(super) fn acquire(&self, inode: &Arc<Inode>, range: Range, mode: Mode) -> Result<bool> {
        let mut state = inode.state.write();
        // The request would queue behind the client that waits for this one.
        if !state.rare().recalls.is_empty() || state.rare().pins > 0 {
            return Ok(false);
        }
        if (1..=SHY).contains(&state.shy) {
            state.shy -= 1;
            return Ok(false);
        }
        drop(state);
        let range = range.widened_to(self.block_size() as u64);
        let op = Op::Acquire { node: inode.id, range, mode, insist: false };
        let inode = Arc::clone(inode);
        self.provider.call(Request::new(vec![op]), move |volume, mut answer| {
            let told = volume.state_in(&mut answer)?;
            let mut state = inode.state.write();
            volume.absorb(&inode, &mut state, &told, answer.replayed);
            if told.granted.is_empty() {
                state.shy = SHY;
            }
            Ok(!told.granted.is_empty())
        })
    }

    /// An empty buffer for a block of `inode`, whose state is locked. It never waits.
    pub(super) fn take_buffer(
        &self,
        pool: &Pool,
        (inode, state): (&Inode, &mut State),
        number: u64,
        len: usize,
        manager: Manager,
    ) -> Option<Buffer> {
        let mut spared = 0;
        while spared < SPARED {
            let id = BlockId { file: inode.file, block: number };
            let victim = match pool.cache.take(id, len, manager) {
                Take::Ready(buffer) => return Some(buffer),
                Take::Full => return None,
                Take::Evict(victim) => victim,
            };
            let evict = |state: &mut State| {
                let block = state.blocks.ready(victim.id.block);
                if block.is_some_and(|block| block.buffer.is(&victim) && !block.is_dirty()) {
                    state.blocks.take(victim.id.block);
                }
            };
            if victim.id.file == inode.file {
                evict(state);
                continue;
            }
            let owner = self.table.lock().by_file(victim.id.file);
            match owner.as_ref().and_then(|owner| owner.state.try_write()) {
                Some(mut other) => evict(&mut other),
                None => {
                    pool.cache.spare(&victim);
                    spared += 1;
                }
            }
        }
        None
    }

    /// Caches a whole small file that came with its open.
    pub(super) fn adopt(&self, inode: &Inode, state: &mut State, data: &[u8], manager: Manager) {
        let Some(pool) = &self.pool else { return };
        let fits = state.blocks.is_empty() && state.size == data.len() as u64;
        if !fits || !state.serves(Range::ALL, Mode::Shared) {
            return;
        }
        for piece in pieces(0, data.len(), self.block_size()) {
            let (number, len) = (piece.number, piece.at.len());
            let taken = self.take_buffer(pool, (inode, state), number, len, manager);
            let Some(mut buffer) = taken else { return };
            let Some(bytes) = buffer.bytes_mut() else { return };
            bytes[..len].copy_from_slice(&data[piece.at]);
            pool.cache.admit(&buffer, true);
            state.blocks.insert(number, Slot::Ready(Block::clean(buffer, len)));
            self.counters.add(Count::BlocksFetched, 1);
        }
    }

    fn send_fill(&self, pool: &Pool, inode: &Arc<Inode>, run: Run) {
        let mut segments = Vec::new();
        for (buffer, len) in &run.buffers {
            pool.region.extend(&mut segments, buffer.offset()..buffer.offset() + len);
        }
        let offset = run.first * self.block_size() as u64;
        let op = Op::Read { node: inode.id, offset, into: Destination::Direct(segments) };
        let mut request = Request::new(vec![op]).within(&pool.region);
        request.buffers = run.buffers.iter().map(|(buffer, _)| buffer.clone()).collect();
        self.counters.add(Count::BlocksFetched, run.buffers.len() as u64);
        let inode = Arc::clone(inode);
        self.provider.submit(request, move |volume, answer| volume.filled(&inode, run, answer));
    }

    fn filled(&self, inode: &Inode, Run { first, buffers, fill }: Run, mut answer: Answer) {
        let mut left = match answer.take() {
            Ok(Outcome::Read(count)) => Some(count as usize).filter(|_| !answer.replayed),
            other => {
                let _ = fill.failure.set(other.err().unwrap_or_else(confused));
                None
            }
        };
        let mut state = inode.state.write();
        for (number, (buffer, len)) in (first..).zip(buffers) {
            let arrived = left.map(|left| left.min(len));
            left = left.map(|left| left.saturating_sub(len));
            if !matches!(state.blocks.get(number), Some(Slot::Filling(it)) if Arc::ptr_eq(it, &fill))
            {
                continue;
            }
            match (arrived, &self.pool) {
                (Some(len), Some(pool)) => {
                    pool.cache.admit(&buffer, true);
                    state.blocks.insert(number, Slot::Ready(Block::clean(buffer, len)));
                }
                _ => state.blocks.take(number),
            }
        }
        drop(state);
        fill.done.store(true, Release);
    }
}

/// Adjacent blocks that one request fetches, each with the bytes that it asks for.
struct Run {
    first: u64,
    buffers: SmallVec<[(Buffer, usize); 1]>,
    fill: Arc<Fill>,
}

impl OpenFile {
    /// Starts fetching those of `numbers` that are held and not cached. Gives the block at which
    /// it stopped, and the first fill that it started.
    pub(super) fn fetch(
        &self,
        pool: &Pool,
        numbers: Numbers<u64>,
        ahead: bool,
    ) -> (u64, Option<Arc<Fill>>) {
        let (volume, block) = (&*self.volume, self.volume.block_size());
        let mut runs = SmallVec::<[Run; 1]>::new();
        let mut state = self.inode.state.write();
        let mut number = numbers.start;
        while number < numbers.end.min(MAX_OFFSET / block as u64 + 1) {
            let start = number * block as u64;
            let len = state.stored.saturating_sub(start).min(block as u64) as usize;
            if len == 0 || !state.serves(state.extent(start, block), Mode::Shared) {
                break;
            }
            if state.blocks.get(number).is_none() {
                let owner = (&*self.inode, &mut *state);
                let taken = volume.take_buffer(pool, owner, number, len, self.caller.manager());
                let Some(buffer) = taken else { break };
                let joins = |run: &Run| {
                    let count = run.buffers.len();
                    run.first + count as u64 == number && (count + 1) * block <= FILL
                };
                if !runs.last().is_some_and(joins) {
                    runs.push(Run {
                        first: number,
                        buffers: SmallVec::new(),
                        fill: Arc::default(),
                    });
                }
                if let Some(run) = runs.last_mut() {
                    run.buffers.push((buffer, len));
                    state.blocks.insert(number, Slot::Filling(Arc::clone(&run.fill)));
                }
            }
            number += 1;
        }
        drop(state);
        let first = runs.first().map(|run| Arc::clone(&run.fill));
        for run in runs {
            volume
                .counters
                .add(Count::BlocksReadAhead, u64::from(ahead) * run.buffers.len() as u64);
            volume.send_fill(pool, &self.inode, run);
        }
        (number, first)
    }

    fn largest_window(&self, pool: &Pool) -> u32 {
        (self.volume.options.readahead.min(pool.size / 4) / self.volume.block_size()) as u32
    }

    /// Fetches the blocks that a read misses, the rest of its call, and more if it reads in order.
    pub(super) fn fetch_for_read(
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
    pub(super) fn passed(&self, pool: &Pool, numbers: Numbers<u64>) {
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
    pub(super) fn prefetch(&self, range: Range) -> Result<bool> {
        let volume = &*self.volume;
        let Some(pool) = volume.pool.as_ref().filter(|_| self.cached) else { return Ok(false) };
        volume.trust()?;
        let len = range.end.saturating_sub(range.start).min(pool.size as u64 / 2);
        let state = self.inode.state.read();
        let is_held = state.held.covers(state.extent(range.start, len as usize), Mode::Shared);
        drop(state);
        let part = Range::new(range.start, (range.start + len).min(MAX_OFFSET));
        if part.is_empty() || !(is_held || volume.acquire(&self.inode, part, Mode::Shared)?) {
            return Ok(part.is_empty());
        }
        let reached = self.fetch(pool, numbers_of(part, volume.block_size()), true).0;
        Ok(reached * volume.block_size() as u64 >= range.end.min(self.inode.state.read().stored))
    }

    /// Fetches the start of a block that began with a write past the end of the file.
    pub(super) fn complete_block(&self, pool: &Pool, number: u64) -> Result<bool> {
        let volume = &*self.volume;
        let (from, changes) = {
            let state = self.inode.state.read();
            (state.blocks.ready(number).map_or(0, |block| block.from), state.changes)
        };
        let mut head = vec![0; from as usize];
        volume.transfer_in(&self.inode, &mut head, number * volume.block_size() as u64)?;
        volume.counters.add(Count::BlocksFetched, 1);
        let mut state = self.inode.state.write();
        let is_same = |state: &State| state.blocks.ready(number).is_some_and(|it| it.from == from);
        if state.changes != changes || state.changing > 0 || !is_same(&state) {
            return Ok(true);
        }
        if self.make_writable(pool, &mut state, number, 0).is_none() {
            return Ok(false);
        }
        if let Some(block) = state.blocks.ready_mut(number)
            && let Some(bytes) = block.buffer.bytes_mut()
        {
            bytes[..head.len()].copy_from_slice(&head);
            block.from = 0;
        }
        Ok(true)
    }
}
