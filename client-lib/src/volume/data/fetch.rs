//! Bringing blocks into the cache: delegations, buffers and fills.

use std::ops::Range as Numbers;
use std::sync::Arc;
use std::sync::atomic::Ordering::Release;

use dafs_cache::{BlockId, Buffer, Manager, Take};
use dafs_coherence::client::Event;
use dafs_disk_cache::BlockReader;
use dafs_proto::limits::MAX_OFFSET;
use dafs_proto::{Destination, Mode, Op, Outcome, Range};
use smallvec::SmallVec;

use super::handle::OpenFile;
use crate::Result;
use crate::provider::{Answer, Request, protocol_error};
use crate::types::counters::Count;
use crate::volume::node::blocks::{Block, Fill, Slot, pieces};
use crate::volume::node::inode::{Inode, State};
use crate::volume::{Pool, Volume};

/// The most that one fill asks for, so that the first blocks can be used while others travel.
const FILL: usize = 256 << 10;
/// Victims that may be in use, before the cache counts as full.
const SPARED: u32 = 64;

impl Volume {
    /// How much of `len` bytes at `offset` makes one step.
    pub(in crate::volume) fn step(&self, pool: &Pool, offset: u64, len: usize) -> usize {
        let lead = offset as usize & (self.block_size() - 1);
        let is_roomy = pool.size > pool.span;
        if len <= pool.span && is_roomy { len } else { len.min(pool.span - lead) }
    }

    /// Asks for a delegation, and says whether it came.
    pub(in crate::volume) fn acquire(
        &self,
        inode: &Arc<Inode>,
        range: Range,
        mode: Mode,
    ) -> Result<bool> {
        let mut state = inode.state.write();
        if !state.may_acquire() {
            self.apply(inode, &mut state, Event::AcquireSkipped);
            return Ok(false);
        }
        drop(state);
        let range = range.widened_to(self.block_size() as u64);
        let op = Op::Acquire { node: inode.id, range, mode, insist: false };
        let inode = Arc::clone(inode);
        self.provider.call(Request::new(vec![op]), move |volume, mut answer| {
            let told = volume.state_in(&mut answer)?;
            volume.lock_and_apply(&inode, Event::Acquired(answer.reply(&told)));
            Ok(!told.granted.is_empty())
        })
    }

    /// An empty buffer for a block of `inode`, whose state is locked. It never waits.
    pub(in crate::volume) fn take_buffer(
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
                    state.blocks.forget(victim.id.block);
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
    pub(in crate::volume) fn adopt(
        &self,
        inode: &Inode,
        state: &mut State,
        data: &[u8],
        manager: Manager,
    ) {
        let Some(pool) = &self.pool else { return };
        let fits = state.blocks.is_empty() && state.size() == data.len() as u64;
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

    fn filled(&self, inode: &Inode, run: Run, mut answer: Answer) {
        let mut left = match answer.take() {
            Ok(Outcome::Read(count)) => Some(count as usize).filter(|_| !answer.replayed),
            other => {
                let _ = run.fill.failure.set(other.err().unwrap_or_else(protocol_error));
                None
            }
        };
        self.land(inode, run, |_, len| {
            let arrived = left.map(|left| left.min(len));
            left = left.map(|left| left.saturating_sub(len));
            arrived
        });
    }

    /// Fills a run from the disk cache. A damaged or evicted block is dropped there, and so fetched next time.
    fn load(&self, inode: &Inode, mut run: Run) {
        let (first, size) = (run.first, self.block_size() as u64);
        let read = |((buffer, len), reader): (&mut (Buffer, usize), &BlockReader)| {
            buffer.bytes_mut().is_some_and(|bytes| reader.read(&mut bytes[..*len]))
        };
        let good: SmallVec<[bool; 16]> =
            run.buffers.iter_mut().zip(&run.on_disk).map(read).collect();
        for (number, _) in (first..).zip(&good).filter(|(_, good)| !**good) {
            self.disk.drop_bytes(inode.id, Range::at(number * size, size));
        }
        self.counters.add(Count::BlocksFromDisk, good.iter().filter(|it| **it).count() as u64);
        self.land(inode, run, |number, len| good[(number - first) as usize].then_some(len));
        self.provider.signal();
    }

    /// Ends a fill. `arrived` tells, of each block in turn, how many of its bytes came.
    fn land(&self, inode: &Inode, run: Run, mut arrived: impl FnMut(u64, usize) -> Option<usize>) {
        let Run { first, buffers, on_disk, fill } = run;
        let mut state = inode.state.write();
        for (number, (buffer, len)) in (first..).zip(buffers) {
            let arrived = arrived(number, len);
            if !matches!(state.blocks.get(number), Some(Slot::Filling(it)) if Arc::ptr_eq(it, &fill))
            {
                continue;
            }
            match (arrived, &self.pool) {
                (Some(len), Some(pool)) => {
                    pool.cache.admit(&buffer, true);
                    let block = Block::clean(buffer, len);
                    if on_disk.is_empty() {
                        self.disk.keep_block(inode.id, number, 0, block.known_bytes());
                    }
                    state.blocks.insert(number, Slot::Ready(block));
                }
                _ => state.blocks.forget(number),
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
    /// Empty, or where the disk cache has each of them.
    on_disk: Vec<BlockReader>,
    fill: Arc<Fill>,
}

impl OpenFile {
    /// Starts fetching those of `numbers` that are held and not cached. Gives the block at which
    /// it stopped, and the first fill that it started.
    pub(in crate::volume) fn fetch(
        &self,
        pool: &Pool,
        numbers: Numbers<u64>,
        ahead: bool,
    ) -> (u64, Option<Arc<Fill>>) {
        let (volume, block) = (&*self.volume, self.volume.block_size());
        volume.disk.await_backlog();
        let mut runs = SmallVec::<[Run; 1]>::new();
        let mut state = self.inode.state.write();
        let mut number = numbers.start;
        while number < numbers.end.min(MAX_OFFSET / block as u64 + 1) {
            let start = number * block as u64;
            let len = state.stored().saturating_sub(start).min(block as u64) as usize;
            if len == 0 || !state.serves(state.extent(start, block as u64), Mode::Shared) {
                break;
            }
            if state.blocks.get(number).is_none() {
                let owner = (&*self.inode, &mut *state);
                let taken = volume.take_buffer(pool, owner, number, len, self.caller.manager());
                let Some(buffer) = taken else { break };
                let on_disk = volume.disk.find_block(self.inode.id, &mut state.on_disk, number);
                let joins = |run: &Run| {
                    let count = run.buffers.len();
                    (run.first + count as u64 == number && (count + 1) * block <= FILL)
                        && run.on_disk.is_empty() == on_disk.is_none()
                };
                if !runs.last().is_some_and(joins) {
                    runs.push(Run {
                        first: number,
                        buffers: SmallVec::new(),
                        on_disk: Vec::new(),
                        fill: Arc::default(),
                    });
                }
                if let Some(run) = runs.last_mut() {
                    run.buffers.push((buffer, len));
                    run.on_disk.extend(on_disk);
                    state.blocks.insert(number, Slot::Filling(Arc::clone(&run.fill)));
                }
            }
            number += 1;
        }
        drop(state);
        let first = runs.first().map(|run| Arc::clone(&run.fill));
        for run in runs {
            if !run.on_disk.is_empty() {
                volume.load(&self.inode, run);
                continue;
            }
            volume
                .counters
                .add(Count::BlocksReadAhead, u64::from(ahead) * run.buffers.len() as u64);
            volume.send_fill(pool, &self.inode, run);
        }
        (number, first)
    }

    /// Fetches the start of a block that began with a write past the end of the file.
    pub(in crate::volume) fn complete_block(&self, pool: &Pool, number: u64) -> Result<bool> {
        let volume = &*self.volume;
        let (from, changes) = {
            let state = self.inode.state.read();
            (state.blocks.ready(number).map_or(0, |block| block.from), state.invalidations())
        };
        let mut head = vec![0; from as usize];
        volume.transfer_in(&self.inode, &mut head, number * volume.block_size() as u64)?;
        volume.counters.add(Count::BlocksFetched, 1);
        let mut state = self.inode.state.write();
        let is_same = |state: &State| state.blocks.ready(number).is_some_and(|it| it.from == from);
        if state.invalidations() != changes || state.is_changing() || !is_same(&state) {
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
