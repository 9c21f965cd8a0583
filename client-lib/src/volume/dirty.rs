//! The list of files with delayed writes.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize};
use std::time::Duration;

use dafs_os::clock;
use dafs_os::sync::Mutex;
use dafs_proto::Range;

use super::Volume;
use super::inode::{Inode, State};

/// The files with delayed writes, and the thresholds of the thesis in bytes.
pub(super) struct Dirty {
    files: Mutex<BTreeMap<(Duration, u64), Arc<Inode>>>,
    /// Writers wait above this.
    pub high: usize,
    /// The flusher starts above this.
    pub start: usize,
    /// The flusher stops below this.
    pub low: usize,
    /// Bytes that are being written back.
    pub travelling: AtomicUsize,
    /// Rounds of write-back that have ended, and those among them that failed.
    pub rounds: AtomicU64,
    pub failures: AtomicU64,
}

impl Dirty {
    pub fn new(cache: usize, block: usize) -> Self {
        let high = (cache / 4 + 20 * block).min(cache - cache / 4);
        let (files, travelling, rounds, failures) = Default::default();
        Self { files, high, start: high / 4 * 3, low: high / 2, travelling, rounds, failures }
    }

    pub fn note(&self, inode: &Arc<Inode>, state: &mut State) {
        if state.dirty_since.is_none() {
            self.list(inode, state, clock::coarse());
        }
    }

    pub fn list(&self, inode: &Arc<Inode>, state: &mut State, since: Duration) {
        let mut files = self.files.lock();
        if let Some(before) = state.dirty_since.replace(since) {
            files.remove(&(before, inode.file));
        }
        files.insert((since, inode.file), Arc::clone(inode));
    }

    /// Takes the file off the list if it is clean.
    fn unlist(&self, inode: &Inode, state: &mut State) {
        if let (false, Some(since)) = (state.is_dirty(), state.dirty_since) {
            (state.dirty_since, state.written) = (None, None);
            if state.rare().stuck.is_some() {
                state.rare_mut().stuck = None;
            }
            // Dropped after the list is unlocked.
            let _listed = self.files.lock().remove(&(since, inode.file));
        }
    }

    pub fn any(&self) -> bool {
        !self.files.lock().is_empty()
    }

    /// Up to `most` of the files that have been dirty since `before`, oldest first.
    pub fn oldest(&self, before: Duration, most: usize) -> Vec<Arc<Inode>> {
        let files = self.files.lock();
        files.range(..=(before, u64::MAX)).take(most).map(|(_, inode)| Arc::clone(inode)).collect()
    }
}

impl Volume {
    /// Follows whatever may have left the file without delayed writes.
    pub(super) fn unlist_if_clean(&self, inode: &Inode, state: &mut State) {
        self.dirty.unlist(inode, state);
        if !state.is_dirty() && std::mem::take(&mut state.disowning) {
            self.drop_clean(inode, state, Range::ALL);
            state.disown_ranges();
            state.changing -= 1;
        }
    }
}
