//! A mutex, a read-write lock and a condition variable. A panic does not poison them.

use std::ops::{Deref, DerefMut};
use std::sync::{self, PoisonError, TryLockError};
use std::time::Duration;

pub use crate::rwlock::{RwLock, RwLockReadGuard, RwLockWriteGuard};
use crate::simulation::{acquire, simulator};

/// Mutual exclusion.
#[derive(Debug, Default)]
pub struct Mutex<T>(sync::Mutex<T>);

/// Holds a [`Mutex`] until dropped.
#[derive(Debug)]
pub struct MutexGuard<'a, T>(sync::MutexGuard<'a, T>, &'a Mutex<T>);

impl<T> Mutex<T> {
    /// An unlocked mutex.
    pub const fn new(value: T) -> Self {
        Self(sync::Mutex::new(value))
    }

    /// Waits for the mutex.
    #[inline]
    pub fn lock(&self) -> MutexGuard<'_, T> {
        let block = || MutexGuard(self.0.lock().unwrap_or_else(PoisonError::into_inner), self);
        acquire(block, || self.try_lock())
    }

    /// Takes the mutex if it is free.
    #[inline]
    pub fn try_lock(&self) -> Option<MutexGuard<'_, T>> {
        taken(self.0.try_lock()).map(|guard| MutexGuard(guard, self))
    }
}

/// The guard, poisoned or not.
#[inline]
pub(crate) fn taken<G>(attempt: sync::TryLockResult<G>) -> Option<G> {
    match attempt {
        Ok(guard) => Some(guard),
        Err(TryLockError::Poisoned(poisoned)) => Some(poisoned.into_inner()),
        Err(TryLockError::WouldBlock) => None,
    }
}

impl<T> Deref for MutexGuard<'_, T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.0
    }
}

impl<T> DerefMut for MutexGuard<'_, T> {
    fn deref_mut(&mut self) -> &mut T {
        &mut self.0
    }
}

/// A condition variable. Waits can end early, so check the condition in a loop.
#[derive(Debug, Default)]
pub struct Condvar(sync::Condvar);

impl Condvar {
    /// A condition variable that nobody waits on.
    pub const fn new() -> Self {
        Self(sync::Condvar::new())
    }

    /// Releases the mutex, waits for a notification, and takes the mutex again.
    pub fn wait<'a, T>(&self, guard: MutexGuard<'a, T>) -> MutexGuard<'a, T> {
        if simulator().is_some() {
            return self.wait_for(guard, Duration::MAX);
        }
        MutexGuard(self.0.wait(guard.0).unwrap_or_else(PoisonError::into_inner), guard.1)
    }

    /// As [`wait`](Self::wait), for at most `limit`.
    pub fn wait_for<'a, T>(&self, guard: MutexGuard<'a, T>, limit: Duration) -> MutexGuard<'a, T> {
        let MutexGuard(guard, mutex) = guard;
        if let Some(simulator) = simulator() {
            drop(guard);
            simulator.wait(self.address(), limit);
            return mutex.lock();
        }
        let (guard, _) = self.0.wait_timeout(guard, limit).unwrap_or_else(PoisonError::into_inner);
        MutexGuard(guard, mutex)
    }

    /// Wakes one waiter. It takes a system call even when there is none.
    pub fn notify_one(&self) {
        match simulator() {
            Some(simulator) => simulator.notify(self.address(), false),
            None => self.0.notify_one(),
        }
    }

    /// Wakes every waiter. It takes a system call even when there is none.
    pub fn notify_all(&self) {
        match simulator() {
            Some(simulator) => simulator.notify(self.address(), true),
            None => self.0.notify_all(),
        }
    }

    fn address(&self) -> usize {
        std::ptr::from_ref(self).addr()
    }
}
