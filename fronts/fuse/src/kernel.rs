//! The kernel's caches, kept within the client's delegations.
//!
//! Whatever the kernel may keep is fetched in three steps: note the inode's epoch, see that the
//! delegation is held, fetch. A recall that arrives after the second step either moves the epoch
//! before the reply is made, or finds the reply's record and invalidates it.
//!
//! An invalidation can wait for a kernel lock whose holder waits for the server, which waits for
//! the recall. So each one that can wait runs on a thread of its own, and [`pages`](crate::pages)
//! and [`names`](crate::names) each have a way to finish without it.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};

use dafs_client::layer::{Delegation, Layer, Node, Recalled, Watcher};

use crate::device::Device;
use crate::inodes::{Inode, Inodes};
use crate::names::Unconfirmed;
use crate::pages::WHOLE;
use crate::removed::Suspects;

/// The most threads that invalidate at once.
const MAX_ERRANDS: usize = 1024;
/// How long a caller may take to make the kernel's inode from a reply.
const INSTANTIATING: Duration = Duration::from_secs(2);
/// The kernel counts a timeout from when it sees the reply, and rounds it up to a clock tick.
const LEASE_MARGIN: Duration = Duration::from_millis(50);

pub struct Kernel {
    pub device: Device,
    pub inodes: Inodes,
    pub unconfirmed: Unconfirmed,
    pub suspects: Suspects,
    /// What the kernel offered when the mount began.
    features: u64,
    errands: AtomicUsize,
    /// The longest that a delegation was seen to last, in milliseconds: nearly the lease.
    lease: AtomicU64,
}

/// The first two steps of a fetch.
#[derive(Clone, Copy)]
pub struct Trust {
    pub epoch: u64,
    pub held: Delegation,
    since: Instant,
}

impl Trust {
    /// For how much longer the kernel may keep the result, even if the mount is frozen.
    pub fn left(&self) -> Duration {
        self.held.lasts.saturating_sub(self.since.elapsed() + LEASE_MARGIN)
    }
}

impl Kernel {
    pub fn new(device: Device, root: Node, features: u64) -> Self {
        let (unconfirmed, suspects, errands, lease) = Default::default();
        Self { device, inodes: Inodes::new(root), unconfirmed, suspects, features, errands, lease }
    }

    pub fn has(&self, feature: u64) -> bool {
        self.features & feature != 0
    }

    pub fn trust(&self, layer: &dyn Layer, inode: &Inode, range: std::ops::Range<u64>) -> Trust {
        let (epoch, since) = (inode.state.lock().epoch, Instant::now());
        let held = layer.delegation(&inode.node, range);
        self.lease.fetch_max(held.lasts.as_millis() as u64, Relaxed);
        Trust { epoch, held, since }
    }

    pub fn lease(&self) -> Duration {
        Duration::from_millis(self.lease.load(Relaxed))
    }

    /// Runs `work` on a new thread, if there can be one more.
    pub fn errand(self: &Arc<Self>, work: impl FnOnce(&Arc<Self>) + Send + 'static) -> bool {
        let kernel = Arc::clone(self);
        let run = move || {
            work(&kernel);
            kernel.errands.fetch_sub(1, Relaxed);
        };
        let started = self.errands.fetch_add(1, Relaxed) < MAX_ERRANDS
            && dafs_os::thread::spawn("dafs-invalidate", run).is_ok();
        if !started {
            self.errands.fetch_sub(1, Relaxed);
        }
        started
    }

    pub fn has_errands(&self) -> bool {
        self.errands.load(Relaxed) > 0
    }

    /// Makes the kernel ask again about an inode, without waiting for anything.
    pub fn distrust(&self, inode: &Inode) {
        let mut state = inode.state.lock();
        state.epoch += 1;
        state.pages.distrust();
        state.lists.invalidate();
        drop(state);
        self.device.invalidate_attributes(inode.id);
    }

    /// Returns when the kernel will not use the attributes that it has, or that are on their way.
    ///
    /// It drops a reply that an invalidation has overtaken, but only if it had the inode by then.
    fn recall_attributes(&self, inode: &Inode) {
        let offered = inode.state.lock().offered.filter(|at| at.elapsed() < INSTANTIATING);
        while !self.device.invalidate_attributes(inode.id)
            && offered.is_some_and(|at| at.elapsed() < INSTANTIATING)
            && self.inodes.get(inode.id).is_ok()
        {
            dafs_os::thread::sleep(Duration::from_micros(200));
        }
    }
}

/// Hears the client's recalls.
pub struct Recalls(pub Arc<Kernel>);

impl Watcher for Recalls {
    fn recalled(&self, node: &Node, what: &Recalled) {
        let kernel = &self.0;
        let Some(inode) = kernel.inodes.find(node) else { return };
        let mut state = inode.state.lock();
        let range = match what {
            Recalled::Attributes => {
                state.lists.invalidate();
                None
            }
            // Only a mapping can write without asking.
            Recalled::Writing(_) if state.pages.writer().is_none() => return,
            Recalled::Data(range) | Recalled::Writing(range) => Some(range.clone()),
            _ => Some(WHOLE),
        };
        state.epoch += u64::from(range.is_some());
        state.recalls += 1;
        drop(state);
        kernel.recall_attributes(&inode);
        match range {
            Some(_) if node.format() == libc::S_IFDIR => kernel.recall_names(&inode),
            Some(range) => kernel.recall_pages(&inode, range),
            None => kernel.suspects.add(inode.id),
        }
        inode.state.lock().recalls -= 1;
        inode.changed.notify_all();
    }

    fn lapsed(&self) {
        let inodes = self.0.inodes.all();
        inodes.iter().for_each(|inode| self.0.distrust(inode));
        let offered = inodes.iter().filter(|inode| {
            inode.state.lock().offered.is_some_and(|at| at.elapsed() < INSTANTIATING)
        });
        offered.for_each(|inode| self.0.recall_attributes(inode));
        // Dirty pages cannot leave until the client has reconnected, so this does not wait.
        self.0.errand(move |kernel| {
            for inode in &inodes {
                kernel.await_purge(inode, Some(Duration::from_millis(100)));
            }
            inodes.iter().for_each(|inode| kernel.recall_names(inode));
        });
    }
}
