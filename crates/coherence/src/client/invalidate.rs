//! Every rule by which cached contents are dropped.

use dafs_proto::{Mode, Range};

use super::{DiskUpdate, Dropped, Effect, Effects, Loss, NodeState, Presence, Ranges, blocks_of};

impl NodeState {
    /// Another client has changed the node: drops what no delegation has covered all along.
    pub(super) fn invalidate_unheld(
        &mut self,
        told: &dafs_proto::State,
        effects: &mut Effects<'_>,
    ) {
        self.note_change_in_recalls(&told.granted);
        let recalled = self.rare().recalls.iter().map(|recall| recall.range);
        effects.extend(self.held.ranges.gaps().chain(recalled).map(Effect::DropClean));
        if !self.holds(Range::ALL, Mode::Shared) {
            effects.push(Effect::DropNames);
        }
        self.generation.invalidations += 1;
        let end = self.dirty_end();
        self.drop_dirty(self.orphans().collect(), Dropped::Overtaken, effects);
        if self.dirty_end() < end && end > told.attr.size {
            // The lost writes had made the file longer, and a held tail would vouch for that size.
            self.disown_ranges();
        }
        self.excuse_sole_holds();
    }

    /// The recalls may have been revoked: drops what `invalidate_unheld` has kept on their account.
    pub(super) fn invalidate_recalled(&mut self, effects: &mut Effects<'_>) {
        let changed = self.rare().recalls.iter().filter(|it| it.saw_change).map(|it| it.range);
        effects.extend(changed.clone().map(Effect::DropClean));
        let is_changed = |number: &u64| {
            changed.clone().any(|range| blocks_of(range, self.block()).contains(number))
        };
        let lost = Vec::from_iter(self.delayed.numbers().filter(is_changed));
        self.generation.invalidations += u64::from(!lost.is_empty());
        self.drop_dirty(lost, Dropped::Overtaken, effects);
    }

    /// Drops all that is clean, held or not.
    pub(super) fn invalidate_clean(&mut self, effects: &mut Effects<'_>) {
        self.drop_clean(Range::ALL, effects);
        // What surrounds the delayed writes in their blocks is outdated too.
        if self.is_dirty() {
            self.disown_ranges();
        }
        effects.push(Effect::DropNames);
    }

    /// Drops all that a change of this client's own may have made wrong.
    pub(super) fn distrust(&mut self, effects: &mut Effects<'_>) {
        self.invalidate_clean(effects);
        self.held.attributes = false;
        self.generation.invalidations += 1;
        self.disown_ranges();
    }

    /// Stops counting on the delegated ranges. Delayed writes keep them, only to be written back.
    pub(super) fn disown_ranges(&mut self) {
        if self.is_dirty() {
            self.delayed.is_disowned = true;
        } else if !self.has_sole_holds() || self.is_sole_hold_broken() {
            // A hold of the whole file keeps its ranges right, and could not ask for them again.
            self.held.ranges = Ranges::default();
        }
    }

    /// The server no longer knows the node: drops all that is cached and held of it.
    pub(super) fn forget(&mut self, why: Dropped, effects: &mut Effects<'_>) {
        self.presence = Presence::Ended;
        (self.held.ranges, self.held.attributes) = (Ranges::default(), false);
        self.generation.invalidations += 1;
        effects.extend([Effect::Forget, Effect::DropNames, Effect::DropClean(Range::ALL)]);
        self.drop_dirty(self.delayed.numbers().collect(), why, effects);
    }

    /// As `forget`, for a node that has ended at the server without this client's doing.
    pub(super) fn lose(&mut self, is_open: bool, why: Dropped, effects: &mut Effects<'_>) {
        self.forget(why, effects);
        if is_open && self.is_file() {
            self.presence = Presence::Lost;
        }
    }

    /// Drops clean bytes from memory and from the disk cache.
    pub(super) fn drop_clean(&self, bytes: Range, effects: &mut Effects<'_>) {
        effects.extend([Effect::Disk(DiskUpdate::Drop(bytes)), Effect::DropClean(bytes)]);
    }

    /// The one place where delayed writes end without having been committed.
    pub(super) fn drop_dirty(&mut self, blocks: Vec<u64>, why: Dropped, effects: &mut Effects<'_>) {
        if blocks.is_empty() {
            return;
        }
        self.delayed.remove(&blocks);
        effects.push(Effect::DropDirty { blocks, why });
        if why.is_loss() {
            effects.extend([Effect::CancelWriteBack, Effect::Disk(DiskUpdate::Drop(Range::ALL))]);
            self.report(Loss::Delayed(why), effects);
        }
        self.note_if_clean(effects);
    }
}
