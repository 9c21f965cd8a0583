//! Questions about the table that change nothing.

use std::collections::{BTreeMap, BTreeSet};
use std::hash::{Hash, Hasher};

use dafs_proto::Object;

use crate::need::{Claim, Holder, Key, Kind, Need, Place, range_of};
use crate::table::{Standing, Table};

/// What the table has done since it was made.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Counters {
    /// Delegations granted.
    pub grants: u64,
    /// Grants withheld from a range that ping-pongs.
    pub withheld: u64,
    /// Claims that had to wait.
    pub waits: u64,
    /// Recalls sent.
    pub recalls: u64,
    /// Recalls that got no answer in time.
    pub revocations: u64,
}

/// What one holder has.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Usage {
    /// Objects of which it holds something.
    pub delegations: usize,
    /// Recalls that it has not answered.
    pub recalls: usize,
}

impl<K: Key> Table<K> {
    /// Whether all of `need` is delegated to the holder, in its mode or a stronger one.
    pub fn holds(&self, holder: Holder, need: Need<K>) -> bool {
        let record = self.records.get(&need.place());
        record.is_some_and(|record| record.holdings.covers(holder, need.range(), need.mode))
    }

    /// Whether the claim is running, and has claimed all of `need`.
    pub fn covers(&self, claim: Claim, need: Need<K>) -> bool {
        self.records.get(&need.place()).is_some_and(|record| {
            record.stakes.iter().any(|stake| {
                (stake.claim, stake.standing) == (claim, Standing::Running)
                    && stake.range.contains(need.range())
                    && stake.mode >= need.mode
            })
        })
    }

    /// Who may have delayed writes to the node.
    pub fn writers(&self, node: K) -> Vec<Holder> {
        let record = self.records.get(&Place { node, kind: Kind::Data });
        distinct(record.into_iter().flat_map(|record| record.holdings.writers()))
    }

    /// Who holds any of the object.
    pub fn holders(&self, node: K, object: Object) -> Vec<Holder> {
        let record = self.records.get(&Place::of(node, object));
        let all = record.into_iter().flat_map(|record| record.holdings.iter());
        distinct(all.filter(|held| held.1.overlaps(range_of(object))).map(|held| held.0))
    }

    /// Whether anyone holds the node's attributes, data or names.
    pub fn is_delegated(&self, node: K) -> bool {
        [Kind::Attrs, Kind::Data].into_iter().any(|kind| {
            self.records.get(&Place { node, kind }).is_some_and(|it| !it.holdings.is_empty())
        })
    }

    /// Every delegation.
    pub fn delegations(&self) -> impl Iterator<Item = (Holder, Need<K>)> {
        self.records.iter().flat_map(|(place, record)| {
            let need = |range, mode| Need::new(place.node, place.object(range), mode);
            record.holdings.iter().map(move |(holder, range, mode)| (holder, need(range, mode)))
        })
    }

    /// What the holder has.
    pub fn usage(&self, holder: Holder) -> Usage {
        self.members.get(&holder).map_or_else(Usage::default, |member| Usage {
            delegations: member.places.len(),
            recalls: member.recalls.timed.len() + member.recalls.revoked.len(),
        })
    }

    /// How many claims wait.
    pub fn waiters(&self) -> usize {
        self.waiting.len()
    }

    /// Whether nothing is claimed, delegated or being recalled.
    pub fn is_empty(&self) -> bool {
        self.records.is_empty() && self.requests.is_empty()
    }

    /// What it has done.
    pub fn counters(&self) -> Counters {
        self.counters
    }
}

/// Covers all that bears on what the table does next, so a model checker can tell states apart.
impl<K: Key> Hash for Table<K> {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.records.iter().collect::<BTreeMap<_, _>>().hash(state);
        self.requests.iter().collect::<BTreeMap<_, _>>().hash(state);
        self.history.files.iter().collect::<BTreeMap<_, _>>().hash(state);
        for (holder, member) in self.members.iter().collect::<BTreeMap<_, _>>() {
            (holder, member.block, &member.recalls, member.changes).hash(state);
            member.places.iter().collect::<BTreeSet<_>>().hash(state);
        }
        (&self.events, self.changes, self.next_claim, self.counters.recalls).hash(state);
    }
}

fn distinct(holders: impl Iterator<Item = Holder>) -> Vec<Holder> {
    let mut holders: Vec<_> = holders.collect();
    holders.sort_unstable();
    holders.dedup();
    holders
}
