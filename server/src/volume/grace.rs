//! The grace period after a restart.

use std::collections::BTreeMap;
use std::time::Duration;

use dafs_coherence::Holder;
use dafs_os::clock;

use super::records::Record;
use super::{Core, Locked, Phase};
use crate::state::Earlier;

/// Clients that go on reclaiming may stretch a grace period to this many leases.
const MAX_LEASES: u32 = 4;

pub(crate) struct Grace {
    /// When the grace period ends. By then, every delegation of the last server has run out.
    pub(super) until: Duration,
    /// The latest time to which clients that are reclaiming may put `until` off.
    latest: Duration,
    /// The clients that are not back, each with whether it may reclaim.
    pub(super) awaited: BTreeMap<u64, bool>,
}

pub(super) fn first_phase(volume: &str, Earlier { lease, clients }: Earlier) -> Phase {
    if clients.is_empty() {
        return Phase::Serving;
    }
    tracing::info!(?volume, "waiting up to {lease:?} for {} clients to come back", clients.len());
    Phase::Grace(Grace {
        until: clock::now() + lease,
        latest: clock::now() + lease * MAX_LEASES,
        awaited: clients.into_iter().collect(),
    })
}

impl Core {
    /// Whether the client is awaited, and if so, whether it may reclaim.
    pub fn awaits(&self, client: u64) -> Option<bool> {
        match &self.phase {
            Phase::Grace(grace) => grace.awaited.get(&client).copied(),
            _ => None,
        }
    }

    /// Whether the session may reclaim, without proof, the delegations that it says it held.
    pub fn is_reclaiming(&self, holder: Holder) -> bool {
        self.sessions.get(&holder).and_then(|session| self.awaits(session.client)) == Some(true)
    }
}

impl Locked<'_> {
    /// As `is_reclaiming`, and gives the session time to go on.
    pub fn go_on_reclaiming(&mut self, holder: Holder) -> bool {
        let (reclaiming, more) = (self.is_reclaiming(holder), self.volume.lease / 2);
        if reclaiming && let Phase::Grace(grace) = &mut self.phase {
            grace.until = grace.until.max(clock::now() + more).min(grace.latest);
        }
        reclaiming
    }

    /// Notes that the client has validated all that it had cached.
    pub fn recovered(&mut self, holder: Holder) {
        let Some(session) = self.sessions.get_mut(&holder).filter(|it| it.is_live()) else {
            return;
        };
        session.recovering = false;
        let client = session.client;
        self.prune_hidden_links(client);
        self.trust_again(holder);
        self.stop_awaiting(client);
    }

    pub(super) fn stop_awaiting(&mut self, client: u64) {
        if let Phase::Grace(grace) = &mut self.phase
            && grace.awaited.remove(&client).is_some()
            && grace.awaited.is_empty()
        {
            self.end_grace();
        }
    }

    /// Puts the end of the grace period off, because an awaited client is waiting for this server's
    /// disk or link.
    pub(super) fn extend_grace(&mut self, until: Duration) {
        if let Phase::Grace(grace) = &mut self.phase {
            (grace.until, grace.latest) = (grace.until.max(until), grace.latest.max(until));
        }
    }

    /// Ends a grace period whose time is up. Others may then change what the absent clients held,
    /// so it must first be on record that no later server may take their word for it. Nor should a
    /// later server wait for them again, however soon this one dies.
    pub(super) fn end_grace_if_due(&mut self, now: Duration) {
        let Phase::Grace(grace) = &self.phase else { return };
        if grace.until > now {
            return;
        }
        let mut is_on_record = true;
        for client in Vec::from_iter(grace.awaited.keys().copied()) {
            if self.holder_of(client).is_none() {
                self.records.want(client, Record::Absent);
                is_on_record &= self.records.is_written(client) || self.records.is_failing();
            }
            is_on_record &= self.records.distrust(client);
        }
        if is_on_record {
            self.end_grace();
        }
    }

    fn end_grace(&mut self) {
        let Phase::Grace(grace) = &mut self.phase else { return };
        let awaited = std::mem::take(&mut grace.awaited);
        let volume = &self.volume.name;
        tracing::info!(
            ?volume,
            "the grace period is over; {} clients did not finish",
            awaited.len()
        );
        self.set_phase(Phase::Serving);
        self.fail_absent_lock_holders();
        self.wake_after_grace();
    }

    /// Records the client as trusted again, once it has recovered and has answered every recall.
    pub(super) fn trust_again(&mut self, holder: Holder) {
        let Some(session) = self.sessions.get(&holder).filter(|it| !it.recovering) else { return };
        let client = session.client;
        if self.records.wanted(client) == Record::Untrusted
            && self.table.unanswered(holder).next().is_none()
        {
            self.records.want(client, Record::Trusted);
        }
    }
}
