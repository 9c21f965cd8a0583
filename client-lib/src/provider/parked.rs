//! The threads that sleep until one promise is kept, so that a reply wakes only its own caller.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use dafs_os::sync::{Condvar, Mutex};

/// Names a promise while it lives.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct PromiseId(usize);

impl PromiseId {
    pub fn of<T>(promise: &Arc<T>) -> Self {
        Self(Arc::as_ptr(promise).addr())
    }
}

#[derive(Default)]
pub(super) struct Parked {
    /// Oldest first. Whoever wakes a thread takes it off the list.
    threads: Mutex<Vec<(PromiseId, Arc<Condvar>)>>,
    /// The length of the list, so that a caller who is alone takes no lock.
    count: AtomicUsize,
}

impl Parked {
    /// Sleeps for at most `limit`. `is_kept` is asked once the thread can be woken.
    ///
    /// `slots` is the provider's lock, under which the caller saw that another thread reaps. It is
    /// released only when that thread would find this one.
    pub fn sleep<G>(&self, id: PromiseId, slots: G, limit: Duration, is_kept: impl Fn() -> bool) {
        let (bell, mut threads) = (Arc::new(Condvar::new()), self.threads.lock());
        threads.push((id, Arc::clone(&bell)));
        self.count.store(threads.len(), SeqCst);
        drop(slots);
        if !is_kept() {
            threads = bell.wait_for(threads, limit);
        }
        threads.retain(|(other, _)| *other != id);
        self.count.store(threads.len(), SeqCst);
    }

    pub fn is_empty(&self) -> bool {
        self.count.load(SeqCst) == 0
    }

    /// Wakes the thread whose promise has just been kept.
    pub fn wake(&self, id: PromiseId) {
        self.wake_at(|threads| threads.iter().position(|(other, _)| *other == id));
    }

    /// Wakes a thread to reap. The newest will go on with that for longest.
    pub fn wake_reaper(&self) {
        self.wake_at(|threads| threads.len().checked_sub(1));
    }

    fn wake_at(&self, choose: impl FnOnce(&[(PromiseId, Arc<Condvar>)]) -> Option<usize>) {
        if self.is_empty() {
            return;
        }
        let mut threads = self.threads.lock();
        let Some(index) = choose(&threads) else { return };
        let (_, bell) = threads.remove(index);
        self.count.store(threads.len(), SeqCst);
        drop(threads);
        bell.notify_one();
    }
}
