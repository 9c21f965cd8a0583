//! The threads that work by the clock. The timer ends leases, recalls and the grace period, and
//! never touches a disk. The other looks for changes that are made directly in the export.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use dafs_coherence::Holder;
use dafs_os::clock;
use dafs_proto::Callback;

use super::removed_files::REMOVED_FILE_LEASES;
use super::session::Standing;
use super::{Core, Locked, Phase, Volume};
use crate::reader;

/// How long the references and the reply cache of an expired session are kept.
const RETENTION: Duration = Duration::from_secs(600);
/// How often each of the two threads wakes while there are clients. Waiting for inotify would
/// wake a thread for each of the server's own writes.
pub(crate) const PERIOD: Duration = Duration::from_millis(25);
const NEVER: Duration = Duration::from_secs(24 * 3600);

/// What the timer knows of delays that are not the client's fault.
#[derive(Default)]
pub(super) struct Delays {
    /// When the client was last seen waiting for the server's disk, or for its link.
    last: Duration,
    /// When the link was last looked at, and its count of bulk progress then.
    link: (Duration, Option<u64>),
}

impl Volume {
    pub(super) fn keep_time(self: &Arc<Self>) {
        let period = self.host.timer_period.min(self.lease / 16);
        loop {
            self.lock().tick(clock::now());
            let core = self.core.lock();
            let time = match core.phase {
                // Clients renew their leases until the last request has been answered.
                Phase::Closed if core.clients.is_empty() => return,
                Phase::Serving
                    if core.sessions.is_empty()
                        && core.records.is_idle()
                        && core.removed_files.is_idle() =>
                {
                    NEVER
                }
                _ => period,
            };
            drop(self.alarm.wait_for(core, time));
        }
    }

    pub(super) fn watch_export(self: &Arc<Self>) {
        loop {
            self.catch_up();
            let core = self.core.lock();
            if matches!(core.phase, Phase::Closed) {
                return;
            }
            let time = if core.sessions.is_empty() { NEVER } else { PERIOD };
            drop(self.watch_alarm.wait_for(core, time));
        }
    }
}

impl Locked<'_> {
    fn tick(&mut self, now: Duration) {
        if !self.volume.is_owner() {
            return;
        }
        let mut oldest_questions = BTreeMap::new();
        for (holder, asked) in self.questions.pending() {
            oldest_questions.entry(holder).or_insert(asked);
        }
        for holder in Vec::from_iter(self.sessions.keys().copied()) {
            let asked = oldest_questions.get(&holder).copied();
            self.allow_for_delays(holder, asked.is_some(), now);
            // A server that is stopping leaves what does not come back to the next one.
            if matches!(self.phase, Phase::Serving | Phase::Grace(_)) {
                self.enforce_deadlines(holder, asked, now);
            }
        }
        self.end_grace_if_due(now);
        self.age_removed_files(now);
        self.release_in_pool();
    }

    /// Starts a client's deadlines afresh while it waits for the server's disk, or a long message
    /// is on its link. Its renewal, its write-back or the recall itself may be behind those.
    fn allow_for_delays(&mut self, holder: Holder, is_asked: bool, now: Duration) {
        let (volume, lease) = (self.volume, self.volume.lease);
        let Core { sessions, table, .. } = &mut **self;
        let Some(session) = sessions.get_mut(&holder).filter(|it| it.is_live()) else { return };
        let mut is_delayed = session.standing == Standing::Arriving;
        if session.running > 0 {
            is_delayed |= session.slots.working_since().is_some_and(|it| it + lease / 8 <= now);
            session.links().for_each(|link| reader::relieve_if_stuck(volume, link, now));
        }
        let (looked, before) = session.delays.link;
        if let Some(link) = session.link.as_ref().filter(|_| looked + lease / 16 <= now)
            && (is_asked || session.heard + lease / 4 <= now || table.usage(holder).recalls > 0)
        {
            let progress = session.bulk_progress();
            session.delays.link = (now, progress);
            if progress.is_some() && progress != before {
                is_delayed = true;
                // A client whose renewal is behind its data would take the server for dead.
                link.call_back(Callback::Renewed { token: 0, stamp: table.stamp(holder) });
            }
        }
        if is_delayed {
            (session.heard, session.delays.last) = (now, now);
            table.extend_recalls(holder, now);
            let client = session.client;
            if self.awaits(client).is_some() {
                self.extend_grace(now + lease);
            }
        }
    }

    /// `asked` is when the oldest question came that the client has not answered.
    fn enforce_deadlines(&mut self, holder: Holder, asked: Option<Duration>, now: Duration) {
        let lease = self.volume.lease;
        let Some(session) = self.sessions.get(&holder) else { return };
        let (client, silence) = (session.client, now.saturating_sub(session.heard));
        let eviction = session.eviction;
        let reason = match session.standing {
            Standing::Live if eviction.is_some() => eviction,
            Standing::Expired if eviction.is_some() => return self.end(holder),
            Standing::Live if silence >= lease => Some("it was silent for a lease"),
            Standing::Live => asked
                .filter(|&asked| asked.max(session.delays.last) + lease <= now)
                .map(|_| "it did not tell a file's size for a lease"),
            Standing::Expired if silence >= lease + RETENTION => return self.end(holder),
            Standing::Expired if silence >= lease * REMOVED_FILE_LEASES => {
                return self.drop_removed_files(holder);
            }
            _ => return,
        };
        if reason.is_none() && !self.table.is_overdue(holder, now) {
            // The client may have answered its recall while it was being recorded as untrusted.
            return self.trust_again(holder);
        }
        match reason {
            _ if !self.records.distrust(client) => {}
            Some(reason) => self.expire(holder, reason),
            None => self.table.revoke_overdue([holder], now),
        }
    }
}
