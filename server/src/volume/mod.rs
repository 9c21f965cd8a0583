//! A volume that this server is serving.
//!
//! Lock order: a volume's core, then a node's referrers, then the pool or a connection.

mod core;
mod grace;
mod jobs;
mod questions;
mod session;
mod stop;
mod timer;

use std::io;
use std::ops::{Deref, DerefMut};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

use dafs_os::sync::{Condvar, Mutex, MutexGuard};
use dafs_os::thread::{self, Thread};
use dafs_proto::ServerMessage;

pub(crate) use self::core::{Core, Phase};
use crate::export::Export;
use crate::host::Host;
use crate::state::{Earlier, Store};
use crate::watch::Watch;

pub(crate) struct Volume {
    pub name: String,
    pub export: Export,
    pub store: Store,
    pub host: Arc<Host>,
    pub lease: Duration,
    /// Changes when writes that were not committed may be lost.
    pub boot: u64,
    pub watch: Watch,
    /// Held, ahead of the core, while the strong locks are stored and then changed.
    pub storing: Mutex<()>,
    core: Mutex<Core>,
    /// Whether the phase is `Serving`, without the lock.
    serving: AtomicBool,
    /// Wakes the timer for a deadline that is earlier than all that it knows.
    alarm: Condvar,
    timer: Mutex<Option<Thread>>,
}

/// The locked core. Unlocking sends the recalls and wakes the requests that have become due.
pub(crate) struct Locked<'a> {
    pub volume: &'a Arc<Volume>,
    guard: Option<MutexGuard<'a, Core>>,
}

impl Volume {
    /// Starts with a grace period if the last server left clients behind.
    pub fn start(
        name: &str,
        export: Export,
        (store, earlier): (Store, Earlier),
        host: &Arc<Host>,
    ) -> io::Result<Arc<Self>> {
        let phase = grace::first_phase(name, earlier);
        let locks = crate::locks::load(&store)?;
        let volume = Arc::new(Self {
            name: name.to_owned(),
            serving: AtomicBool::new(matches!(phase, Phase::Serving)),
            core: Mutex::new(Core::new(export.root.id, host.lease, phase)),
            boot: store.enter_boot(host.boot)?,
            export,
            store,
            host: host.clone(),
            lease: host.lease,
            watch: Watch::new(),
            storing: Mutex::new(()),
            alarm: Condvar::new(),
            timer: Mutex::new(None),
        });
        volume.lock().locks = locks;
        volume.lock().fail_absent_lock_holders();
        let timed = volume.clone();
        *volume.timer.lock() = Some(thread::spawn("dafs-leases", move || timed.keep_time())?);
        Ok(volume)
    }

    pub fn lock(self: &Arc<Self>) -> Locked<'_> {
        Locked { volume: self, guard: Some(self.core.lock()) }
    }

    /// Whether the server is still the volume's owner. If not, it must neither write nor answer.
    #[inline]
    pub fn in_office(&self) -> bool {
        self.store.tenure.holds()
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
        self.settle();
        // Closing a removed file frees its blocks, which must not hold up the volume.
        let _released = std::mem::take(&mut self.released);
        self.guard = None;
    }
}
