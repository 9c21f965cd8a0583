//! Who may serve a volume, and until when. Readings and the time go in, and steps come out.
//!
//! A server serves a volume only while a linearizable read has shown its lease on the owner's key,
//! and only until shortly before that lease could end. The key leaves a live lease only by its
//! holder's own step, which it takes after it has closed the volume. So no two serve at once.

use std::sync::Arc;
use std::time::Duration;

use super::roster::{Roster, owner_key};
use crate::ownership::OwnershipLease;

/// The part of a lease that is given up for clocks that differ and for writes in flight.
const MARGIN: u32 = 8;

/// One server's view, and its part in each of its volumes.
pub(super) struct Election {
    pub roster: Arc<Roster>,
    /// The server's etcd lease, which is also its name.
    pub lease: Option<i64>,
    /// Until when the lease holds for sure.
    sure_until: Duration,
    pub seats: Vec<Seat>,
    /// The server is stopping, and takes no more volumes.
    pub retiring: bool,
}

pub(super) struct Seat {
    pub volume: String,
    /// Set from before the volume is opened until it has been closed.
    pub ownership: Option<Arc<OwnershipLease>>,
    leaving: Option<Leaving>,
    /// Before this time, the server does not stand for the volume even if it has no owner.
    abstains_until: Duration,
}

/// The server is giving up the key that was written at `modified`. Until a reading shows another,
/// that
/// may yet take effect, so the volume stays closed.
#[derive(Clone, Copy)]
struct Leaving {
    modified: i64,
    successor: Option<i64>,
}

/// A compare-and-swap of an owner's key.
#[derive(Debug, PartialEq)]
pub(super) struct Swap {
    pub key: String,
    pub modified: i64,
    pub owner: Option<i64>,
}

/// What to do about the volume of a seat.
pub(super) enum Duty {
    Open(Arc<OwnershipLease>),
    Close,
}

impl Election {
    pub fn new(volumes: impl Iterator<Item = String>) -> Self {
        let seat = |volume| Seat {
            volume,
            ownership: None,
            leaving: None,
            abstains_until: Duration::ZERO,
        };
        Self {
            roster: Arc::default(),
            lease: None,
            sure_until: Duration::ZERO,
            seats: volumes.map(seat).collect(),
            retiring: false,
        }
    }

    /// If this server holds the owner's key of the seat's volume: the revision that wrote the key.
    fn held(&self, seat: &Seat) -> Option<i64> {
        let owner = self.roster.owner(&seat.volume)?;
        (Some(owner.lease) == self.lease).then_some(owner.modified)
    }

    pub fn owns(&self, seat: usize) -> bool {
        self.held(&self.seats[seat]).is_some()
    }

    /// Takes in a reading. `renewed` is when a renewal before it was sent, and how long that lasts.
    pub fn observe(&mut self, roster: Arc<Roster>, renewed: Option<(Duration, Duration)>) {
        self.roster = roster;
        if let Some((sent, time)) = renewed {
            self.sure_until = sent + time - time / MARGIN;
        }
        for index in 0..self.seats.len() {
            let held = self.held(&self.seats[index]);
            let seat = &mut self.seats[index];
            seat.leaving = seat.leaving.filter(|leaving| Some(leaving.modified) == held);
            match (&seat.ownership, held) {
                (Some(ownership), Some(_)) => ownership.extend(self.sure_until),
                (Some(ownership), None) => ownership.end(),
                (None, _) => {}
            }
        }
    }

    /// The lease is gone. If that is before its time, etcd has lost its data or was tampered with,
    /// and other owners may still be serving: then it waits for their leases to run out.
    pub fn lose_lease(&mut self, now: Duration, time: Duration) {
        self.lease = None;
        if now < std::mem::take(&mut self.sure_until) {
            self.seats.iter_mut().for_each(|seat| seat.abstains_until = now + time);
        }
        self.observe(Arc::default(), None);
    }

    /// Gives the volume to `successor`, or else to whoever comes first before `abstains_until`.
    pub fn leave(&mut self, seat: usize, successor: Option<i64>, abstains_until: Duration) {
        let held = self.held(&self.seats[seat]);
        let seat = &mut self.seats[seat];
        seat.leaving = seat.leaving.or(held.map(|modified| Leaving { modified, successor }));
        seat.abstains_until = abstains_until;
    }

    /// What to ask of etcd now.
    pub fn swaps(&self, now: Duration) -> Vec<Swap> {
        let Some(lease) = self.lease.filter(|&it| self.roster.card(it).is_some()) else {
            return Vec::new();
        };
        let eligible = !self.retiring && self.roster.objection(lease).is_none();
        let swap = |seat: &Seat| {
            let (modified, owner) = match (seat.leaving, self.roster.owner(&seat.volume)) {
                _ if seat.ownership.is_some() => return None,
                (Some(Leaving { modified, successor }), _) => {
                    (modified, successor.filter(|&successor| self.roster.card(successor).is_some()))
                }
                (None, None) if eligible && now >= seat.abstains_until => (0, Some(lease)),
                (None, _) => return None,
            };
            Some(Swap { key: owner_key(&seat.volume), modified, owner })
        };
        self.seats.iter().filter_map(swap).collect()
    }

    /// The next volume to open or close. After closing, or failing to open, clear its ownership lease.
    pub fn next_duty(&mut self, now: Duration) -> Option<(usize, Duty)> {
        let is_over =
            |it: &Seat| it.ownership.as_ref().is_some_and(|t| it.leaving.is_some() || !t.holds());
        if let Some(index) = self.seats.iter().position(is_over) {
            return Some((index, Duty::Close));
        }
        let is_due =
            |it: &Seat| it.ownership.is_none() && it.leaving.is_none() && self.held(it).is_some();
        let index = self
            .seats
            .iter()
            .position(is_due)
            .filter(|_| now < self.sure_until && !self.retiring)?;
        let ownership = Arc::new(OwnershipLease::until(self.sure_until));
        self.seats[index].ownership = Some(ownership.clone());
        Some((index, Duty::Open(ownership)))
    }

    /// How long until an ownership lease ends, unless it is extended.
    pub fn patience(&self) -> Option<Duration> {
        self.seats.iter().filter_map(|seat| Some(seat.ownership.as_ref()?.left())).min()
    }
}

#[cfg(test)]
mod tests {
    use dafs_os::clock::since_boot;

    use super::super::registry::Pair;
    use super::super::roster::{Card, server_key};
    use super::*;

    const TIME: Duration = Duration::from_secs(800);

    /// Servers 1 and 2, and the owner's lease and revision.
    fn roster(owner: Option<(i64, i64)>) -> Arc<Roster> {
        let value = Card::new(0, Vec::new(), Vec::new()).encode();
        let pair = |key, (lease, modified)| Pair { key, value: value.clone(), lease, modified };
        let servers = [1, 2].map(|lease| pair(server_key(lease), (lease, lease)));
        let pairs = servers.into_iter().chain(owner.map(|it| pair(owner_key("v"), it)));
        Arc::new(Roster::new(9, pairs.collect()))
    }

    fn serving(now: Duration) -> (Election, Arc<OwnershipLease>) {
        let mut election =
            Election { lease: Some(1), ..Election::new(["v".to_owned()].into_iter()) };
        election.observe(roster(None), Some((now, TIME)));
        assert!(election.next_duty(now).is_none());
        assert_eq!(
            election.swaps(now),
            [Swap { key: owner_key("v"), modified: 0, owner: Some(1) }]
        );
        election.observe(roster(Some((1, 5))), None);
        assert!(election.next_duty(now + TIME).is_none(), "the reading is too old by then");
        let Some((0, Duty::Open(ownership))) = election.next_duty(now) else {
            panic!("not opened")
        };
        (election, ownership)
    }

    #[test]
    fn an_ownership_lease_ends_before_the_etcd_lease_can() {
        let (_, ownership) = serving(since_boot());
        assert!(ownership.holds() && ownership.left() <= Duration::from_secs(700));
    }

    #[test]
    fn a_volume_is_closed_before_it_is_handed_over_and_stays_closed_while_that_is_in_doubt() {
        let now = since_boot();
        let (mut election, _) = serving(now);
        election.leave(0, Some(2), now);
        assert!(election.swaps(now).is_empty());
        assert!(matches!(election.next_duty(now), Some((0, Duty::Close))));
        election.seats[0].ownership = None;
        election.observe(roster(Some((1, 5))), Some((now, TIME)));
        assert!(election.next_duty(now).is_none());
        assert_eq!(
            election.swaps(now),
            [Swap { key: owner_key("v"), modified: 5, owner: Some(2) }]
        );
        election.observe(roster(Some((1, 7))), None);
        assert!(matches!(election.next_duty(now), Some((0, Duty::Open(_)))), "it was handed back");
    }

    #[test]
    fn a_lease_that_ends_early_stops_the_owner_and_delays_the_next_election() {
        let now = since_boot();
        let (mut election, ownership) = serving(now);
        election.lose_lease(now, TIME);
        ownership.extend(now + TIME);
        assert!(!ownership.holds());
        (election.lease, election.seats[0].ownership) = (Some(2), None);
        election.observe(roster(None), Some((now, TIME)));
        assert!(election.swaps(now).is_empty() && election.swaps(now + TIME).len() == 1);
    }
}
