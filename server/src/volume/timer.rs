//! The thread that ends leases, recalls and the grace period on time.
//!
//! Every deadline that arises lies a lease ahead, and belongs to a session whose own lease ends no
//! later. So the timer has to be woken only for a new session.

use std::sync::Arc;
use std::time::Duration;

use dafs_os::clock;

use super::session::Standing;
use super::{Locked, Phase, Volume};

/// How long the references and the reply cache of an expired session are kept.
const RETENTION: Duration = Duration::from_secs(600);
/// How often outside changes are looked for. Waiting for them instead would wake this thread for
/// each of the server's own writes.
const WATCH: Duration = Duration::from_millis(25);
const NEVER: Duration = Duration::from_secs(24 * 3600);

impl Volume {
    pub(super) fn keep_time(self: &Arc<Self>) {
        loop {
            self.lock().tick(clock::now());
            self.catch_up();
            let core = self.core.lock();
            if matches!(core.phase, Phase::Closed) {
                return;
            }
            let leases = core.sessions.values().filter_map(|session| match session.standing {
                Standing::Live => Some(session.heard + self.lease),
                Standing::Expired => Some(session.heard + self.lease + RETENTION),
                Standing::Arriving | Standing::Ended => None,
            });
            let grace = match &core.phase {
                Phase::Grace(grace) => Some(grace.until),
                _ => None,
            };
            let question = core.questions.oldest().map(|(_, asked)| asked + self.lease);
            let next = leases.chain(grace).chain(question).chain(core.table.next_timeout()).min();
            let time = next.map_or(NEVER, |next| next.saturating_sub(clock::now()));
            // With many sessions, one pass serves all the deadlines that lie close together.
            let time = time.max(self.lease / 64);
            let watches = !core.sessions.is_empty() && self.watch.is_real();
            drop(self.alarm.wait_for(core, if watches { time.min(WATCH) } else { time }));
        }
    }
}

impl Locked<'_> {
    fn tick(&mut self, now: Duration) {
        let lease = self.volume.lease;
        if matches!(self.phase, Phase::Closed) || !self.volume.in_office() {
            return;
        }
        let overdue = self.sessions.iter().filter(|(_, session)| session.heard + lease <= now);
        let overdue: Vec<_> =
            overdue.map(|(&holder, it)| (holder, it.standing, it.heard)).collect();
        for (holder, standing, heard) in overdue {
            match standing {
                Standing::Live => self.expire(holder, "it was silent for a lease"),
                Standing::Expired if heard + lease + RETENTION <= now => self.end(holder),
                _ => {}
            }
        }
        while let Some((holder, _)) = self.questions.oldest().filter(|it| it.1 + lease <= now) {
            self.expire(holder, "it did not tell a file's size for a lease");
        }
        self.table.tick(now);
        if matches!(&self.phase, Phase::Grace(grace) if grace.until <= now) {
            self.end_grace();
        }
    }
}
