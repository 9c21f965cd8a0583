//! Writing delayed data back. A block stays dirty until the server has committed it.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use dafs_coherence::client::{Event, WriteBackOutcome, WriteBackPlan};
use dafs_os::clock;
use dafs_os::sync::Mutex;
use dafs_proto::limits::{MAX_CHAIN, MAX_SEGMENTS};
use dafs_proto::{Data, Failure, Mode, Op, Outcome, Range, Time};

use crate::provider::{Answer, Class, Request, protocol_error};
use crate::types::counters::Count;
use crate::volume::node::inode::{Inode, State};
use crate::volume::{Pool, Volume};
use crate::{Error, Result};

/// A write-back up to this size goes inline.
const INLINE: usize = 2 << 10;

#[derive(Clone, Copy)]
pub(in crate::volume) enum Why {
    /// The cache needs about this many bytes.
    Room(usize),
    Age,
    /// A caller waits, for a commit even if nothing is dirty.
    Sync,
    /// A recall waits.
    Recall,
}

/// One write-back of one file. A file has at most one at a time, beside one that only rescues.
pub(in crate::volume) struct Round {
    pub inode: Arc<Inode>,
    mtime: Option<Time>,
    bytes: usize,
    blocks: usize,
    is_rescue: bool,
    /// Whether it took all that was dirty.
    pub is_whole: bool,
    began: Duration,
    epoch: u64,
    class: Class,
    progress: Mutex<Progress>,
}

#[derive(Default)]
struct Progress {
    requests: usize,
    failure: Option<Failure>,
    /// Whether it has committed; false if it must be done again.
    result: Option<Result<bool>>,
}

/// The requests of a round, and what is in them.
#[derive(Default)]
struct Gathered {
    requests: Vec<Request>,
    blocks: usize,
    /// The number after that of the last block.
    blocks_below: u64,
    /// The size of their buffers.
    bytes: usize,
}

impl Round {
    pub fn result(&self) -> Option<Result<bool>> {
        self.progress.lock().result.clone()
    }
}

impl Volume {
    /// Starts a round, unless the file is in one or has nothing for it.
    pub(in crate::volume) fn start_flush(
        &self,
        inode: &Arc<Inode>,
        why: Why,
    ) -> Option<Arc<Round>> {
        let epoch = self.provider.epoch();
        let mut state = inode.state.write();
        let plan = state.plan_write_back(matches!(why, Why::Sync))?;
        let most = if let Why::Room(bytes) = why { bytes } else { usize::MAX };
        let Gathered { mut requests, blocks, blocks_below, bytes } = match (&self.pool, plan) {
            (Some(pool), WriteBackPlan::WriteBack) => self.gather(pool, inode, &state, most),
            _ => Gathered::default(),
        };
        let is_rescue = plan != WriteBackPlan::WriteBack;
        if is_rescue {
            self.apply(inode, &mut state, Event::RescueBegan);
        } else {
            self.apply(inode, &mut state, Event::WriteBackBegan { blocks_below });
            state.write_back_fence = Some(Arc::default());
            requests.iter_mut().for_each(|it| it.void.clone_from(&state.write_back_fence));
        }
        let round = Arc::new(Round {
            inode: Arc::clone(inode),
            mtime: state.written(),
            bytes,
            blocks,
            is_rescue,
            is_whole: blocks == state.dirty_count(),
            began: clock::coarse(),
            epoch,
            class: if matches!(why, Why::Recall) { Class::Urgent } else { Class::Flush },
            progress: Mutex::new(Progress { requests: requests.len(), ..Progress::default() }),
        });
        drop(state);
        self.dirty.travelling.fetch_add(bytes, SeqCst);
        match (plan, requests.len()) {
            (WriteBackPlan::Rescue(range), _) => self.rescue(&round, range),
            (_, 0 | 1) => self.commit(&round, requests.pop()),
            _ => requests.into_iter().for_each(|request| self.write_back(&round, request)),
        }
        Some(round)
    }

    /// The requests for about `most` bytes of dirty blocks. They hold clones of the buffers, so a
    /// write meanwhile goes to a copy.
    fn gather(&self, pool: &Pool, inode: &Inode, state: &State, most: usize) -> Gathered {
        let mut gathered = Gathered::default();
        let requests = &mut gathered.requests;
        let (mut in_request, mut reached, piece) = (0, u64::MAX, self.provider.largest_transfer());
        let size = self.block_size() as u64;
        for (number, bytes) in state.writable_blocks() {
            let Some(block) = state.blocks.ready(number) else {
                unreachable!("only the state machine drops a dirty block")
            };
            let bytes = bytes.start as usize..bytes.end as usize;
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
                let is_small = bytes.len() <= INLINE && state.dirty_count() == 1;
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
            (in_request, reached) = (in_request + bytes.len(), offset + bytes.len() as u64);
            (gathered.blocks, gathered.blocks_below) = (gathered.blocks + 1, number + 1);
            gathered.bytes += block.buffer.bytes().len();
            if gathered.bytes >= most {
                break;
            }
        }
        gathered
    }

    /// Asks again for dirty blocks whose delegation was lost. They survive if nobody has changed
    /// the file since, and the next round writes them.
    fn rescue(&self, round: &Arc<Round>, range: Range) {
        let op = Op::Acquire { node: round.inode.id, range, mode: Mode::Exclusive, insist: true };
        let round = Arc::clone(round);
        self.provider.submit(Request::new(vec![op]), move |volume, answer| {
            volume.end_round(&round, answer);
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
                        volume.end_round(&round, answer);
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
            volume.end_round(&round, answer);
        });
    }

    /// Takes in an answer whose next operation is a `Commit`.
    pub(in crate::volume) fn check_commit(&self, inode: &Inode, answer: &Answer) {
        let is_of_disk = |failure: &&Failure| {
            let others = [libc::ETIMEDOUT, libc::ENOTCONN, libc::ESTALE, libc::ECANCELED];
            !others.contains(&failure.code) && failure.code != Failure::WOULD_WAIT
        };
        if let Some(failure) = answer.failure.as_ref().filter(is_of_disk) {
            self.lock_and_apply(inode, Event::CommitFailed(failure));
        }
    }

    fn end_round(&self, round: &Round, mut answer: Answer) {
        let inode = &round.inode;
        let is_durable = self.recovery.lock().booted_before <= round.epoch && !round.is_rescue;
        let mut state = inode.state.write();
        let told = std::iter::from_fn(|| answer.take().ok()).find_map(|outcome| match outcome {
            Outcome::State(told) => Some(told),
            _ => None,
        });
        let failed = || Err(answer.failure.clone().map_or_else(protocol_error, Error::from));
        let (outcome, result) = match (&told, answer.failure.as_ref().map(|it| it.code)) {
            (Some(told), _) => {
                (WriteBackOutcome::Done { reply: answer.reply(told), is_durable }, Ok(is_durable))
            }
            (None, Some(Failure::NOT_HELD)) => (WriteBackOutcome::NotHeld, Ok(false)),
            (None, Some(Failure::WOULD_WAIT | libc::ECANCELED)) => {
                (WriteBackOutcome::Failed, Ok(false))
            }
            (None, Some(libc::ESTALE)) => {
                let is_open = inode.opens.lock().any();
                (WriteBackOutcome::Stale { is_open }, if is_open { failed() } else { Ok(true) })
            }
            (None, _) => (WriteBackOutcome::Failed, failed()),
        };
        if round.is_rescue {
            self.apply(inode, &mut state, Event::RescueEnded(outcome));
        } else {
            self.apply(inode, &mut state, Event::WriteBackEnded(outcome));
            state.write_back_fence = None;
        }
        if told.is_some() && is_durable {
            self.counters.add(Count::BlocksWritten, round.blocks as u64);
        }
        self.after_round(round, result.as_ref().err(), &mut state);
        let must_tell =
            !state.is_dirty() && round.bytes > 0 && !state.holds_attributes() && !state.is_gone();
        if !state.is_dirty() {
            self.retire_if_done(inode, &state);
        }
        drop(state);
        if must_tell && !inode.opens.lock().any() {
            self.report_opens(inode);
        }
        round.progress.lock().result = Some(result);
        self.dirty.travelling.fetch_sub(round.bytes, SeqCst);
        self.dirty.rounds.fetch_add(1, SeqCst);
        self.flusher.ring_if_busy();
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
    }
}
