//! Opening the volumes that the server has won, and closing those that it has lost.

use std::sync::Arc;
use std::time::Duration;

use dafs_os::clock;

use super::Cluster;
use super::election::Duty;
use crate::catalog::Catalog;
use crate::host::Host;
use crate::server::open_volume;

impl Cluster {
    pub(super) fn attend(&self, host: &Arc<Host>, catalog: &Catalog) {
        let mut announced = 0;
        loop {
            let ended = self.shared.lock().ended;
            while self.do_duty(host, catalog) {}
            let revision = self.shared.lock().election.roster.revision;
            if std::mem::replace(&mut announced, revision) != revision {
                self.announce(catalog);
            }
            let mut shared = self.shared.lock();
            if let Some(failure) = shared.failure.take() {
                tracing::error!("leaving a volume to the other servers: {failure}");
            }
            if shared.election.retiring {
                return;
            }
            if shared.ended == ended {
                let patience = shared.election.patience().unwrap_or(Duration::from_secs(60));
                drop(self.changed.wait_for(shared, patience));
            }
        }
    }

    /// Opens or closes one volume, and tells whether there was one.
    pub(super) fn do_duty(&self, host: &Arc<Host>, catalog: &Catalog) -> bool {
        let next = self.shared.lock().election.next_duty(clock::since_boot());
        let Some((seat, duty)) = next else { return false };
        let name = &self.card.volumes[seat].name;
        let failure = match duty {
            Duty::Open(ownership) => {
                match open_volume(
                    host,
                    name,
                    &self.directories[seat],
                    &self.state_dir,
                    Some(ownership),
                ) {
                    Ok(volume) => {
                        tracing::info!(volume = ?name, "this server is the owner");
                        volume.announce(self.standbys(name));
                        catalog.put(name, Some(volume));
                        self.changed.notify_all();
                        return true;
                    }
                    Err(failure) => Some(failure),
                }
            }
            Duty::Close => {
                if let Some(volume) = catalog.put(name, None) {
                    match volume.is_owner() {
                        true => tracing::info!(volume = ?name, "handing over"),
                        false => {
                            tracing::warn!(volume = ?name, "stopped serving: etcd has not confirmed this server's lease in time")
                        }
                    }
                    volume.close();
                    volume.resign();
                }
                None
            }
        };
        let mut shared = self.shared.lock();
        if failure.is_some() {
            shared.election.leave(seat, None, clock::since_boot() + self.lease_time);
            shared.failure = failure;
        }
        shared.election.seats[seat].ownership = None;
        shared.wanted = shared.begun + 1;
        drop(shared);
        self.changed.notify_all();
        true
    }

    /// Tells the clients whom to ask if this server fails.
    fn announce(&self, catalog: &Catalog) {
        for volume in catalog.volumes() {
            volume.announce(self.standbys(&volume.name));
        }
        let shared = self.shared.lock();
        let election = &shared.election;
        if let Some(objection) = election.lease.and_then(|it| election.roster.objection(it)) {
            tracing::error!("this server takes no volume: {objection}");
        }
    }
}
