//! The bounded cache of open descriptors, which all exports of a server share.

use std::collections::VecDeque;
use std::ops::Deref;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Weak};

use dafs_os::sync::Mutex;
use dafs_proto::Rights;
use rustc_hash::FxHashSet;
use rustix::io::{Errno, Result};
use rustix::process::{Resource, getrlimit};

use super::Node;
use crate::storage::File;
use crate::watch::CloseCount;

/// The most descriptors that are cached, however many the process may have.
const MAX_CACHED: usize = 16 << 10;

/// An open file of a node. It stays open while anyone uses it, even after the cache has evicted it.
pub(crate) struct Descriptor {
    /// Fields are dropped in order, so this and `_closed` enclose the close of `file`.
    _closing: Option<CloseCount>,
    file: File,
    _closed: Option<CloseCount>,
    /// With `NONE`, it serves only for attributes, and for the names in a directory.
    pub access: Rights,
    /// None for a root, which is never closed.
    counted: Option<Counted>,
}

impl Descriptor {
    pub(super) fn permanent(file: File) -> Arc<Self> {
        Arc::new(Self { _closing: None, file, _closed: None, access: Rights::NONE, counted: None })
    }

    pub(super) fn is_root(&self) -> bool {
        self.counted.is_none()
    }
}

impl Deref for Descriptor {
    type Target = File;

    fn deref(&self) -> &File {
        &self.file
    }
}

/// Adds one to a shared count until it is dropped.
pub(super) struct Counted(Arc<AtomicUsize>);

/// One of the descriptors that may not be evicted.
pub(super) type Pin = Counted;

impl Counted {
    fn new(count: &Arc<AtomicUsize>) -> Self {
        count.fetch_add(1, Relaxed);
        Self(count.clone())
    }
}

impl Drop for Counted {
    fn drop(&mut self) {
        self.0.fetch_sub(1, Relaxed);
    }
}

/// A quarter of the process's descriptors is for the cache and up to a half for removed files that
/// are still open. The rest is left to connections.
pub(crate) struct Descriptors {
    capacity: usize,
    pub max_pinned: usize,
    open: Arc<AtomicUsize>,
    pinned: Arc<AtomicUsize>,
    /// The nodes that were given a descriptor, for eviction by second chance.
    queue: Mutex<VecDeque<Weak<Node>>>,
}

impl Descriptors {
    pub fn within_process_limit() -> Self {
        let limit = getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX);
        let limit = usize::try_from(limit).unwrap_or(usize::MAX);
        Self {
            capacity: (limit / 4).clamp(4, MAX_CACHED),
            max_pinned: limit / 2,
            open: Arc::default(),
            pinned: Arc::default(),
            queue: Mutex::default(),
        }
    }

    pub fn pinned(&self) -> usize {
        self.pinned.load(Relaxed)
    }

    /// Makes `file` the node's descriptor, unless the one that it has is at least as good.
    pub(super) fn keep(&self, node: &Arc<Node>, file: File, access: Rights) -> Arc<Descriptor> {
        let (_closing, _closed) =
            access.contains(Rights::WRITE).then(|| node.watched.count_close()).unzip();
        let counted = Some(Counted::new(&self.open));
        let new = Arc::new(Descriptor { _closing, file, _closed, access, counted });
        let mut place = node.place.lock();
        match &place.descriptor {
            Some(old) if old.access.contains(access) => return old.clone(),
            Some(old) if old.is_root() => return new,
            _ => {}
        }
        let old = place.descriptor.replace(new.clone());
        drop(place);
        if old.is_none() {
            self.admit(node);
        }
        new
    }

    /// Keeps `descriptor`, or a better one, open for as long as the node lives.
    pub fn pin(&self, node: &Node, descriptor: Arc<Descriptor>) {
        let mut place = node.place.lock();
        place.descriptor.get_or_insert(descriptor);
        place.pin.get_or_insert_with(|| Counted::new(&self.pinned));
    }

    /// Runs `open`, and again with an empty cache if connections have taken the descriptors.
    pub(super) fn with_room<T>(&self, open: impl Fn() -> Result<T>) -> Result<T> {
        match open() {
            Err(Errno::MFILE | Errno::NFILE) => {
                self.clear();
                open()
            }
            result => result,
        }
    }

    /// Closes every cached descriptor whose file can be opened again.
    pub fn clear(&self) {
        let nodes = std::mem::take(&mut *self.queue.lock());
        nodes.iter().filter_map(Weak::upgrade).for_each(|node| node.close());
    }

    fn admit(&self, node: &Arc<Node>) {
        let mut queue = self.queue.lock();
        if queue.len() >= 2 * self.capacity {
            let mut listed = FxHashSet::default();
            let is_cached = |node: Arc<Node>| {
                let place = node.place.lock();
                place.descriptor.is_some() && place.pin.is_none()
            };
            queue.retain(|node| {
                node.upgrade().is_some_and(is_cached) && listed.insert(node.as_ptr())
            });
        }
        queue.push_back(Arc::downgrade(node));
        let mut chances = queue.len();
        while self.open.load(Relaxed) > self.capacity + self.pinned() {
            let Some(oldest) = queue.pop_front() else { break };
            let Some(node) = oldest.upgrade() else { continue };
            if chances > 0 && std::mem::take(&mut node.place.lock().used) {
                chances -= 1;
                queue.push_back(oldest);
            } else {
                node.close();
            }
        }
    }
}
