//! Stopping in good order: the server first has its clients write their delayed data back.

use std::sync::Arc;
use std::time::Duration;

use dafs_coherence::{Holder, Need};
use dafs_os::{clock, thread};
use dafs_proto::{Mode, NodeId, ServerMessage};

use super::{Core, Phase, Volume};

/// Recalls that are under way at a time, so that they fit every connection's queue.
const WINDOW: usize = 256;
const PAUSE: Duration = Duration::from_millis(1);

impl Volume {
    /// Recalls the exclusive delegations of the clients that can answer. The others keep their
    /// delayed writes for the next server.
    pub fn drain(self: &Arc<Self>) {
        let mut core = self.lock();
        // In a grace period, a client may hold a range and not yet have said so. Nothing has been
        // granted since the last server, so the next one can take up where this one began.
        if !matches!(core.phase, Phase::Serving | Phase::Draining) {
            core.set_phase(Phase::Closed);
            return;
        }
        core.set_phase(Phase::Draining);
        core.abandon_parked(|_| true);
        let all = core.table.delegations();
        let written: Vec<_> = all.filter(|(_, need)| need.mode == Mode::Exclusive).collect();
        drop(core);
        self.recall_written(written, None);
    }

    /// Recalls these exclusive delegations, and waits for those that can be returned.
    pub(super) fn recall_written(
        self: &Arc<Self>,
        mut written: Vec<(Holder, Need<NodeId>)>,
        deadline: Option<Duration>,
    ) {
        written.sort_by_key(|(holder, _)| *holder);
        let mut recalled = Vec::new();
        loop {
            let mut core = self.lock();
            recalled.retain(|&(holder, need)| core.can_return(holder, need));
            while recalled.len() < WINDOW
                && let Some((holder, need)) = written.pop()
            {
                if core.can_return(holder, need) {
                    core.recall(&[Need::new(need.node, need.object, Mode::Shared)]);
                    recalled.push((holder, need));
                }
            }
            drop(core);
            if recalled.is_empty()
                || !self.is_owner()
                || deadline.is_some_and(|it| it < clock::now())
            {
                return;
            }
            thread::sleep(PAUSE);
        }
    }

    /// Lets running requests finish, and hangs up. The clients stay on record for the next server.
    pub fn close(self: &Arc<Self>) {
        let mut core = self.lock();
        core.set_phase(Phase::Closed);
        core.abandon_parked(|_| true);
        while core.sessions.values().any(|session| session.running > 0) {
            drop(core);
            thread::sleep(PAUSE);
            core = self.lock();
        }
        let holders: Vec<_> = core.sessions.keys().copied().collect();
        let links: Vec<_> = holders.iter().filter_map(|&holder| core.detach(holder)).collect();
        holders.into_iter().for_each(|holder| core.end(holder));
        self.alarm.notify_one();
        self.watch_alarm.notify_one();
        drop(core);
        links.iter().for_each(|link| link.send(&ServerMessage::Closing));
        links.iter().for_each(|link| link.connection.close());
        let threads = std::mem::take(&mut *self.threads.lock());
        threads.into_iter().for_each(thread::Thread::join);
        // A failure is logged. At worst, the next server waits for a client that has left.
        let _ = self.write_records();
        self.remove_ended_links();
        self.export.remove_hidden_directory(&self.store);
    }

    /// Ends the ownership lease, so that nothing here writes once the next owner has begun. A rollback that
    /// is under way finishes first.
    pub fn resign(self: &Arc<Self>) {
        let _in_turn = self.storing.lock();
        self.flush_for_successor();
        self.store.ownership.end();
    }

    /// Syncs the export, so that the next owner misses nothing that is in this host's page cache, and
    /// records whether the boot number may stay.
    fn flush_for_successor(self: &Arc<Self>) {
        if !self.is_owner() {
            return;
        }
        let boot = self.lock().boot;
        let result = match self.export.sync_file_systems() {
            Ok(true) => self.store.pass_boot_on(boot),
            Ok(false) => Ok(()),
            Err(error) => {
                // The kernel has dropped what it could not write, and will not say so again.
                self.count_failed_sync();
                Err(error)
            }
        };
        if let Err(error) = result {
            tracing::error!(volume = ?self.name, "cannot sync the export: {error}");
        }
    }
}

impl Core {
    /// Whether the holder has yet to give up a part of `need`, and can be expected to. A client that
    /// is recovering answers no recall until that is done, which it no longer can be.
    fn can_return(&self, holder: Holder, need: Need<NodeId>) -> bool {
        self.sessions.get(&holder).is_some_and(|it| it.link.is_some() && !it.recovering)
            && self.table.writers(need.node).contains(&holder)
            && !self.table.is_overdue(holder, clock::now())
            && !self.table.is_stuck(holder, need.node)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::host::Host;
    use crate::ownership::OwnershipLease;
    use crate::server::open_volume;

    #[test]
    fn resigning_waits_for_a_rollback_and_then_stops_every_write() {
        let [export, state] = [(); 2].map(|()| tempfile::TempDir::new().unwrap());
        let host = Arc::new(Host::new(Duration::from_secs(20), Default::default()));
        let ownership = Some(Arc::new(OwnershipLease::endless()));
        let volume = open_volume(&host, "data", export.path(), state.path(), ownership).unwrap();
        volume.close();
        let rollback = volume.storing.lock();
        std::thread::scope(|scope| {
            scope.spawn(|| volume.resign());
            std::thread::sleep(Duration::from_millis(50));
            assert!(volume.is_owner());
            drop(rollback);
        });
        assert!(!volume.is_owner() && volume.store.set_client(1, true).is_err());
        host.pool.close();
    }
}
