//! Writing delayed data back. A block stays dirty until the server has committed it.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

use dafs_cache::Buffer;
use dafs_os::clock;
use dafs_os::sync::Mutex;
use dafs_proto::limits::{MAX_CHAIN, MAX_SEGMENTS};
use dafs_proto::{Data, Failure, Mode, Op, Outcome, Range, Time};

use super::inode::{Inode, State};
use super::ranges::Ranges;
use super::{Pool, Volume};
use crate::counters::Count;
use crate::provider::{Answer, Class, Request, protocol_error};
use crate::{Error, Result};

/// A write-back up to this size goes inline.
const INLINE: usize = 2 << 10;
#[derive(Clone, Copy)]
pub(super) enum Why {
    /// The cache needs about this many bytes.
    Room(usize),
    Age,
    /// A caller waits, for a commit even if nothing is dirty.
    Sync,
    /// A recall waits.
    Recall,
}

/// One write-back of one file. A file has at most one at a time, beside one that only rescues.
pub(super) struct Round {
    pub inode: Arc<Inode>,
    mtime: Option<Time>,
    bytes: usize,
    /// The file's uncached changes when it began, which its commit covers.
    uncached: u64,
    /// Whether it took all that was dirty.
    pub is_whole: bool,
    began: Duration,
    epoch: u64,
    class: Class,
    progress: Mutex<Progress>,
}

#[derive(Default)]
struct Progress {
    blocks: Vec<(u64, Buffer)>,
    requests: usize,
    failure: Option<Failure>,
    /// Whether it has committed; false if it must be done again.
    result: Option<Result<bool>>,
}

impl Round {
    pub fn result(&self) -> Option<Result<bool>> {
        self.progress.lock().result.clone()
    }
}

impl Volume {
    /// Starts a round, unless the file is in one or has nothing for it.
    pub(super) fn start_flush(&self, inode: &Arc<Inode>, why: Why) -> Option<Arc<Round>> {
        let epoch = self.provider.epoch();
        let mut state = inode.state.write();
        if state.is_flushing() || !(state.is_dirty() || matches!(why, Why::Sync)) {
            return None;
        }
        let size = self.block_size() as u64;
        let bytes_of = |number: &u64| Range::at(number * size, size);
        let mut orphans =
            state.blocks.dirty().iter().map(bytes_of).filter(|it| !state.may_write_back(*it));
        let orphaned = orphans
            .next()
            .map(|first| Range::new(first.start, orphans.next_back().unwrap_or(first).end));
        // Asking for a delegation would queue behind the client that waits for this one.
        let orphaned = orphaned.filter(|_| state.rare().recalls.is_empty());
        let void = Arc::<AtomicBool>::default();
        match orphaned {
            Some(_) if std::mem::replace(&mut state.rescuing, true) => return None,
            Some(_) => {}
            None => state.round = Some(Arc::clone(&void)),
        }
        let class = if matches!(why, Why::Recall) { Class::Urgent } else { Class::Flush };
        let most = if let Why::Room(bytes) = why { bytes } else { usize::MAX };
        let (mut requests, blocks, bytes) = match (&self.pool, orphaned) {
            (Some(pool), None) => self.gather(pool, inode, &state, most),
            _ => Default::default(),
        };
        requests.iter_mut().for_each(|request| request.void = Some(Arc::clone(&void)));
        let is_whole = blocks.len() == state.blocks.dirty().len();
        if state.held.tail().is_some() {
            state.stored = state.stored.max(state.blocks.dirty_end(size));
        }
        let round = Arc::new(Round {
            inode: Arc::clone(inode),
            mtime: state.written,
            bytes,
            uncached: state.uncached,
            is_whole,
            began: clock::coarse(),
            epoch,
            class,
            progress: Mutex::new(Progress {
                blocks,
                requests: requests.len(),
                ..Progress::default()
            }),
        });
        drop(state);
        self.dirty.travelling.fetch_add(bytes, SeqCst);
        match (orphaned, requests.len()) {
            (Some(range), _) => self.rescue(&round, range),
            (None, 0 | 1) => self.commit(&round, requests.pop()),
            (None, _) => requests.into_iter().for_each(|request| self.write_back(&round, request)),
        }
        Some(round)
    }

    /// The requests for about `most` bytes of dirty blocks, those blocks, and their size.
    fn gather(
        &self,
        pool: &Pool,
        inode: &Inode,
        state: &State,
        most: usize,
    ) -> (Vec<Request>, Vec<(u64, Buffer)>, usize) {
        let (mut requests, mut blocks, mut total) = (Vec::<Request>::new(), Vec::new(), 0);
        let (mut in_request, mut reached, piece) = (0, u64::MAX, self.provider.largest_transfer());
        let size = self.block_size() as u64;
        for &number in state.blocks.dirty() {
            let block = state.blocks.ready(number);
            let block = block.filter(|_| state.may_write_back(Range::at(number * size, size)));
            let Some(block) = block else { continue };
            let bytes = block.dirty.start as usize..block.dirty.end as usize;
            let offset = number * size + bytes.start as u64;
            let has_room = requests.last().is_some_and(|request| {
                in_request + bytes.len() <= piece
                    && request.ops.len() < MAX_CHAIN - 1
                    && request.buffers.len() < MAX_SEGMENTS
            });
            if !has_room {
                requests.push(Request::new(Vec::new()).within(&pool.region));
                (in_request, reached) = (0, u64::MAX);
            }
            let Some(request) = requests.last_mut() else { break };
            if offset != reached {
                let is_small = bytes.len() <= INLINE && state.blocks.dirty().len() == 1;
                let data = match is_small {
                    true => Data::Inline(block.buffer.bytes()[bytes.clone()].to_vec()),
                    false => Data::Direct(Vec::new()),
                };
                request.ops.push(Op::WriteBack { node: inode.id, offset, data });
            }
            if let Some((segments, _)) = request.ops.last_mut().and_then(Op::segments_mut) {
                let base = block.buffer.offset();
                pool.region.extend(segments, base + bytes.start..base + bytes.end);
            }
            request.buffers.push(block.buffer.clone());
            blocks.push((number, block.buffer.clone()));
            (in_request, reached) = (in_request + bytes.len(), offset + bytes.len() as u64);
            total += block.buffer.bytes().len();
            if total >= most {
                break;
            }
        }
        (requests, blocks, total)
    }

    /// Asks again for dirty blocks whose delegation was lost. They survive if nobody has changed
    /// the file since, and the next round writes them.
    fn rescue(&self, round: &Arc<Round>, range: Range) {
        let op = Op::Acquire { node: round.inode.id, range, mode: Mode::Exclusive, insist: true };
        let round = Arc::clone(round);
        self.provider.submit(Request::new(vec![op]), move |volume, answer| {
            volume.end_round(&round, answer, false);
        });
    }

    fn write_back(&self, round: &Arc<Round>, request: Request) {
        let round = Arc::clone(round);
        self.provider.submit(request.of_class(round.class), move |volume, mut answer| {
            let mut progress = round.progress.lock();
            progress.requests -= 1;
            progress.failure = progress.failure.take().or(answer.failure.clone());
            if progress.requests == 0 {
                let failure = progress.failure.take();
                drop(progress);
                match failure {
                    None => volume.commit(&round, None),
                    failure => {
                        answer.failure = failure;
                        volume.end_round(&round, answer, true);
                    }
                }
            }
        });
    }

    fn commit(&self, round: &Arc<Round>, writes: Option<Request>) {
        let mut request = writes.unwrap_or_else(|| Request::new(Vec::new()));
        request.ops.push(Op::Commit { node: round.inode.id, mtime: round.mtime });
        let (round, writes) = (Arc::clone(round), request.ops.len() - 1);
        self.provider.submit(request.of_class(round.class), move |volume, answer| {
            if answer.outcomes_left() == writes {
                volume.check_commit(&round.inode, &answer);
            }
            volume.end_round(&round, answer, true);
        });
    }

    /// Takes in an answer whose next operation is a `Commit`. The server tells of a failed sync once.
    /// Delayed writes are then sent again, but those that went past the cache may be lost.
    pub(super) fn check_commit(&self, inode: &Inode, answer: &Answer) {
        let is_of_disk = |failure: &&Failure| {
            let others = [libc::ETIMEDOUT, libc::ENOTCONN, libc::ESTALE, libc::ECANCELED];
            !others.contains(&failure.code) && failure.code != Failure::WOULD_WAIT
        };
        let Some(failure) = answer.failure.as_ref().filter(is_of_disk) else { return };
        let mut state = inode.state.write();
        // The answer to a change that is on its way may have been overtaken by this one.
        if state.is_unsynced() || state.changing > u32::from(state.disowning) {
            state.committed = state.uncached;
            let (name, cause) = (state.name(), Error::from(failure.clone()));
            let why =
                format!("uncached writes to \"{name}\" may be lost: {cause}; write them again");
            inode.report_loss(&mut state, Error::new(libc::EIO, why));
        }
    }

    fn end_round(&self, round: &Round, mut answer: Answer, wrote: bool) {
        let inode = &round.inode;
        let is_same_boot = self.recovery.lock().booted_before <= round.epoch;
        let Progress { blocks, .. } = std::mem::take(&mut *round.progress.lock());
        let mut state = inode.state.write();
        let told = std::iter::from_fn(|| answer.take().ok()).find_map(|outcome| match outcome {
            Outcome::State(told) => Some(told),
            _ => None,
        });
        let result = match (&told, answer.failure) {
            (Some(told), _) => {
                self.apply_server_state(inode, &mut state, told, answer.replayed);
                if wrote && is_same_boot {
                    self.mark_clean(&mut state, &blocks, round);
                    state.committed = state.committed.max(round.uncached);
                }
                Ok(wrote && is_same_boot)
            }
            (None, Some(failure)) if failure.code == Failure::NOT_HELD => {
                // What is still dirty is rescued by the next round.
                state.held = Ranges::default();
                self.invalidate_recalled(inode, &mut state);
                state.rare_mut().recalls.iter_mut().for_each(|it| it.revoke_within(Range::ALL));
                self.announce_lapse();
                Ok(false)
            }
            (None, Some(failure))
                if matches!(failure.code, Failure::WOULD_WAIT | libc::ECANCELED) =>
            {
                Ok(false)
            }
            (None, Some(failure)) if failure.code == libc::ESTALE => {
                // The file was removed, and nobody had it open.
                let is_open = inode.opens.lock().any();
                let lost = self.mark_stale(inode, &mut state) * u64::from(is_open);
                self.lose(inode, &mut state, lost, "the server no longer has the file");
                if is_open { Err(failure.into()) } else { Ok(true) }
            }
            (None, failure) => Err(failure.map_or_else(protocol_error, Error::from)),
        };
        drop(blocks);
        if wrote {
            state.round = None
        } else {
            state.rescuing = false
        }
        self.after_round(round, result.as_ref().err(), &mut state);
        let must_tell = !state.is_dirty() && round.bytes > 0 && !state.attrs_held && !state.gone;
        self.retire_if_clean(inode, &state);
        drop(state);
        if must_tell && !inode.opens.lock().any() {
            self.report_opens(inode);
        }
        round.progress.lock().result = Some(result);
        self.dirty.travelling.fetch_sub(round.bytes, SeqCst);
        self.dirty.rounds.fetch_add(1, SeqCst);
        self.flusher.ring_if_busy();
    }

    fn retire_if_clean(&self, inode: &Arc<Inode>, state: &State) {
        if !state.is_dirty() {
            self.retire_if_done(inode, state);
        }
    }

    fn after_round(&self, round: &Round, failure: Option<&Error>, state: &mut State) {
        let inode = &round.inode;
        if let (Some(error), true) = (failure, state.is_dirty()) {
            let why = format!("a delayed write failed, and is kept for another try: {error}");
            state.rare_mut().stuck = Some(Error::new(error.errno(), why));
            inode.troubled.store(true, SeqCst);
            self.dirty.failures.fetch_add(1, SeqCst);
        } else if state.rare().stuck.is_some() && round.is_whole {
            state.rare_mut().stuck = None;
        }
        // What is dirty now is younger than the round; and a file that fails lets others go first.
        if state.is_dirty() && (round.is_whole || failure.is_some()) {
            self.dirty.list(inode, state, round.began);
        }
        self.unlist_if_clean(inode, state);
    }

    fn mark_clean(&self, state: &mut State, blocks: &[(u64, Buffer)], round: &Round) {
        let Some(pool) = &self.pool else { return };
        for (number, written) in blocks {
            // A write since then has gone to a copy.
            if let Some(block) =
                state.blocks.ready_mut(*number).filter(|it| it.buffer.same(written))
            {
                self.keep_block(&round.inode, *number, block);
                let end = number * self.block_size() as u64 + u64::from(block.dirty.end);
                // A recovery during the round has set it to what the server had then.
                state.stored = state.stored.max(end);
                block.dirty = 0..0;
                pool.cache.mark_clean(&block.buffer);
                state.blocks.set_dirty(*number, false);
            }
        }
        if let Some(mtime) = round.mtime {
            state.attr.mtime = state.attr.mtime.max(mtime);
        }
        self.counters.add(Count::BlocksWritten, blocks.len() as u64);
    }
}
