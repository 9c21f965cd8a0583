//! The flusher's thread: it keeps dirty data within its bounds of size and age, and gives back
//! what is no longer used.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

use dafs_os::clock;
use dafs_os::sync::{Condvar, Mutex};

use super::flush::Why;
use crate::Result;
use crate::volume::{Pool, Volume};

/// Dirty data starts for the server at this age, give or take a tick.
const MAX_AGE: Duration = Duration::from_secs(5);
const TICK: Duration = Duration::from_millis(500);
/// Elastic registrations end after this long unused.
const IDLE: Duration = Duration::from_secs(2);
/// Files that one pass starts on.
const FILES_PER_PASS: usize = 64;

#[derive(Default)]
pub(in crate::volume) struct Bell {
    stopped: Mutex<bool>,
    rung: AtomicBool,
    /// The flusher has more to start once a round ends.
    busy: AtomicBool,
    changed: Condvar,
}

impl Bell {
    pub fn ring(&self) {
        if !self.rung.swap(true, SeqCst) {
            let _order = self.stopped.lock();
            self.changed.notify_one();
        }
    }

    pub fn ring_if_busy(&self) {
        if self.busy.load(SeqCst) {
            self.ring();
        }
    }

    pub fn stop(&self) {
        *self.stopped.lock() = true;
        self.changed.notify_one();
    }

    /// Says whether to go on.
    fn wait(&self) -> bool {
        let mut stopped = self.stopped.lock();
        if !*stopped && !self.rung.load(SeqCst) {
            stopped = self.changed.wait_for(stopped, TICK);
        }
        self.rung.store(false, SeqCst);
        !*stopped
    }
}

impl Volume {
    pub(in crate::volume) fn run_flusher(&self) {
        let (mut was_trusted, mut draining) = (true, false);
        while self.flusher.wait() {
            let is_trusted = self.provider.is_trusted();
            if std::mem::replace(&mut was_trusted, is_trusted) && !is_trusted {
                self.announce_lapse();
            }
            self.forget_retired();
            self.tend_disk();
            let Some(pool) = &self.pool else { continue };
            let dirty = pool.cache.dirty_bytes();
            draining = dirty > self.dirty.start || (draining && dirty > self.dirty.low);
            self.flusher.busy.store(true, SeqCst);
            if draining {
                self.relieve(dirty - self.dirty.low, false);
            }
            let now = clock::coarse();
            let aged = now.checked_sub(MAX_AGE).map(|it| self.dirty.oldest(it, FILES_PER_PASS));
            let aged = aged.unwrap_or_default();
            aged.iter().for_each(|inode| drop(self.start_flush(inode, Why::Age)));
            self.flusher.busy.store(draining || !aged.is_empty(), SeqCst);
            pool.region.shed(now.saturating_sub(IDLE), |chunk| {
                pool.cache.release(chunk);
            });
        }
    }

    /// Starts writing back the oldest files until `bytes` are on their way. Those whose last try
    /// failed wait for their age, unless a caller is `desperate`.
    fn relieve(&self, bytes: usize, desperate: bool) {
        for inode in self.dirty.oldest(Duration::MAX, FILES_PER_PASS) {
            match bytes.saturating_sub(self.dirty.travelling.load(SeqCst)) {
                0 => break,
                _ if !desperate && inode.state.read().rare().stuck.is_some() => {}
                wanted => drop(self.start_flush(&inode, Why::Room(wanted.max(bytes / 4)))),
            }
        }
    }

    /// Has a writer wait while too much is dirty, unless writing back fails.
    #[inline]
    pub(in crate::volume) fn throttle(&self, pool: &Pool) {
        self.disk.await_backlog();
        if pool.cache.dirty_bytes() <= self.dirty.start {
            return;
        }
        if !self.flusher.busy.load(SeqCst) {
            self.flusher.ring();
        }
        let failures = self.dirty.failures.load(SeqCst);
        while pool.cache.dirty_bytes() >= self.dirty.high
            && self.dirty.failures.load(SeqCst) == failures
            && self.await_any_round(self.dirty.high - self.dirty.low)
        {}
    }

    /// Waits for some dirty buffers to become clean, and says whether there were any.
    pub(in crate::volume) fn make_room(&self) -> Result<bool> {
        let failures = self.dirty.failures.load(SeqCst);
        let has_waited = self.await_any_round(self.dirty.high);
        Ok(has_waited && self.dirty.failures.load(SeqCst) == failures)
    }

    fn await_any_round(&self, bytes: usize) -> bool {
        let rounds = self.dirty.rounds.load(SeqCst);
        self.relieve(bytes, true);
        let has_ended = || self.dirty.rounds.load(SeqCst) != rounds;
        (has_ended() || self.dirty.travelling.load(SeqCst) > 0)
            && self.provider.wait_until(None, has_ended)
    }
}
