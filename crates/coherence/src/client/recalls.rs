//! Giving delegations of data back.
//!
//! A recalled range goes out of use when the recall arrives, unless a hold or a watcher still needs
//! it. The recall is answered once the range's dirty blocks are committed. The answer cannot travel
//! with the write-back: if that reply were lost in a restart, the client would reclaim what it had
//! given up, and write the blocks again over newer ones.

use dafs_proto::{Held, Mode, Range};

use super::writes::Round;
use super::{Effect, Effects, NodeState, Ranges};

/// A recall of data that is not answered yet.
#[derive(Clone, Debug, Hash)]
pub(super) struct Pending {
    pub key: u64,
    pub id: u64,
    /// What the client gives up.
    pub range: Range,
    /// The part of `range` that the server has asked for. It counts the rest as still held.
    asked: Range,
    downgrade: bool,
    /// The range is still in use, for a hold or a watcher.
    pub is_put_off: bool,
    /// Watchers are being told, and may take holds.
    is_announcing: bool,
    /// Another client has changed the file since it came: in this range too, if it was revoked.
    pub saw_change: bool,
    /// What was held exclusively when it went out of use, unless that is revoked.
    pub writeback_allowed: Ranges,
}

/// What a recall that is out of use waits for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RecallStep {
    /// The truncation that is under way.
    AwaitTruncation,
    /// A write-back of the file.
    WriteBack,
    /// Only for [`Event::TryAnswer`](super::Event::TryAnswer).
    Answer,
}

impl Pending {
    pub fn new(key: u64, id: u64, asked: Range, downgrade: bool) -> Self {
        let (is_put_off, is_announcing, saw_change, writeback_allowed) = Default::default();
        let range = asked;
        Self {
            key,
            id,
            range,
            asked,
            downgrade,
            is_put_off,
            is_announcing,
            saw_change,
            writeback_allowed,
        }
    }

    /// Moves the right to write back from `held` to the recall.
    fn take_from(&mut self, held: &mut Ranges) {
        for Held { range, mode } in held.iter().filter(|it| it.mode == Mode::Exclusive) {
            let range =
                Range::new(range.start.max(self.range.start), range.end.min(self.range.end));
            self.writeback_allowed.add(Held { range, mode });
        }
        if self.downgrade { held.downgrade(self.range) } else { held.remove(self.range) }
    }
}

impl NodeState {
    /// Whether a recall of data is unanswered.
    pub fn has_recalls(&self) -> bool {
        !self.rare().recalls.is_empty()
    }

    /// Whether watchers are being told of a recall.
    pub fn is_announcing(&self) -> bool {
        self.rare().recalls.iter().any(|recall| recall.is_announcing)
    }

    /// Whether `range` is held in `mode`, and no recall is about to end that.
    pub fn keeps(&self, range: Range, mode: Mode) -> bool {
        let takes =
            |it: &Pending| it.range.overlaps(range) && (mode == Mode::Exclusive || !it.downgrade);
        self.holds(range, mode) && !self.rare().recalls.iter().any(takes)
    }

    /// What an unanswered recall takes, and whether the range stays shared.
    pub fn recalled_range(&self, key: u64) -> Option<(Range, bool)> {
        self.pending(key).map(|recall| (recall.range, recall.downgrade))
    }

    /// What a recall waits for. None once it is answered, or its session has lapsed.
    pub fn recall_step(&self, key: u64) -> Option<RecallStep> {
        let mut dirty = self.dirty_in(self.pending(key)?.range);
        Some(if self.rare().round == Round::Truncating {
            RecallStep::AwaitTruncation
        // An overlapping recall may be the one that allows the write-back.
        } else if dirty.any(|number| self.is_write_back_recalled(self.bytes_of(number))) {
            RecallStep::WriteBack
        } else {
            RecallStep::Answer
        })
    }

    pub(super) fn is_write_back_recalled(&self, range: Range) -> bool {
        self.rare().recalls.iter().any(|it| it.writeback_allowed.covers(range, Mode::Exclusive))
    }

    fn pending(&self, key: u64) -> Option<&Pending> {
        self.rare().recalls.iter().find(|recall| recall.key == key)
    }

    fn recalls_mut(&mut self) -> impl Iterator<Item = &mut Pending> {
        self.rare.iter_mut().flat_map(|rare| &mut rare.recalls)
    }

    pub(super) fn recalled(
        &mut self,
        mut recall: Pending,
        is_watched: bool,
        effects: &mut Effects<'_>,
    ) {
        // The server sends its recalls again on a new connection.
        if self.rare().recalls.iter().any(|pending| pending.id == recall.id) {
            return;
        }
        let key = recall.key;
        recall.range = self.range_to_return(recall.asked);
        recall.is_put_off = is_watched || self.has_holds();
        if recall.is_put_off {
            effects.push(Effect::PutOffRecall { key });
            return self.rare_mut().recalls.push(recall);
        }
        recall.take_from(&mut self.held.ranges);
        if self.rare().round == Round::Truncating || self.dirty_in(recall.range).next().is_some() {
            effects.push(Effect::WriteBackForRecall { key });
            self.rare_mut().recalls.push(recall);
        } else {
            self.answer(&recall, effects);
        }
    }

    /// What stays must lie within the file, or be a tail. A size that a delayed write has made goes
    /// back with the tail, even if the recall dates from when the file was longer.
    fn range_to_return(&self, asked: Range) -> Range {
        let last = Range::new(self.known.size.saturating_sub(1), self.known.size);
        let is_end_dirty = self.dirty_in(last).next().is_some();
        if asked.end <= last.end || !is_end_dirty && self.held.ranges.tail().is_none() {
            return asked;
        }
        let kept = if is_end_dirty { last.start } else { last.end };
        Range::from(asked.start.min(kept)).widened_to(self.block())
    }

    /// A truncation ends the delegation of `tail`, whose end is being recalled. If its first block
    /// is still dirty, that goes back with the recall, and so it is written before the answer.
    pub(super) fn return_with_tail(&mut self, tail: Range) {
        let first = Held { range: Range::at(tail.start, self.block()), mode: Mode::Exclusive };
        if self.dirty_in(first.range).next().is_some() && self.holds(first.range, first.mode) {
            for recall in self.recalls_mut().filter(|it| it.range.overlaps(tail)) {
                recall.range.start = recall.range.start.min(tail.start);
                recall.writeback_allowed.add(first);
            }
        }
    }

    pub(super) fn set_announcing(&mut self, key: u64, is_on: bool) {
        self.recalls_mut().filter(|it| it.key == key).for_each(|it| it.is_announcing = is_on);
    }

    pub(super) fn stop_using(&mut self, key: u64, effects: &mut Effects<'_>) {
        let mut recalls = self.rare.iter_mut().flat_map(|rare| &mut rare.recalls);
        if let Some(recall) = recalls.find(|it| it.key == key && it.is_put_off) {
            recall.is_put_off = false;
            recall.take_from(&mut self.held.ranges);
            effects.push(Effect::EndPutOff { key });
        }
    }

    pub(super) fn try_answer(&mut self, key: u64, effects: &mut Effects<'_>) {
        if self.recall_step(key) == Some(RecallStep::Answer)
            && let Some(at) = self.rare().recalls.iter().position(|it| it.key == key)
        {
            let recall = self.rare_mut().recalls.remove(at);
            debug_assert!(!recall.is_put_off, "a recall is answered while its range is in use");
            self.answer(&recall, effects);
        }
    }

    fn answer(&mut self, recall: &Pending, effects: &mut Effects<'_>) {
        // Others may have the range from now on, though a recall that overlaps it is still pending.
        self.revoke_recalled(recall.asked);
        effects.push(Effect::AnswerRecall { id: recall.id });
    }

    /// No pending recall allows a write-back of `range` any more.
    pub(super) fn revoke_recalled(&mut self, range: Range) {
        self.recalls_mut().for_each(|recall| recall.writeback_allowed.remove(range));
    }

    /// Another client has changed the file, and the reply that tells so has these grants.
    pub(super) fn note_change_in_recalls(&mut self, granted: &[Held]) {
        for Held { range, mode } in granted.iter().copied() {
            // The server grants what it has recalled only if it has revoked that meanwhile.
            if mode == Mode::Exclusive && !self.holds(range, mode) {
                for Pending { asked, writeback_allowed, .. } in self.recalls_mut() {
                    let both = Range::new(range.start.max(asked.start), range.end.min(asked.end));
                    writeback_allowed.remove(both);
                }
            }
        }
        self.recalls_mut().for_each(|recall| recall.saw_change = true);
    }

    /// Drops the recalls of a session that has lapsed.
    pub(super) fn drop_recalls(&mut self, effects: &mut Effects<'_>) {
        let put_off = self.rare_mut().recalls.drain(..).filter(|recall| recall.is_put_off);
        effects.extend(put_off.map(|recall| Effect::EndPutOff { key: recall.key }));
    }
}
