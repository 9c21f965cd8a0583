//! Notices changes that are made directly in the export, and recalls what they make stale.
//!
//! A directory's watch covers its names and the files in it. A file with several links, or with no
//! watched directory, gets its own. What has no watch is not delegated.
//!
//! The storage's watcher does not say who made a change, so `queue` tells the server's own apart.
//!
//! Lock order: `acting`, then `queue`. Nothing is locked under `queue` but a node's own fields.

mod closes;
mod outside;
mod queue;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

use dafs_os::sync::Mutex;
use dafs_proto::Rights;
use rustix::io::Errno;

use crate::export::{Export, Node};
use crate::storage::Storage;
pub(crate) use closes::CloseCount;
use closes::Writer;
pub(crate) use queue::Own;
use queue::Queue;

/// One volume's watches.
pub(crate) struct Watch {
    queue: Mutex<Queue>,
    /// Held while outside changes are acted on. It holds the earliest time for the next round of
    /// that.
    acting: Mutex<Duration>,
    warned: AtomicBool,
}

/// What a node knows of its watch.
#[derive(Default)]
pub(crate) struct Watched {
    own: AtomicBool,
    /// Whether the node or its directory had a watch at the last call of [`Watch::cover`].
    covered: AtomicBool,
    writer: Mutex<Writer>,
}

impl Watched {
    pub fn is_covered(&self) -> bool {
        self.covered.load(SeqCst)
    }
}

impl Watch {
    pub fn new(storage: &dyn Storage) -> Self {
        let queue = Mutex::new(Queue::new(storage.watcher()));
        Self { queue, acting: Mutex::default(), warned: false.into() }
    }

    /// Sees to it that every later change of `node` is noticed, if that can be done. Call it before
    /// looking at what will be delegated. `links` is the node's count of them, if it is known.
    pub fn cover(&self, export: &Export, node: &Arc<Node>, links: Option<u32>) {
        let watched = &node.watched;
        let by_directory = || {
            let dir = node.names().pop().map(|(dir, _)| dir);
            dir.is_some_and(|dir| self.watch(export, &dir))
        };
        let covered = watched.own.load(SeqCst)
            || !export.storage.has_outside_writers()
            || !node.is_dir() && links.is_none_or(|links| links <= 1) && by_directory()
            || self.watch(export, node);
        watched.covered.store(covered, SeqCst);
    }

    /// Runs a change of the server's own, so that it is not taken for an outside one.
    pub fn own<T, E>(
        &self,
        nodes: &[&Arc<Node>],
        kind: Own,
        change: impl FnOnce() -> Result<T, E>,
    ) -> Result<T, E> {
        if nodes.is_empty() {
            return change();
        }
        let ticket = self.queue.lock().begin(nodes, kind);
        let result = change();
        self.queue.lock().end(ticket, result.is_ok());
        result
    }

    /// Runs a change of the server's own that gives `node` a name, or takes one.
    pub fn own_link<T, E>(
        &self,
        node: Option<&Arc<Node>>,
        change: impl FnOnce() -> Result<T, E>,
    ) -> Result<T, E> {
        let watched = node.filter(|node| !node.is_dir() && node.watched.own.load(SeqCst));
        self.own(watched.as_slice(), Own::Links, change)
    }

    /// How many watches there are, and how many outside changes and overflows there were.
    pub fn counts(&self) -> (usize, u64, u64) {
        self.queue.lock().counts()
    }

    fn watch(&self, export: &Export, node: &Arc<Node>) -> bool {
        if node.watched.own.load(SeqCst) {
            return true;
        }
        let file = export.descriptor(node, Rights::NONE);
        let added = file.and_then(|file| self.queue.lock().add(&file, node));
        match added {
            // What was seen before the watch began must be looked at again.
            Ok(()) => export.advance_epoch(),
            Err(Errno::STALE | Errno::ACCESS | Errno::NOENT | Errno::LOOP) => {}
            Err(_) if self.warned.swap(true, SeqCst) => {}
            Err(error) => tracing::warn!(
                "cannot watch all of the export ({error}), so clients will not cache all of it; raise \
                 fs.inotify.max_user_watches and fs.inotify.max_user_instances with sysctl"
            ),
        }
        added.is_ok()
    }
}
