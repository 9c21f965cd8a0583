//! Volumes across many servers: membership, election and failover, on etcd.
//!
//! Three threads share the [`Election`]. The *etcd thread* renews the lease, reads the roster and takes
//! the election's steps. The *watcher* wakes the etcd thread when a key changes. The *supervisor* opens and
//! closes volumes, so that slow storage never delays a renewal.

mod address;
mod election;
mod etcd;
mod etcd_sync;
mod gateway;
mod referral;
pub mod registry;
mod roster;
mod supervisor;

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use dafs_os::sync::{Condvar, Mutex};
use dafs_os::thread::{self, Thread};

use crate::catalog::Catalog;
use crate::host::Host;
use crate::state::Share;
use crate::{Config, Error};
use election::Election;
pub(crate) use etcd::Etcd;
use registry::{Registry, Trouble};
use roster::{Card, OfferedVolume};

/// This server as a member of a cluster.
pub(crate) struct Cluster {
    registry: Arc<dyn Registry>,
    card: Card,
    /// The time to live that the server asks etcd to give its lease.
    lease_time: Duration,
    directories: Vec<PathBuf>,
    state_dir: PathBuf,
    _shares: Vec<Share>,
    shared: Mutex<Shared>,
    changed: Condvar,
}

struct Shared {
    election: Election,
    /// Why the etcd thread's last round failed.
    trouble: Option<Trouble>,
    /// Why the supervisor could not open a volume.
    failure: Option<Error>,
    /// The etcd thread's rounds: how many are wanted, have begun, and have ended.
    wanted: u64,
    begun: u64,
    ended: u64,
    left: bool,
    etcd_sync: Option<Thread>,
    supervisor: Option<Thread>,
}

impl Cluster {
    pub fn new(
        config: &Config,
        state_dir: &Path,
        host: &Host,
        addresses: Vec<String>,
        registry: Arc<dyn Registry>,
    ) -> Result<Self, Error> {
        let (mut offers, mut shares) = (Vec::new(), Vec::new());
        for (name, dir) in &config.volumes {
            let unfit = |error| Error::new(format!("cannot serve {dir:?}: {error}"));
            let root = host.open_export(dir).map_err(unfit)?.root.id;
            let share = Share::join(host.storage.clone(), state_dir, dir).map_err(Error::new)?;
            offers.push(OfferedVolume {
                name: name.clone(),
                path: dir.canonicalize().map_err(unfit)?.to_string_lossy().into_owned(),
                directory: format!("{:x}-{:x}", root.inode, root.generation),
                state: format!("{:x}", share.identity),
            });
            shares.push(share);
        }
        let election = Election::new(offers.iter().map(|offer| offer.name.clone()));
        Ok(Self {
            registry,
            card: Card::new(host.boot, addresses, offers),
            lease_time: lease_time(config.lease),
            directories: config.volumes.iter().map(|(_, dir)| dir.clone()).collect(),
            state_dir: state_dir.to_owned(),
            _shares: shares,
            shared: Mutex::new(Shared {
                election,
                trouble: None,
                failure: None,
                wanted: 0,
                begun: 0,
                ended: 0,
                left: false,
                etcd_sync: None,
                supervisor: None,
            }),
            changed: Condvar::new(),
        })
    }

    /// Registers the server, and returns when it serves the volumes that had no owner.
    pub fn join(self: &Arc<Self>, host: &Arc<Host>, catalog: &Arc<Catalog>) -> Result<(), Error> {
        self.first_round().map_err(Error::new)?;
        let (etcd_sync, watcher, supervisor) = (self.clone(), self.clone(), self.clone());
        let etcd_sync =
            thread::spawn("dafs-etcd", move || etcd_sync.sync_with_etcd()).map_err(Error::new)?;
        self.shared.lock().etcd_sync = Some(etcd_sync);
        // Nobody joins this thread, because a watch cannot be interrupted.
        thread::spawn("dafs-etcd-watch", move || watcher.watch()).map_err(Error::new)?;
        while self.do_duty(host, catalog) {}
        self.shared.lock().failure.take().map_or(Ok(()), Err)?;
        let (host, catalog) = (host.clone(), catalog.clone());
        let supervisor =
            thread::spawn("dafs-supervisor", move || supervisor.attend(&host, &catalog));
        self.shared.lock().supervisor = Some(supervisor.map_err(Error::new)?);
        Ok(())
    }

    /// From now on the supervisor opens and closes no volume. The server keeps the volumes that it
    /// has.
    pub fn retire(&self) {
        let mut shared = self.shared.lock();
        shared.election.retiring = true;
        let supervisor = shared.supervisor.take();
        drop(shared);
        self.changed.notify_all();
        supervisor.into_iter().for_each(Thread::join);
    }

    /// Ends the lease, so that the standbys take over at once. Every volume must be closed.
    pub fn leave(&self) {
        let mut shared = self.shared.lock();
        shared.left = true;
        let etcd_sync = shared.etcd_sync.take();
        drop(shared);
        self.changed.notify_all();
        etcd_sync.into_iter().for_each(Thread::join);
        let lease = self.shared.lock().election.lease.take();
        if let Some(Err(trouble)) = lease.map(|lease| self.registry.revoke(lease)) {
            tracing::warn!("the standbys must wait for this server's lease to end: {trouble}");
        }
    }
}

/// etcd counts in whole seconds, and notices an end up to half a second late. A takeover and a full
/// grace period then fit into two leases.
fn lease_time(lease: Duration) -> Duration {
    Duration::from_secs(match lease.as_secs() {
        long @ 5.. => long - 1,
        short => short.max(1),
    })
}
