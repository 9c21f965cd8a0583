//! Delayed writes. A block stays dirty until the server has committed it.

use std::collections::BTreeMap;
use std::ops::Range as Span;

use dafs_proto::{Mode, Range, Time};

use super::{Dropped, Effect, Effects, NodeState, Ranges, Reply, WriteBackOutcome};

/// The numbers of the blocks that `bytes` lie in.
#[inline]
pub fn blocks_of(bytes: Range, block: u64) -> Span<u64> {
    bytes.start / block..bytes.end.div_ceil(block)
}

#[derive(Clone, Debug, Default, Hash)]
pub(super) struct DelayedWrites {
    pub blocks: BTreeMap<u64, DirtyBlock>,
    /// When the latest of them was made.
    pub time: Option<Time>,
    /// The held ranges serve only to write these back. Then they go, with all that is cached.
    pub is_disowned: bool,
}

#[derive(Clone, Debug, Hash)]
pub(super) struct DirtyBlock {
    /// The bytes within the block that the server has not committed.
    pub bytes: Span<u32>,
    /// The write-back that is under way has all of them.
    pub is_sent: bool,
}

/// What is being done with the delayed writes. A file has one round at a time.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum Round {
    Idle,
    WritingBack {
        /// No block from this number on is sent.
        blocks_below: u64,
        /// The modification time that the commit sets.
        mtime: Option<Time>,
        /// The uncached changes that the commit covers.
        uncached: u64,
    },
    /// What a recall takes depends on the truncation's outcome, so recalls wait for it.
    Truncating,
}

/// What the driver may start, to get a file's writes onto stable storage.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum WriteBackPlan {
    /// Send some or all of the [`writable_blocks`](NodeState::writable_blocks), and a commit.
    WriteBack,
    /// Insist on the delegation of this range, which was lost. Its dirty blocks survive if nobody
    /// has changed the file since.
    Rescue(Range),
}

impl DelayedWrites {
    pub fn numbers(&self) -> impl DoubleEndedIterator<Item = u64> {
        self.blocks.keys().copied()
    }

    pub fn remove(&mut self, numbers: &[u64]) {
        numbers.iter().for_each(|number| _ = self.blocks.remove(number));
        if self.blocks.is_empty() {
            // An emptied map keeps its last node, and most files are never written again.
            self.blocks = BTreeMap::new();
        }
    }

    #[inline]
    fn add(&mut self, number: u64, new: Span<u32>) {
        // Most writes go to the last block, which takes no search.
        let block = match self.blocks.last_entry() {
            Some(last) if *last.key() == number => last.into_mut(),
            _ => (self.blocks.entry(number))
                .or_insert(DirtyBlock { bytes: new.clone(), is_sent: false }),
        };
        let bytes = block.bytes.start.min(new.start)..block.bytes.end.max(new.end);
        *block = DirtyBlock { bytes, is_sent: false };
    }
}

impl NodeState {
    /// Whether the file has delayed writes.
    #[inline]
    pub fn is_dirty(&self) -> bool {
        !self.delayed.blocks.is_empty()
    }

    /// How many blocks are dirty.
    pub fn dirty_count(&self) -> usize {
        self.delayed.blocks.len()
    }

    /// When the latest delayed write was made.
    #[inline]
    pub fn written(&self) -> Option<Time> {
        self.delayed.time
    }

    /// Whether a write-back, or a truncation in its place, is under way.
    pub fn is_writing_back(&self) -> bool {
        self.rare().round != Round::Idle
    }

    /// Whether [`plan_write_back`](Self::plan_write_back) waits for a request that is under way.
    pub fn is_write_back_blocked(&self) -> bool {
        self.is_writing_back() || self.rare().is_rescuing && !self.has_recalls()
    }

    /// Whether the server still counts on this client for the delayed writes in `range`.
    pub fn may_write_back(&self, range: Range) -> bool {
        self.holds(range, Mode::Exclusive) || self.is_write_back_recalled(range)
    }

    /// The dirty blocks that the server will take, in order, each with its dirty bytes.
    pub fn writable_blocks(&self) -> impl Iterator<Item = (u64, Span<u32>)> {
        let blocks = self.delayed.blocks.iter().map(|(number, it)| (*number, it.bytes.clone()));
        blocks.filter(|(number, _)| self.may_write_back(self.bytes_of(*number)))
    }

    /// What to start now, if anything. With `must_commit`, a file that is not dirty gets a commit too.
    pub fn plan_write_back(&self, must_commit: bool) -> Option<WriteBackPlan> {
        if self.is_writing_back() || !(self.is_dirty() || must_commit) {
            return None;
        }
        let mut orphans = self.orphans().map(|number| self.bytes_of(number));
        // Asking for a delegation would queue behind the client that waits for this one.
        let Some(first) = orphans.next().filter(|_| !self.has_recalls()) else {
            return Some(WriteBackPlan::WriteBack);
        };
        let range = Range::new(first.start, orphans.next_back().unwrap_or(first).end);
        (!self.rare().is_rescuing).then_some(WriteBackPlan::Rescue(range))
    }

    /// The dirty blocks whose delegation is lost.
    pub(super) fn orphans(&self) -> impl DoubleEndedIterator<Item = u64> {
        self.delayed.numbers().filter(|&number| !self.may_write_back(self.bytes_of(number)))
    }

    pub(super) fn bytes_of(&self, number: u64) -> Range {
        Range::at(number * self.block(), self.block())
    }

    pub(super) fn dirty_in(&self, bytes: Range) -> impl Iterator<Item = u64> {
        let numbers = blocks_of(bytes, self.block());
        self.delayed.blocks.range(numbers.start..numbers.end.max(numbers.start)).map(|it| *it.0)
    }

    /// Where the last delayed write ends.
    pub(super) fn dirty_end(&self) -> u64 {
        let last = self.delayed.blocks.last_key_value();
        last.map_or(0, |(number, block)| number * self.block() + u64::from(block.bytes.end))
    }

    #[inline]
    pub(super) fn wrote(&mut self, bytes: Range, time: Time, effects: &mut Effects<'_>) {
        debug_assert!(!bytes.is_empty() && self.serves(bytes, Mode::Exclusive));
        let (shift, mut at) = (self.block.trailing_zeros(), bytes.start);
        while at < bytes.end {
            let (number, start) = (at >> shift, at as u32 & (self.block - 1));
            let len = (bytes.end - at).min((self.block - start).into());
            self.delayed.add(number, start..start + len as u32);
            at += len;
        }
        self.known.size = self.known.size.max(bytes.end);
        if self.delayed.time.replace(time).is_none() {
            effects.push(Effect::BecameDirty);
        }
    }

    pub(super) fn begin_write_back(&mut self, blocks_below: u64) {
        debug_assert!(!self.is_writing_back());
        let mut blocks = std::mem::take(&mut self.delayed.blocks);
        for (number, block) in blocks.range_mut(..blocks_below) {
            block.is_sent = self.may_write_back(self.bytes_of(*number));
        }
        self.delayed.blocks = blocks;
        if self.held.ranges.tail().is_some() {
            self.known.stored = self.known.stored.max(self.dirty_end());
        }
        let (mtime, uncached) = (self.delayed.time, self.uncached.made);
        self.rare_mut().round = Round::WritingBack { blocks_below, mtime, uncached };
    }

    pub(super) fn end_write_back<'a>(
        &mut self,
        outcome: WriteBackOutcome<'a>,
        effects: &mut Effects<'a>,
    ) {
        let Round::WritingBack { blocks_below, mtime, uncached } = self.rare().round else {
            unreachable!("a write-back has ended that never began")
        };
        self.take_outcome(outcome, effects);
        self.rare_mut().round = Round::Idle;
        let (size, mut sent, mut end) = (self.block(), Vec::new(), 0);
        for (&number, block) in self.delayed.blocks.range_mut(..blocks_below) {
            if std::mem::take(&mut block.is_sent) {
                sent.push(number);
                end = number * size + u64::from(block.bytes.end);
            }
        }
        if let WriteBackOutcome::Done { is_durable: true, .. } = outcome {
            // A recovery during the round has set it to what the server had then.
            self.known.stored = self.known.stored.max(end);
            self.known.attr.mtime = mtime.into_iter().fold(self.known.attr.mtime, Time::max);
            self.uncached.committed = self.uncached.committed.max(uncached);
            self.delayed.remove(&sent);
            effects.push(Effect::MarkClean(sent));
            self.note_if_clean(effects);
        }
    }

    pub(super) fn end_rescue<'a>(
        &mut self,
        outcome: WriteBackOutcome<'a>,
        effects: &mut Effects<'a>,
    ) {
        self.take_outcome(outcome, effects);
        self.rare_mut().is_rescuing = false;
    }

    fn take_outcome<'a>(&mut self, outcome: WriteBackOutcome<'a>, effects: &mut Effects<'a>) {
        match outcome {
            WriteBackOutcome::Done { reply, .. } => self.take_reply(reply, effects),
            WriteBackOutcome::NotHeld => {
                // What is still dirty is rescued by the next round.
                self.held.ranges = Ranges::default();
                self.invalidate_recalled(effects);
                self.revoke_recalled(Range::ALL);
                effects.push(Effect::AnnounceLapse);
            }
            // The file was removed, and the server knew of nobody who had it open.
            WriteBackOutcome::Stale { is_open: true } => {
                self.lose(true, Dropped::FileGone, effects)
            }
            WriteBackOutcome::Stale { is_open: false } => self.forget(Dropped::Unwanted, effects),
            WriteBackOutcome::Failed => {}
        }
    }

    /// The delayed writes past the new end are dropped. Those before it stay dirty.
    pub(super) fn truncated<'a>(
        &mut self,
        reply: Reply<'a>,
        size: u64,
        time: Time,
        effects: &mut Effects<'a>,
    ) {
        let (mut number, len) = (size / self.block(), (size % self.block()) as u32);
        if let Some(last) = self.delayed.blocks.get_mut(&number).filter(|it| it.bytes.start < len) {
            last.bytes.end = last.bytes.end.min(len);
            effects.push(Effect::Shorten { number, len });
            number += 1;
        }
        let cut = self.delayed.blocks.range(number..).map(|(number, _)| *number);
        self.drop_dirty(cut.collect(), Dropped::Truncated, effects);
        self.delayed.time = self.delayed.time.and(Some(time));
        self.take_own_change(reply, Range::from(size), effects);
        self.rare_mut().round = Round::Idle;
    }

    /// Follows whatever may have left the file without delayed writes.
    pub(super) fn note_if_clean(&mut self, effects: &mut Effects<'_>) {
        if self.is_dirty() || self.delayed.time.take().is_none() {
            return;
        }
        effects.push(Effect::BecameClean);
        if std::mem::take(&mut self.delayed.is_disowned) {
            self.drop_clean(Range::ALL, effects);
            self.disown_ranges();
        }
    }
}
