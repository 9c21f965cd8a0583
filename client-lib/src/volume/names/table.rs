//! The nodes that the session refers to. It is bounded: unused ones are given back.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use dafs_coherence::client::Event;
use dafs_proto::limits::MAX_BATCH;
use dafs_proto::{Entry, NodeId, Notice};
use rustc_hash::FxHashMap;

use crate::types::options::{MAX_FILES, Options};
use crate::volume::Volume;
use crate::volume::node::inode::{Inode, State};

/// Without `max-files=`: nodes that any client may keep, and one more for each so many bytes of its cache.
const BASE_LIMIT: usize = 1 << 17;
const BYTES_PER_EXTRA_NODE: usize = 64 << 10;
/// Names that lead nowhere are swept after this many new ones.
const MAX_NEGATIVES: usize = 1 << 16;

pub(in crate::volume) struct Table {
    files: FxHashMap<NodeId, u64>,
    /// By the client's number, so oldest first.
    inodes: BTreeMap<u64, Arc<Inode>>,
    /// Where the next sweep goes on.
    hand: u64,
    next_file: u64,
    limit: usize,
    block: usize,
    /// Removed nodes that nobody here has open, to give back once they are clean.
    pub retired: VecDeque<Arc<Inode>>,
}

impl Table {
    pub fn new(cache_size: usize, options: &Options) -> Self {
        let usual = (BASE_LIMIT + cache_size / BYTES_PER_EXTRA_NODE).min(MAX_FILES);
        let (limit, block) = (options.max_files.unwrap_or(usual), options.block);
        let (files, inodes, retired) = Default::default();
        Self { files, inodes, hand: 0, next_file: 1, limit, block, retired }
    }

    /// The entry's inode, which may be new.
    pub fn intern(&mut self, entry: &Entry) -> Arc<Inode> {
        if let Some(inode) = self.get(entry.node) {
            return inode;
        }
        let inode = Inode::new(entry, self.next_file, self.block);
        self.next_file += 1;
        self.files.insert(inode.id, inode.file);
        self.inodes.insert(inode.file, Arc::clone(&inode));
        inode
    }

    pub fn get(&self, id: NodeId) -> Option<Arc<Inode>> {
        self.by_file(*self.files.get(&id)?)
    }

    pub fn by_file(&self, file: u64) -> Option<Arc<Inode>> {
        self.inodes.get(&file).cloned()
    }

    pub fn all(&self) -> Vec<Arc<Inode>> {
        self.inodes.values().cloned().collect()
    }

    pub fn len(&self) -> usize {
        self.inodes.len()
    }

    pub fn remove(&mut self, inode: &Inode) {
        if self.inodes.remove(&inode.file).is_some() {
            self.files.remove(&inode.id);
        }
    }

    /// Takes out up to a batch of nodes that nothing refers to and that were not used lately. Those
    /// that must be committed first go to `unsynced`.
    fn sweep(&mut self, unsynced: &mut Vec<Arc<Inode>>) -> Vec<Inode> {
        let mut swept = Vec::new();
        for _ in 0..4 * MAX_BATCH {
            let next = self.inodes.range(self.hand..).next();
            let Some((&file, inode)) = next.or_else(|| self.inodes.first_key_value()) else {
                break;
            };
            self.hand = file + 1;
            let is_idle = Arc::strong_count(inode) == 1
                && !inode.used.swap(false, Relaxed)
                && inode.state.try_write().is_some_and(|state| {
                    unsynced.extend(state.is_unsynced().then(|| Arc::clone(inode)));
                    can_go(&state)
                });
            // A cached name may bring it back to life until the last moment.
            match is_idle.then(|| self.inodes.remove(&file)).flatten().map(Arc::try_unwrap) {
                Some(Ok(inode)) => {
                    self.files.remove(&inode.id);
                    swept.push(inode);
                }
                Some(Err(inode)) => drop(self.inodes.insert(file, inode)),
                None => {}
            }
            if swept.len() == MAX_BATCH {
                break;
            }
        }
        swept
    }
}

fn can_go(state: &State) -> bool {
    !state.is_dirty()
        && !state.is_unsynced()
        && !state.rare().has_priority
        && !state.rare().losses.has_unreported()
}

impl Volume {
    /// Brings the table back within its limits. Whoever adds to it calls this afterwards.
    pub(in crate::volume) fn trim(&self) {
        let mut table = self.table.lock();
        let mut unsynced = Vec::new();
        let swept = if table.len() > table.limit { table.sweep(&mut unsynced) } else { Vec::new() };
        let mut forgotten = Vec::new();
        drop(table);
        unsynced
            .iter()
            .for_each(|inode| drop(self.start_flush(inode, crate::volume::data::flush::Why::Sync)));
        for inode in swept {
            let mut state = inode.state.write();
            forgotten.push((inode.id, state.serial()));
            self.apply(&inode, &mut state, Event::Forgotten);
            let place = state.place.take();
            drop(state);
            if let Some((dir, name)) = place {
                dir.state.write().names.iter_mut().for_each(|names| names.forget_if_dead(&name));
            }
        }
        if !forgotten.is_empty() {
            // A hard link's other names are left behind, for the sweep below.
            self.negatives.fetch_add(forgotten.len() / 8, Relaxed);
            self.provider.notify(Notice::Forget(forgotten));
        }
        if self.negatives.load(Relaxed) > MAX_NEGATIVES {
            self.negatives.store(0, Relaxed);
            let inodes = self.table.lock().all();
            for dir in inodes.iter().filter(|inode| inode.format == libc::S_IFDIR) {
                dir.state.write().names.iter_mut().for_each(|names| names.prune());
            }
        }
    }

    /// Gives back the removed nodes that are closed, so that the server frees their space.
    pub(in crate::volume) fn forget_retired(&self) {
        let retired = std::mem::take(&mut self.table.lock().retired);
        for inode in retired {
            let mut state = inode.state.write();
            if state.is_gone() || inode.opens.lock().any() {
                continue;
            }
            if state.is_dirty() || state.is_writing_back() {
                drop(state);
                // Another client may have it open. The end of the flush retires it again.
                self.start_flush(&inode, crate::volume::data::flush::Why::Age);
                continue;
            }
            self.apply(&inode, &mut state, Event::Forgotten);
            self.provider.notify(Notice::Forget(vec![(inode.id, state.serial())]));
        }
    }

    /// Empties the table after a disconnect.
    pub(in crate::volume) fn release_all(&self) {
        let inodes = self.table.lock().all();
        for inode in inodes {
            let mut state = inode.state.write();
            self.apply(&inode, &mut state, Event::Forgotten);
            // Renames can leave two directories as each other's last place.
            state.place = None;
        }
        self.table.lock().retired.clear();
        self.provider.drop_bounces();
    }
}
