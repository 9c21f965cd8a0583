//! What holds after every event. Debug builds check it, and with them the simulator and the model
//! checker. The checks that follow a write take constant time.

use super::writes::Round;
use super::{Effect, Event, NodeState};

/// What the checks need to know of the state before the event.
pub(super) struct Before {
    effects: usize,
    dirty: usize,
    is_write: bool,
    /// The dirty blocks without a delegation, if the event is the client's own giving back.
    orphans: Option<usize>,
}

impl Before {
    pub fn of(state: &NodeState, event: &Event<'_>, effects: &[Effect<'_>]) -> Self {
        let gives_back = matches!(
            event,
            Event::Recall { .. } | Event::StopUsing { .. } | Event::TryAnswer { .. }
        );
        Self {
            effects: effects.len(),
            dirty: state.dirty_count(),
            is_write: matches!(event, Event::Wrote { .. }),
            orphans: gives_back.then(|| state.orphans().count()),
        }
    }
}

impl NodeState {
    pub(super) fn check_invariants(&self, before: &Before, effects: &[Effect<'_>]) {
        let (rare, effects) = (self.rare(), &effects[before.effects..]);
        let holds = |is_true: bool, rule: &str| assert!(is_true, "{rule}: {self:?} {effects:?}");

        holds(self.is_dirty() == self.delayed.time.is_some(), "just delayed writes have a time");
        holds(self.is_dirty() || !self.delayed.is_disowned, "only delayed writes are disowned");
        holds(self.is_file() || !self.is_dirty(), "only a file has delayed writes");
        holds(self.dirty_end() <= self.known.size, "delayed writes lie within the file");
        holds(self.uncached.committed <= self.uncached.made, "only what was made is committed");
        holds(rare.holds.sole.len() <= rare.holds.count as usize, "a sole hold is a hold");
        holds(rare.holds.excused <= self.generation.invalidations, "an excuse has its cause");
        if before.is_write {
            return;
        }

        let ended = effects.iter().map(|effect| match effect {
            Effect::MarkClean(blocks) | Effect::DropDirty { blocks, .. } => blocks.len(),
            _ => 0,
        });
        let is_counted = before.dirty == self.dirty_count() + ended.sum::<usize>();
        holds(is_counted, "a dirty block ends only by MarkClean or DropDirty");
        let is_lost =
            |it: &Effect<'_>| matches!(it, Effect::DropDirty { why, .. } if why.is_loss());
        let is_reported = effects.iter().any(|it| matches!(it, Effect::ReportLoss(_)));
        holds(is_reported || !effects.iter().any(is_lost), "a loss is reported");
        let keeps_rights = before.orphans.is_none_or(|before| self.orphans().count() <= before);
        holds(keeps_rights, "a dirty block is written back before its delegation is returned");

        let is_sending = matches!(rare.round, Round::WritingBack { .. });
        for block in self.delayed.blocks.values() {
            holds(!block.bytes.is_empty() && block.bytes.end <= self.block, "dirty bytes fit");
            holds(is_sending || !block.is_sent, "only a write-back sends blocks");
        }
        for (at, recall) in rare.recalls.iter().enumerate() {
            let is_new =
                rare.recalls[..at].iter().all(|it| it.key != recall.key && it.id != recall.id);
            holds(is_new, "a recall is pending once");
        }
    }
}
