//! Granting delegations, and ending them without a recall.

use std::time::Duration;

use dafs_proto::{Held, Mode, Object, Range};

use crate::need::{
    Claim, Holder, Key, Kind, Need, Place, keep_clear, modes_conflict, whole_blocks,
};
use crate::table::{Standing, Table};

impl<K: Key> Table<K> {
    /// Grants all of `need` as part of a running claim, if that takes no recall, passes no waiter
    /// and feeds no ping-pong. A range must be whole blocks of the holder's, or a tail from one.
    pub fn offer(&mut self, claim: Claim, need: Need<K>, now: Duration) -> bool {
        let Some(holder) = self.running(claim) else { return false };
        if need.object == Object::Volume || !self.is_free(claim, holder, &need) {
            return false;
        }
        let free = !self.ping_pongs(holder, &need, now);
        if free {
            self.grant(claim, holder, need);
        }
        free
    }

    /// Grants a range that the claim has claimed, whoever waits for it, and as much around it as is
    /// free and nobody else seems to want. Unless the holder must `insist`, a range that ping-pongs
    /// is withheld. So is one that was not claimed in whole blocks.
    pub fn acquire(
        &mut self,
        claim: Claim,
        need: Need<K>,
        insist: bool,
        now: Duration,
    ) -> Option<Held> {
        let holder = self.running(claim)?;
        let (place, mode, block) = (need.place(), need.mode, self.block_of(holder));
        let core = need.range().widened_to(block);
        if core.is_empty() || !insist && self.ping_pongs(holder, &need, now) {
            return None;
        }
        let claimed = self.covers(claim, Need::new(need.node, place.object(core), mode));
        let record = self.records.get(&place).filter(|_| claimed)?;
        let mut wide = record.holdings.free_around(holder, core, mode);
        let rivals = record.stakes.iter().filter(|it| it.claim != claim);
        let rivals = rivals.filter(|it| modes_conflict(it.mode, mode)).map(|it| it.range);
        for obstacle in rivals.chain(record.asked_of(holder).iter().map(|asked| asked.range)) {
            keep_clear(&mut wide, core, obstacle);
        }
        if let Some(sharing) = self.history.get(place) {
            let share = sharing.fair_share(holder, core, mode, need.size, now);
            wide = Range::new(wide.start.max(share.start), wide.end.min(share.end));
        }
        if !wide.is_tail() {
            wide.end = wide.end.min(need.size);
        }
        let range = whole_blocks(wide, core, block);
        self.grant(claim, holder, Need { object: place.object(range), ..need });
        Some(Held { range, mode })
    }

    /// Gives the holder back what it had from an earlier table, unless another holds it now. That
    /// passes all waiters, which recall it in their turn: a refusal would lose its delayed writes.
    pub fn reinstate(&mut self, claim: Claim, need: Need<K>) -> bool {
        let Some(holder) = self.running(claim) else { return false };
        let is_free = self.records.get(&need.place()).is_none_or(|record| {
            record.holdings.conflicts(holder, need.range(), need.mode).next().is_none()
        });
        if is_free {
            self.grant(claim, holder, need);
            for waiter in &self.waiting {
                self.requests.entry(*waiter).and_modify(|request| request.recalled = false);
            }
        }
        is_free
    }

    /// Whether the holder has yet to answer a recall of any of `need`.
    pub fn is_recalling(&self, holder: Holder, need: Need<K>) -> bool {
        let asked = self.records.get(&need.place()).map_or(&[][..], |it| it.asked_of(holder));
        asked.iter().any(|asked| asked.range.overlaps(need.range()))
    }

    /// A number that changes when anyone else changes the volume or gets the right to.
    pub fn stamp(&self, holder: Holder) -> u64 {
        self.changes.wrapping_sub(self.members.get(&holder).map_or(0, |member| member.changes))
    }

    /// Grants the volume as part of a running claim, if the holder's stamp is still `stamp` and
    /// nobody else is about to change that.
    pub fn hold_volume(&mut self, claim: Claim, stamp: u64) -> bool {
        let Some(holder) = self.running(claim) else { return false };
        let need = Need::new(self.volume.node, Object::Volume, Mode::Shared);
        let mut others = self.requests.values().filter(|request| request.holder != holder);
        let quiet = self.stamp(holder) == stamp
            && !others.any(|request| request.needs.iter().any(|it| it.mode == Mode::Exclusive))
            && self.is_free(claim, holder, &need);
        if quiet {
            self.grant(claim, holder, need);
        }
        quiet
    }

    /// Ends the holder's delegations of a node. Recalls of them still want their answers.
    pub fn forget(&mut self, holder: Holder, node: K, now: Duration) {
        let mut woken = Vec::new();
        for kind in [Kind::Attrs, Kind::Data] {
            let place = Place { node, kind };
            self.take(holder, place, Range::ALL, false, &mut woken);
            if let Some(sharing) = self.history.get_mut(place) {
                sharing.forget(holder);
            }
        }
        self.wake(woken, now);
    }

    /// Ends all the holder's delegations and recalls. Its claims and its stamp stay.
    pub fn expire(&mut self, holder: Holder, now: Duration) {
        let Some(member) = self.members.get_mut(&holder) else { return };
        let places = std::mem::take(&mut member.places);
        let recalls = std::mem::take(&mut member.recalls);
        self.asked.remove(&holder);
        let mut woken = Vec::new();
        for place in places.into_iter().chain(recalls.places()) {
            self.update(place, &mut woken, |record| {
                record.holdings.remove(holder, Range::ALL, false);
                record.asked.retain(|asked| asked.holder != holder);
            });
            if let Some(sharing) = self.history.get_mut(place) {
                sharing.forget(holder);
            }
        }
        self.wake(woken, now);
    }

    /// As [`expire`](Self::expire), for a holder that does not come back. Release its claims first.
    pub fn leave(&mut self, holder: Holder, now: Duration) {
        self.expire(holder, now);
        self.members.remove(&holder);
    }

    pub(crate) fn block_of(&self, holder: Holder) -> u64 {
        self.members.get(&holder).map_or(1, |member| member.block)
    }

    /// Takes a range from a holder, and adds the waiters that this may help to `woken`.
    pub(crate) fn take(
        &mut self,
        holder: Holder,
        place: Place<K>,
        range: Range,
        downgrade: bool,
        woken: &mut Vec<Claim>,
    ) {
        let mut keeps = false;
        self.update(place, woken, |record| {
            record.holdings.remove(holder, range, downgrade);
            keeps = record.holdings.has(holder);
        });
        if !keeps && let Some(member) = self.members.get_mut(&holder) {
            member.places.remove(&place);
        }
    }

    fn ping_pongs(&mut self, holder: Holder, need: &Need<K>, now: Duration) -> bool {
        let sharing = self.history.get(need.place());
        let hot = sharing.is_some_and(|sharing| sharing.ping_pongs(holder, need.range(), now));
        self.counters.withheld += u64::from(hot);
        hot
    }

    /// The stake keeps recalls of the grant back until the claim is released.
    fn grant(&mut self, claim: Claim, holder: Holder, need: Need<K>) {
        if need.range().is_empty() {
            return;
        }
        self.stake(claim, holder, need, Standing::Running);
        self.records.entry(need.place()).or_default().holdings.add(holder, need.range(), need.mode);
        self.members.entry(holder).or_default().places.insert(need.place());
        self.counters.grants += 1;
        if need.mode == Mode::Exclusive {
            self.note_change(holder);
        }
    }
}
