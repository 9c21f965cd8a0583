//! The list of files with delayed writes.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize};
use std::time::Duration;

use dafs_os::sync::Mutex;

use super::inode::{Inode, State};

/// The files with delayed writes, and the thresholds of the thesis in bytes.
pub(in crate::volume) struct Dirty {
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

    pub fn list(&self, inode: &Arc<Inode>, state: &mut State, since: Duration) {
        let mut files = self.files.lock();
        if let Some(before) = state.dirty_since.replace(since) {
            files.remove(&(before, inode.file));
        }
        files.insert((since, inode.file), Arc::clone(inode));
    }

    /// Takes a file that has become clean off the list.
    pub fn unlist(&self, inode: &Inode, state: &mut State) {
        if state.rare().stuck.is_some() {
            state.rare_mut().stuck = None;
        }
        // Dropped after the list is unlocked.
        let _listed =
            state.dirty_since.take().and_then(|it| self.files.lock().remove(&(it, inode.file)));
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
