//! Waiting for delayed writes to be committed.

use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use rustc_hash::FxHashSet;

use super::flush::{Round, Why};
use crate::volume::Volume;
use crate::volume::node::inode::Inode;
use crate::{Error, Result};

/// Files that a flush of everything works on at once.
const FILES_AT_ONCE: usize = 64;

impl Volume {
    /// Runs one round, after any that is under way, and says whether it did all that was dirty.
    pub(in crate::volume) fn flush_once(&self, inode: &Arc<Inode>, why: Why) -> Result<bool> {
        let Some(round) = self.start_flush(inode, why) else {
            self.provider.wait_until(None, || !inode.state.read().is_write_back_blocked());
            return Ok(!matches!(why, Why::Sync) && !inode.state.read().is_dirty());
        };
        self.await_round(&round)
    }

    fn await_round(&self, round: &Round) -> Result<bool> {
        let mut result = None;
        self.provider.wait_until(None, || {
            result = round.result();
            result.is_some()
        });
        let is_done = result.unwrap_or(Ok(false))? && round.is_whole;
        if !is_done {
            // Orphans wait until the file's recalls are answered.
            let is_free = || !round.inode.state.read().has_recalls();
            self.provider.wait_until(Some(Duration::from_millis(10)), is_free);
        }
        Ok(is_done)
    }

    /// Commits the writes that were made before the call.
    #[inline]
    pub(in crate::volume) fn flush_file(&self, inode: &Arc<Inode>) -> Result<()> {
        while inode.state.read().is_dirty() && !self.flush_once(inode, Why::Age)? {}
        Ok(())
    }

    pub(in crate::volume) fn sync_file(&self, inode: &Arc<Inode>) -> Result<()> {
        while !self.flush_once(inode, Why::Sync)? {}
        Ok(())
    }

    /// Flushes every file, and gives the first failure or loss that nobody has been told of.
    pub(in crate::volume) fn flush_all(&self) -> Result<()> {
        let mut files = self.dirty.oldest(Duration::MAX, usize::MAX);
        // The application cannot tell which of its writes went past the cache.
        let inodes = self.table.lock().all();
        // Not by asking what is dirty: another thread may have written since the list was made.
        let listed = FxHashSet::from_iter(files.iter().map(|inode| inode.file));
        files.extend(
            inodes
                .into_iter()
                .filter(|it| !listed.contains(&it.file) && it.state.read().is_unsynced()),
        );
        let mut result = self.sync_files(&files);
        if result.as_ref().is_err_and(|error| error.errno() == libc::ETIMEDOUT) {
            return result;
        }
        let inodes = self.table.lock().all();
        let troubled = inodes.into_iter().chain(self.recovery.lock().take_lost());
        for inode in troubled.filter(|inode| inode.troubled.load(SeqCst)) {
            let mut state = inode.state.write();
            if state.rare().losses.has_unreported() {
                result = result.and(state.rare_mut().losses.report().map_or(Ok(()), Err));
            }
        }
        result
    }

    /// Commits the delayed writes. What fails stays dirty, and a later call reports it. It does not
    /// wait for a server that is away, since the fork may be the one that starts it.
    pub(crate) fn flush_for_fork(&self) {
        let files = self.dirty.oldest(Duration::MAX, usize::MAX);
        if files.is_empty() {
            return;
        }
        let outcome = Arc::new(OnceLock::new());
        let flushed = Arc::clone(&outcome);
        if self.provider.is_up() {
            self.run_in_background(move |volume| {
                flushed.get_or_init(|| volume.sync_files(&files));
                volume.provider.signal();
            });
        }
        self.provider.wait_until(None, || outcome.get().is_some() || !self.provider.is_up());
        let why = match outcome.get() {
            Some(Ok(())) => return,
            Some(Err(error)) => error.to_string(),
            None => "the server is away".to_owned(),
        };
        crate::disk::tell(&format!("delayed writes stay with the parent of a fork: {why}"));
    }

    /// Gives the first failure, unless the server cannot be reached.
    fn sync_files(&self, files: &[Arc<Inode>]) -> Result<()> {
        let mut result = Ok(());
        for files in files.chunks(FILES_AT_ONCE) {
            let rounds: Vec<_> = files.iter().map(|it| self.start_flush(it, Why::Sync)).collect();
            for (inode, round) in files.iter().zip(rounds) {
                let is_done = round.map_or(Ok(false), |round| self.await_round(&round));
                let flushed =
                    is_done.and_then(|it| if it { Ok(()) } else { self.sync_file(inode) });
                // Each further file would wait as long.
                if flushed.as_ref().is_err_and(|error| error.errno() == libc::ETIMEDOUT) {
                    return flushed.map_err(|error| self.not_written(inode, &error));
                }
                result = result.and(flushed.map_err(|error| self.not_written(inode, &error)));
            }
        }
        result
    }

    fn not_written(&self, inode: &Inode, error: &Error) -> Error {
        let name = inode.state.read().name();
        Error::new(error.errno(), format!("cannot write back \"{name}\": {error}"))
    }
}
