//! Ending a session before its lease does: for an administrator, or because its key has changed.
//!
//! The session loses its connection at once. The timer then ends it as it would one that fell silent,
//! as soon as the record says that the client is no longer trusted.

use std::sync::Arc;
use std::time::Duration;

use dafs_coherence::{Holder, Need};
use dafs_os::{clock, thread};
use dafs_proto::{Failure, Mode};

use super::session::Standing;
use super::{Locked, Phase, Volume};
use crate::catalog::Catalog;

/// How long an eviction may take to be recorded, before whoever asked for it is told.
const PATIENCE: Duration = Duration::from_secs(5);
const PAUSE: Duration = Duration::from_millis(2);

impl Volume {
    /// Returns when the session has ended.
    pub fn evict(self: &Arc<Self>, holder: Holder) -> Result<(), Failure> {
        self.lock().evict(holder, "an administrator evicted it");
        let deadline = clock::now() + PATIENCE;
        while self.lock().sessions.get(&holder).is_some_and(|session| !session.has_ended()) {
            if clock::now() > deadline {
                let detail = "the client is cut off, but keeps what it holds until the server can \
                              record that; see the server's log";
                return Err(Failure::because(libc::EIO, detail));
            }
            thread::sleep(PAUSE);
        }
        Ok(())
    }

    /// After the keys have changed: evicts the clients that are no longer let in, and gives those
    /// that are, but with other rights.
    pub fn review_clients(self: &Arc<Self>, catalog: &Catalog) -> Vec<Holder> {
        let (mut core, mut changed) = (self.lock(), Vec::new());
        for holder in Vec::from_iter(core.sessions.keys().copied()) {
            let Some(session) = core.sessions.get_mut(&holder) else { continue };
            match catalog.judge(&session.principal.proof, &self.name) {
                Err(_) => core.evict(holder, "the keys no longer let it in"),
                Ok(now) if now.has_rights_of(&session.principal) => session.principal = now,
                Ok(_) => changed.push(holder),
            }
        }
        changed
    }

    /// Recalls these clients' delayed writes, under the rights that they were made with, and then
    /// ends their sessions. Each client opens another by itself.
    pub fn restart_sessions(self: &Arc<Self>, holders: &[Holder]) {
        if holders.is_empty() {
            return;
        }
        let mut core = self.lock();
        let is_written = |(holder, need): &(Holder, Need<_>)| {
            need.mode == Mode::Exclusive && holders.contains(holder)
        };
        let written = Vec::from_iter(core.table.delegations().filter(is_written));
        let may_recall = matches!(core.phase, Phase::Serving);
        drop(core);
        if may_recall {
            self.recall_written(written, Some(clock::now() + self.lease));
        }
        core = self.lock();
        holders.iter().for_each(|&holder| core.evict(holder, "its key's rights have changed"));
    }
}

impl Locked<'_> {
    pub fn evict(&mut self, holder: Holder, reason: &'static str) {
        let Some(session) = self.sessions.get_mut(&holder) else { return };
        match session.standing {
            Standing::Ended => {}
            Standing::Expired => self.end(holder),
            Standing::Live | Standing::Arriving => {
                session.eviction = Some(reason);
                let link = self.detach(holder);
                self.hung_up.extend(link);
                self.volume.alarm.notify_one();
            }
        }
    }
}
