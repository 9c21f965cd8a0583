//! After a reconnect: what of the cache and the locks still stands.

use dafs_proto::{Continuity, Mode, Range};

use super::{Dropped, Effect, Effects, Loss, NodeState, Ranges, Reply};

/// What was held when the session lapsed, until it is reclaimed.
#[derive(Clone, Debug, Default, Hash)]
pub(super) struct SetAside {
    ranges: Ranges,
    had_attributes: bool,
    /// Whether another client may have removed the file without this one knowing.
    may_be_removed: bool,
    has_rebooted: bool,
}

impl NodeState {
    /// The ranges to reclaim, if the node has yet to be reclaimed.
    pub fn to_reclaim(&self) -> Option<&Ranges> {
        self.rare().set_aside.as_ref().map(|it| &it.ranges)
    }

    /// Whether a file that once had a name must be given up, though the server has found it in this
    /// `state`. A writer that closed the removed file could not sync it, and was told of no loss.
    /// After a power cut the file may lack those writes, so it ends as it would on a local disk.
    pub fn ends_with_reboot(&self, state: &dafs_proto::State) -> bool {
        state.attr.links == 0 && self.rare().set_aside.as_ref().is_some_and(|it| it.has_rebooted)
    }

    pub(super) fn rebooted(&mut self, effects: &mut Effects<'_>) {
        // A change time can survive a power cut that the data does not.
        self.invalidate_clean(effects);
        self.generation.invalidations += 1;
        self.generation.reboots += 1;
        if self.is_unsynced() {
            self.uncached.committed = self.uncached.made;
            self.report(Loss::Reboot, effects);
        }
    }

    /// Sets aside what was held, to be asked for again.
    pub(super) fn lapsed(
        &mut self,
        continuity: Continuity,
        has_rebooted: bool,
        effects: &mut Effects<'_>,
    ) {
        // Whoever removes a file first recalls its attributes, unless this client had expired.
        let unheld = SetAside { may_be_removed: !self.held.attributes, ..SetAside::default() };
        let mut aside = self.rare_mut().set_aside.take().unwrap_or(unheld);
        aside.may_be_removed |= continuity == Continuity::Expired;
        // A power cut can take a new file's name, and that is a loss.
        aside.may_be_removed &= !has_rebooted;
        aside.has_rebooted |= has_rebooted;
        aside.had_attributes = self.held.attributes;
        let recalled = self.rare().recalls.iter().flat_map(|it| it.writeback_allowed.iter());
        self.held.ranges.iter().chain(recalled).for_each(|held| aside.ranges.add(held));

        // A client that has had a recall revoked gets no grace.
        if continuity != Continuity::Grace {
            self.invalidate_recalled(effects);
        }
        self.drop_recalls(effects);
        effects.push(Effect::CancelWriteBack);
        (self.held.ranges, self.held.attributes, self.held.by_volume) = Default::default();
        if continuity != Continuity::Expired {
            // A change time is too coarse to vouch for what others could change at that moment.
            for unheld in aside.ranges.gaps() {
                self.drop_clean(unheld, effects);
                effects.push(Effect::DropNames);
                self.generation.invalidations += 1;
            }
        }
        if continuity != Continuity::Grace && self.counts_on_locks() {
            self.lose_locks(effects);
        }
        self.rare_mut().set_aside = Some(aside);
    }

    /// All that was held is good again, as shared.
    pub(super) fn hold_by_volume(&mut self) {
        let Some(mut aside) = self.rare_mut().set_aside.take() else { return };
        aside.ranges.downgrade(Range::ALL);
        (self.held.ranges, self.held.attributes) = (aside.ranges, aside.had_attributes);
        self.held.by_volume = true;
    }

    /// Sets aside the delegations that the volume's stood for.
    pub(super) fn stop_holding_by_volume(&mut self) {
        if std::mem::take(&mut self.held.by_volume) {
            let mut ranges = self.held.ranges.clone();
            ranges.retain(Mode::Shared);
            self.held.ranges.retain(Mode::Exclusive);
            self.held.attributes = false;
            self.rare_mut().set_aside = Some(SetAside { ranges, ..SetAside::default() });
        }
    }

    pub(super) fn reclaimed<'a>(
        &mut self,
        serial: u64,
        reply: Reply<'a>,
        is_unchanged: bool,
        effects: &mut Effects<'a>,
    ) {
        self.rare_mut().set_aside = None;
        self.known.serial = serial;
        if !is_unchanged && !reply.is_replayed {
            // Delayed writes survive where nobody else can have come in between.
            let held = self.held.ranges.clone();
            self.invalidate_clean(effects);
            let exclusive = reply.state.granted.iter().filter(|it| it.mode == Mode::Exclusive);
            exclusive.for_each(|grant| self.held.ranges.add(*grant));
            self.invalidate_unheld(reply.state, effects);
            self.held.ranges = held;
            self.known.version = reply.state.version;
        }
        self.take_reply(reply, effects);
        // After a power cut, say. Such ranges vouch for a size that others' write-backs will change.
        if self.is_file() && !self.held.ranges.fits(reply.state.attr.size) {
            self.disown_ranges();
        }
    }

    pub(super) fn not_reclaimed(&mut self, is_open: bool, effects: &mut Effects<'_>) {
        let may_be_removed = self.rare_mut().set_aside.take().is_some_and(|it| it.may_be_removed);
        // Nobody can miss what was written to a file that is both removed and closed.
        let is_removed = self.is_removed() || may_be_removed && !is_open;
        self.lose(is_open, if is_removed { Dropped::Unwanted } else { Dropped::FileGone }, effects);
    }
}
