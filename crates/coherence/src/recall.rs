//! Recalls: sending them, their answers, and revoking those that get none.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use dafs_proto::{Mode, Range};

use crate::need::{
    Claim, Event, Holder, Key, Kind, Need, Place, Recall, keep_clear, range_of, whole_blocks,
};
use crate::table::{Record, Standing, Table};

/// Revoked recalls that a holder may leave unanswered before it is [`Event::Unresponsive`].
pub const MAX_REVOKED: usize = 4096;

/// One holder's unanswered recalls.
#[derive(Clone, Debug, Hash)]
pub(crate) struct Recalls<K> {
    /// With the time of sending. Oldest first.
    pub timed: BTreeMap<u64, (Recall<K>, Duration)>,
    pub revoked: BTreeMap<u64, Recall<K>>,
    /// When it last showed that it works on them.
    pub progressed: Duration,
    /// The nodes that it has failed to write back since it last had no recall.
    stuck: BTreeSet<K>,
}

/// A recall, as its object's record has it.
#[derive(Clone, Copy, Debug, Hash)]
pub(crate) struct Asked {
    pub holder: Holder,
    pub id: u64,
    pub range: Range,
    pub downgrade: bool,
}

impl<K> Default for Recalls<K> {
    fn default() -> Self {
        let (timed, revoked, progressed, stuck) = Default::default();
        Self { timed, revoked, progressed, stuck }
    }
}

impl<K: Key> Recalls<K> {
    pub fn places(&self) -> impl Iterator<Item = Place<K>> {
        self.timed.values().map(|(recall, _)| Place::of(recall.node, recall.object))
    }

    /// The oldest recall, and since when the holder has been idle on it.
    fn oldest(&self) -> Option<(Recall<K>, Duration)> {
        self.timed.values().next().map(|&(recall, sent)| (recall, sent.max(self.progressed)))
    }
}

impl Record {
    pub fn asked_of(&self, holder: Holder) -> &[Asked] {
        let first = self.asked.partition_point(|asked| asked.holder < holder);
        let after = self.asked.partition_point(|asked| asked.holder <= holder);
        &self.asked[first..after]
    }

    /// Whether a recall is under way that clears `held` out of the way of `range` in `mode`.
    fn has_asked(&self, holder: Holder, held: Range, range: Range, mode: Mode) -> bool {
        let both = Range::new(held.start.max(range.start), held.end.min(range.end));
        let enough =
            |it: &Asked| it.range.contains(both) && (mode == Mode::Shared || !it.downgrade);
        self.asked_of(holder).iter().any(enough)
    }
}

impl<K: Key> Table<K> {
    /// Takes the answer to a recall, and gives the recall unless it is unknown or answered before.
    pub fn returned(&mut self, holder: Holder, id: u64, now: Duration) -> Option<Recall<K>> {
        let recalls = &mut self.members.get_mut(&holder)?.recalls;
        // What a revoked recall named is gone already, and may have been granted again.
        if let Some(recall) = recalls.revoked.remove(&id) {
            return Some(recall);
        }
        let &(recall, _) = recalls.timed.get(&id)?;
        // Only answers in order count, or a holder could sit on one recall for ever.
        if recalls.timed.keys().next() == Some(&id) {
            recalls.progressed = now;
        }
        let mut woken = Vec::new();
        self.end_recall(holder, recall, &mut woken);
        self.wake(woken, now);
        Some(recall)
    }

    /// The holder is working on `node`. If that is being recalled from it, or the volume is, all
    /// its recalls get another lease; the result tells whether they did.
    pub fn progress(&mut self, holder: Holder, node: K, now: Duration) -> bool {
        let places = [Place { node, kind: Kind::Data }, Place { node, kind: Kind::Attrs }];
        let is_asked =
            |place| self.records.get(place).is_some_and(|it| !it.asked_of(holder).is_empty());
        let counts =
            self.asked.contains(&holder) && places.iter().chain([&self.volume]).any(is_asked);
        if counts {
            self.extend_recalls(holder, now);
        }
        counts
    }

    /// Gives all the holder's recalls another lease from `now`.
    pub fn extend_recalls(&mut self, holder: Holder, now: Duration) {
        self.members.entry(holder).and_modify(|member| member.recalls.progressed = now);
    }

    /// The export has refused the holder's write-back of `node`. From the second refusal during a
    /// recall on, this gives the claims that wait for the recalled bytes, for the caller to fail:
    /// a revocation would let them see the file without writes that were acknowledged.
    pub fn write_back_failed(&mut self, holder: Holder, node: K) -> Vec<(Claim, Mode)> {
        let Some(record) = self.records.get(&Place { node, kind: Kind::Data }) else {
            return Vec::new();
        };
        let asked = record.asked_of(holder);
        let member = self.members.get_mut(&holder).filter(|_| !asked.is_empty());
        if member.is_none_or(|member| member.recalls.stuck.insert(node)) {
            return Vec::new();
        }
        let waiting = record.stakes.iter().filter(|stake| stake.standing == Standing::Waiting);
        let hindered =
            waiting.filter(|stake| asked.iter().any(|it| it.range.overlaps(stake.range)));
        hindered.map(|stake| (stake.claim, stake.mode)).collect()
    }

    /// Whether the export has refused a write-back of `node` that a recall waits for.
    pub fn is_stuck(&self, holder: Holder, node: K) -> bool {
        self.members.get(&holder).is_some_and(|member| member.recalls.stuck.contains(&node))
    }

    /// Whether a waiting claim has sent its recalls.
    pub fn has_recalled(&self, claim: Claim) -> bool {
        self.requests.get(&claim).is_some_and(|request| request.recalled)
    }

    /// The recalls that the holder has not answered, revoked or not, oldest first.
    pub fn unanswered(&self, holder: Holder) -> impl Iterator<Item = Recall<K>> {
        self.members.get(&holder).into_iter().flat_map(|member| {
            let timed = member.recalls.timed.values().map(|&(recall, _)| recall);
            member.recalls.revoked.values().copied().chain(timed)
        })
    }

    /// When a recall was sent, unless it is answered or revoked.
    pub fn sent_at(&self, holder: Holder, id: u64) -> Option<Duration> {
        Some(self.members.get(&holder)?.recalls.timed.get(&id)?.1)
    }

    /// Whether the holder has yet to answer a recall of any of `need` that was revoked.
    pub fn is_revoked(&self, holder: Holder, need: Need<K>) -> bool {
        let revoked =
            self.members.get(&holder).into_iter().flat_map(|it| it.recalls.revoked.values());
        let mut here = revoked.filter(|it| Place::of(it.node, it.object) == need.place());
        here.any(|recall| range_of(recall.object).overlaps(need.range()))
    }

    /// When [`tick`](Self::tick) next has something to do.
    pub fn next_timeout(&self) -> Option<Duration> {
        let oldest = self.asked.iter().filter_map(|it| self.members.get(it)?.recalls.oldest());
        oldest.map(|(_, since)| since.saturating_add(self.lease)).min()
    }

    /// Revokes the recalls on which their holders have been idle for a lease.
    pub fn tick(&mut self, now: Duration) {
        self.revoke_overdue(self.asked.clone(), now);
    }

    /// Whether the holder has been idle on a recall for a lease.
    pub fn is_overdue(&self, holder: Holder, now: Duration) -> bool {
        let oldest = self.members.get(&holder).and_then(|member| member.recalls.oldest());
        oldest.is_some_and(|(_, since)| since.saturating_add(self.lease) <= now)
    }

    /// When the first of the holder's recalls would be revoked, if it has some and none has been.
    pub fn revocation_time(&self, holder: Holder) -> Option<Duration> {
        let recalls = &self.members.get(&holder)?.recalls;
        let (_, since) = recalls.oldest().filter(|_| recalls.revoked.is_empty())?;
        Some(since.saturating_add(self.lease))
    }

    /// As [`tick`](Self::tick), for these holders alone.
    pub fn revoke_overdue(&mut self, holders: impl IntoIterator<Item = Holder>, now: Duration) {
        let mut woken = Vec::new();
        for holder in holders {
            while let Some(member) = self.members.get_mut(&holder)
                && let Some((recall, since)) = member.recalls.oldest()
                && since.saturating_add(self.lease) <= now
            {
                member.recalls.revoked.insert(recall.id, recall);
                self.events.push_back(Event::Revoked(holder, recall));
                if member.recalls.revoked.len() == MAX_REVOKED + 1 {
                    self.events.push_back(Event::Unresponsive(holder));
                }
                self.counters.revocations += 1;
                self.end_recall(holder, recall, &mut woken);
            }
        }
        self.wake(woken, now);
    }

    fn end_recall(&mut self, holder: Holder, recall: Recall<K>, woken: &mut Vec<Claim>) {
        let place = Place::of(recall.node, recall.object);
        if let Some(member) = self.members.get_mut(&holder) {
            member.recalls.timed.remove(&recall.id);
            if member.recalls.timed.is_empty() {
                member.recalls.stuck.clear();
                self.asked.remove(&holder);
            }
        }
        if let Some(record) = self.records.get_mut(&place) {
            record.asked.retain(|asked| asked.id != recall.id);
        }
        self.take(holder, place, range_of(recall.object), recall.downgrade, woken);
    }

    /// Recalls what stands in the way of `need`, and tells whether nothing does.
    pub(crate) fn recall_for(
        &mut self,
        claimant: Holder,
        need: &Need<K>,
        recalled_before: bool,
        now: Duration,
    ) -> bool {
        let (place, range, mode) = (need.place(), need.range(), need.mode);
        let Some(record) = self.records.get(&place) else { return true };
        let is_asked = |&(holder, held, _): &_| record.has_asked(holder, held, range, mode);
        let Some(first) = record.holdings.conflicts(claimant, range, mode).next() else {
            // The claimant's own answer would take away what this claim is about to be granted.
            let own = record.asked_of(claimant);
            return place.kind == Kind::Volume || !own.iter().any(|it| it.range.overlaps(range));
        };
        // Each of many answers leads here, and need not look at all the other holders again.
        if recalled_before && is_asked(&first) {
            return false;
        }
        let unasked = record.holdings.conflicts(claimant, range, mode).filter(|it| !is_asked(it));
        let mut rivals: Vec<_> = unasked.map(|(holder, _, held)| (holder, held)).collect();
        rivals.sort_unstable_by_key(|&(holder, held)| (holder, std::cmp::Reverse(held)));
        rivals.dedup_by_key(|rival| rival.0);
        for (holder, held) in rivals {
            let range = self.range_to_recall(claimant, need, holder, held, now);
            self.send(holder, place, range, mode == Mode::Shared, now);
        }
        false
    }

    fn range_to_recall(
        &mut self,
        claimant: Holder,
        need: &Need<K>,
        holder: Holder,
        held: Mode,
        now: Duration,
    ) -> Range {
        if need.place().kind != Kind::Data {
            return Range::ALL;
        }
        let block = self.block_of(holder);
        let core = need.range().widened_to(block);
        let sharing = self.history.start(need.node);
        let mut wide = sharing.fair_share(claimant, core, need.mode, need.size, now);
        let reach = sharing.reach(holder, held, core, need.size);
        wide = Range::new(wide.start.max(reach.start), wide.end.min(reach.end));
        // The holder's running claims may carry grants that it has not seen yet.
        for stake in self.records.get(&need.place()).into_iter().flat_map(|it| &it.stakes) {
            if (stake.holder, stake.standing) == (holder, Standing::Running) {
                keep_clear(&mut wide, core, stake.range);
            }
        }
        whole_blocks(wide, core, block)
    }

    fn send(
        &mut self,
        holder: Holder,
        place: Place<K>,
        range: Range,
        downgrade: bool,
        now: Duration,
    ) {
        self.counters.recalls += 1;
        let id = self.first_recall.wrapping_add(self.counters.recalls);
        let recall = Recall { id, node: place.node, object: place.object(range), downgrade };
        let asked = &mut self.records.entry(place).or_default().asked;
        let at = asked.partition_point(|asked| asked.holder <= holder);
        asked.insert(at, Asked { holder, id, range, downgrade });
        self.members.entry(holder).or_default().recalls.timed.insert(id, (recall, now));
        self.asked.insert(holder);
        self.events.push_back(Event::Recall(holder, recall));
    }
}
