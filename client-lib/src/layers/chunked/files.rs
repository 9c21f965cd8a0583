//! The files that a layer knows: those in use, and a bounded number of others.

use std::sync::{Arc, Weak};

use dafs_layers::chunked::Codec;
use dafs_os::sync::Mutex;
use quick_cache::Weighter;
use quick_cache::sync::Cache;
use rustc_hash::FxHashMap;

use super::contents::Contents;
use crate::layer::Node;

/// The memory for the sizes and indexes of files that are not open.
const IDLE_BYTES: u64 = 32 << 20;
/// Few, so that the cache has few shards, and each has room for the index of a large file.
const IDLE_FILES: usize = 128;

pub(super) struct Files {
    codec: Arc<Codec>,
    is_ordered: bool,
    /// A file never has two entries, since its lock is what keeps this client's threads apart.
    all: Mutex<FxHashMap<u64, Weak<Contents>>>,
    idle: Cache<u64, (Arc<Contents>, u64), AsWeighed>,
}

#[derive(Clone)]
struct AsWeighed;

impl<T> Weighter<u64, (T, u64)> for AsWeighed {
    fn weight(&self, _: &u64, (_, weight): &(T, u64)) -> u64 {
        *weight
    }
}

impl Files {
    pub fn new(codec: Codec, is_ordered: bool) -> Self {
        let idle = Cache::with_weighter(IDLE_FILES, IDLE_BYTES, AsWeighed);
        Self { codec: Arc::new(codec), is_ordered, all: Mutex::default(), idle }
    }

    pub fn of(&self, node: &Node) -> Arc<Contents> {
        let mut all = self.all.lock();
        if let Some(contents) = all.get(&node.id()).and_then(Weak::upgrade) {
            return contents;
        }
        if all.len() == all.capacity() {
            all.retain(|_, contents| contents.strong_count() > 0);
            let room = all.len();
            all.reserve(room);
        }
        let contents = Arc::new(Contents::new(Arc::clone(&self.codec), self.is_ordered));
        all.insert(node.id(), Arc::downgrade(&contents));
        contents
    }

    /// Remembers a file beyond its use.
    pub fn keep(&self, node: &Node, contents: &Arc<Contents>) {
        self.idle.insert(node.id(), (Arc::clone(contents), contents.weight()));
    }

    pub fn all(&self) -> Vec<Arc<Contents>> {
        self.all.lock().values().filter_map(Weak::upgrade).collect()
    }
}
