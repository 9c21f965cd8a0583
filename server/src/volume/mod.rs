//! A volume that this server is serving.
//!
//! Lock order: `storing`, a node's `syncing`, `recording`, the core, a link's reader or a node's
//! referrers, and last the pool or a connection. Nothing waits for a disk or a peer under the core.

mod core;
mod eviction;
mod grace;
mod jobs;
mod paths;
mod questions;
mod records;
mod removed_files;
mod session;
mod stop;
mod timer;
mod waiting;

use std::io;
use std::ops::{Deref, DerefMut};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use dafs_os::sync::{Condvar, Mutex, MutexGuard};
use dafs_os::thread::{self, Thread};
use dafs_proto::ServerMessage;

pub(crate) use self::core::{Core, Phase};
use self::records::{Marked, Records};
use self::removed_files::RemovedFiles;
pub(crate) use self::timer::PERIOD;
use crate::export::{Export, Inherited};
use crate::host::Host;
use crate::locks::LockTable;
use crate::state::{Earlier, Store};
use crate::watch::Watch;
use crate::write_times::WriteTimes;

pub(crate) struct Volume {
    pub name: String,
    pub export: Export,
    pub store: Store,
    pub host: Arc<Host>,
    pub lease: Duration,
    /// When the volume was opened, in nanoseconds since the epoch. Its counters and session numbers
    /// start anew each time.
    pub instance: u128,
    pub write_times: WriteTimes,
    /// Counts the syncs in the export that have failed.
    failed_syncs: AtomicU64,
    /// Held while the records of clients are written.
    recording: Mutex<Marked>,
    pub watch: Watch,
    /// Held, ahead of the core, while the strong locks are stored and then changed.
    pub storing: Mutex<()>,
    core: Mutex<Core>,
    /// Whether the phase is `Serving`, without the lock.
    serving: AtomicBool,
    /// Wakes the timer for a deadline that is earlier than all that it knows.
    alarm: Condvar,
    /// Wakes the thread that looks for outside changes, for a new session or the end.
    watch_alarm: Condvar,
    threads: Mutex<Vec<Thread>>,
}

/// The locked core. Unlocking sends the recalls and wakes the requests that have become due.
pub(crate) struct Locked<'a> {
    pub volume: &'a Arc<Volume>,
    guard: Option<MutexGuard<'a, Core>>,
}

/// A volume that needs its disks no more in order to start. The grace period runs from the start,
/// so a stalled disk uses up none of it.
pub(crate) struct Loaded {
    export: Export,
    store: Store,
    earlier: Earlier,
    records: (Records, Marked),
    locks: LockTable,
    inherited: Vec<Inherited>,
    boot: u64,
}

impl Loaded {
    pub fn new(
        export: Export,
        (store, mut earlier): (Store, Earlier),
        host: &Host,
    ) -> io::Result<Self> {
        let records = Records::inherit(&export, &mut earlier);
        let locks = crate::locks::load(&store)?;
        let boot = store.enter_boot(host.boot)?;
        let inherited = export.inherit_hidden_links(&store);
        Ok(Self { export, store, earlier, records, locks, inherited, boot })
    }
}

impl Volume {
    /// Starts with a grace period if the last server left clients behind.
    pub fn start(name: &str, loaded: Loaded, host: &Arc<Host>) -> io::Result<Arc<Self>> {
        let Loaded { export, store, earlier, records: (records, marked), locks, inherited, boot } =
            loaded;
        let phase = grace::first_phase(name, earlier);
        let volume = Arc::new(Self {
            name: name.to_owned(),
            serving: AtomicBool::new(matches!(phase, Phase::Serving)),
            core: Mutex::new(Core::new(export.root.id, host.lease, phase, records, boot)),
            write_times: WriteTimes::default(),
            failed_syncs: AtomicU64::new(0),
            recording: Mutex::new(marked),
            export,
            store,
            host: host.clone(),
            lease: host.lease,
            instance: dafs_os::clock::wall().as_nanos(),
            watch: Watch::new(&*host.storage),
            storing: Mutex::new(()),
            alarm: Condvar::new(),
            watch_alarm: Condvar::new(),
            threads: Mutex::default(),
        });
        let removed_files = RemovedFiles::inherit(inherited, host.lease);
        volume.lock().removed_files = removed_files;
        volume.lock().locks = locks;
        volume.lock().fail_absent_lock_holders();
        let (timed, watched) = (volume.clone(), volume.clone());
        let timer = thread::spawn("dafs-leases", move || timed.keep_time())?;
        volume.threads.lock().push(timer);
        if host.storage.has_outside_writers() {
            let watcher = thread::spawn("dafs-watch", move || watched.watch_export());
            let watcher = watcher.inspect_err(|_| volume.close())?;
            volume.threads.lock().push(watcher);
        }
        Ok(volume)
    }

    pub fn lock(self: &Arc<Self>) -> Locked<'_> {
        Locked { volume: self, guard: Some(self.core.lock()) }
    }

    /// Whether the server is still the volume's owner. If not, it must neither write nor answer.
    #[inline]
    pub fn is_owner(&self) -> bool {
        self.store.ownership.holds()
    }

    /// Tells the clients of a change among the standbys.
    pub fn announce(self: &Arc<Self>, standbys: Vec<String>) {
        let mut core = self.lock();
        if core.standbys != standbys {
            let links = core.sessions.values().filter_map(|session| session.link.as_ref());
            links.for_each(|link| link.send(&ServerMessage::Standbys(standbys.clone())));
            core.standbys = standbys;
        }
    }

    pub fn failed_syncs(&self) -> u64 {
        self.failed_syncs.load(SeqCst)
    }

    /// Counts a failed sync, and gives its number. Which clients lost writes by it is known only
    /// to this server, so the next one must tell them all that they may have.
    pub fn count_failed_sync(self: &Arc<Self>) -> u64 {
        let mut core = self.lock();
        (core.boot, core.records.is_boot_unwritten) = (dafs_os::random(), true);
        let number = self.failed_syncs.fetch_add(1, SeqCst) + 1;
        drop(core);
        // A failure is logged, and the timer has it tried again.
        let _ = self.write_records();
        number
    }

    pub fn is_serving(&self) -> bool {
        self.serving.load(SeqCst)
    }
}

impl Locked<'_> {
    fn set_phase(&mut self, phase: Phase) -> Phase {
        self.volume.serving.store(matches!(phase, Phase::Serving), SeqCst);
        std::mem::replace(&mut self.phase, phase)
    }
}

impl Deref for Locked<'_> {
    type Target = Core;

    fn deref(&self) -> &Core {
        self.guard.as_ref().expect("it is held until the drop")
    }
}

impl DerefMut for Locked<'_> {
    fn deref_mut(&mut self) -> &mut Core {
        self.guard.as_mut().expect("it is held until the drop")
    }
}

impl Drop for Locked<'_> {
    fn drop(&mut self) {
        self.act_on_events();
        self.schedule_records();
        self.schedule_link_removal();
        let hung_up = std::mem::take(&mut self.hung_up);
        // Closing a removed file frees its blocks, which must not hold up the volume.
        let _released = std::mem::take(&mut self.released);
        self.guard = None;
        for link in hung_up {
            let connection = link.connection.clone();
            // The pool may be waiting for a disk.
            if thread::spawn("dafs-close", move || connection.close()).is_err() {
                link.connection.close();
            }
        }
    }
}
