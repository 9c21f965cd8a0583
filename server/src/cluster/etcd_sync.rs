//! The threads that talk to etcd: one renews the lease and runs the election, and one watches the
//! keys.

use std::sync::Arc;
use std::time::Duration;

use dafs_os::{clock, thread};

use super::Cluster;
use super::election::Swap;
use super::registry::Trouble;
use super::roster::{Roster, server_key};

/// How long a starting server waits for an etcd that may be starting too.
const START_PATIENCE: Duration = Duration::from_secs(3);
const RETRY: Duration = Duration::from_millis(100);
/// Readings in one round. It takes one to register, one to stand and one to see the result.
const MAX_READINGS: usize = 5;

impl Cluster {
    pub(super) fn first_round(&self) -> Result<(), Trouble> {
        let deadline = clock::now() + START_PATIENCE;
        while let Err(trouble) = self.round() {
            if clock::now() >= deadline {
                return Err(trouble);
            }
            thread::sleep(RETRY);
        }
        let election = &self.shared.lock().election;
        election.lease.and_then(|lease| election.roster.objection(lease)).map_or(Ok(()), Err)
    }

    pub(super) fn sync_with_etcd(&self) {
        let interval =
            (self.lease_time / 8).clamp(Duration::from_millis(250), Duration::from_secs(1));
        loop {
            let mut shared = self.shared.lock();
            let due = clock::now() + if shared.trouble.is_some() { RETRY } else { interval };
            while !shared.left && shared.wanted <= shared.begun && clock::now() < due {
                shared = self.changed.wait_for(shared, due.saturating_sub(clock::now()));
            }
            if shared.left {
                return;
            }
            shared.begun += 1;
            drop(shared);

            let trouble = self.round().err();
            let mut shared = self.shared.lock();
            match (&shared.trouble, &trouble) {
                (None, Some(trouble)) => tracing::warn!("{trouble}"),
                (Some(_), None) => tracing::info!("etcd answers again"),
                _ => {}
            }
            (shared.trouble, shared.ended) = (trouble, shared.begun);
            drop(shared);
            self.changed.notify_all();
        }
    }

    /// The etcd thread reads all keys in any case, so a watch that fails only makes a takeover slower.
    pub(super) fn watch(&self) {
        loop {
            let shared = self.shared.lock();
            let revision = shared.election.roster.revision;
            if shared.left {
                return;
            }
            drop(shared);
            match self.registry.watch(revision) {
                Ok(false) => {}
                Ok(true) if self.refresh() => {}
                Ok(true) => thread::sleep(RETRY),
                Err(trouble) => {
                    tracing::debug!("cannot watch etcd: {trouble}");
                    thread::sleep(RETRY * 5);
                }
            }
        }
    }

    /// Waits briefly for a roster that is no older than this call, and tells whether it came.
    pub(super) fn refresh(&self) -> bool {
        let deadline = clock::now() + Duration::from_millis(500);
        let mut shared = self.shared.lock();
        let round = shared.begun + 1;
        if shared.trouble.is_none() {
            shared.wanted = round;
            self.changed.notify_all();
        }
        while shared.ended < round
            && shared.trouble.is_none()
            && !shared.left
            && clock::now() < deadline
        {
            shared = self.changed.wait_for(shared, deadline.saturating_sub(clock::now()));
        }
        shared.ended >= round && shared.trouble.is_none()
    }

    /// Renews the lease, then reads and writes until the election has no step left.
    fn round(&self) -> Result<(), Trouble> {
        let known = self.shared.lock().election.lease;
        let lease = known.map_or_else(|| self.registry.grant(self.lease_time.as_secs()), Ok)?;
        self.shared.lock().election.lease = Some(lease);
        let sent = clock::since_boot();
        let Some(renewal) = self.registry.renew(lease)? else {
            self.shared.lock().election.lose_lease(clock::since_boot(), self.lease_time);
            return Err("this server's etcd lease has ended; it joins the cluster anew".into());
        };
        for _ in 0..MAX_READINGS {
            let known = self.shared.lock().election.roster.clone();
            let reading = self.registry.read(known.revision)?;
            let roster = reading
                .pairs
                .map_or(known.clone(), |it| Arc::new(Roster::new(reading.revision, it)));
            // A leader that has been deposed, and does not know yet, renews leases to no effect.
            let renewed = (reading.term == renewal.term).then_some((sent, renewal.time));
            let mut shared = self.shared.lock();
            shared.election.observe(roster.clone(), renewed);
            let swaps = shared.election.swaps(clock::since_boot());
            drop(shared);
            self.changed.notify_all();

            if roster.card(lease).is_none() {
                self.registry.swap(&server_key(lease), 0, Some((&self.card.encode(), lease)))?;
            } else if swaps.is_empty() {
                break;
            }
            for Swap { key, modified, owner } in swaps {
                let name = owner.map(|owner| (server_key(owner), owner));
                let new = name.as_ref().map(|(name, owner)| (name.as_bytes(), *owner));
                self.registry.swap(&key, modified, new)?;
            }
        }
        Ok(())
    }
}
