//! A small read-write lock whose readers write no shared cache line.
//!
//! It follows BRAVO (Dice and Kogan, 2019). While a lock is *biased*, a reader only publishes the
//! lock's address in a slot of its own thread. A writer ends the bias and waits until no slot
//! names the lock. Without the bias it is a standard lock, until a run of reads brings it back.

use std::cell::UnsafeCell;
use std::fmt;
use std::ops::{Deref, DerefMut};
use std::sync::atomic::Ordering::{Relaxed, Release, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU16, AtomicUsize};
use std::sync::{self, PoisonError};
use std::time::Duration;

use crate::lane::{self, LANES};
use crate::simulation::{acquire, simulator};
use crate::sync::taken;
use crate::thread;

/// Read locks that a thread can publish at once; further ones take the standard lock.
const NESTING: usize = 4;
/// Ending the bias reads one cache line per lane. This many reads per lane pay for that.
const READS_PER_LANE: usize = 8;

#[repr(align(128))]
struct Slots([AtomicUsize; NESTING]);

static READERS: [Slots; LANES] = [const { Slots([const { AtomicUsize::new(0) }; NESTING]) }; LANES];

/// Many readers or one writer. A panic does not poison it.
///
/// A thread that reads the same lock twice at once deadlocks if a writer comes in between.
#[derive(Default)]
pub struct RwLock<T> {
    /// Set only under `lock`, and cleared only under its write side.
    biased: AtomicBool,
    /// Roughly, the reads since the last write.
    reads: AtomicU16,
    lock: sync::RwLock<()>,
    value: UnsafeCell<T>,
}

// SAFETY: the guards hand out `&T` to many threads or `&mut T` to one, as the standard lock does.
unsafe impl<T: Send + Sync> Sync for RwLock<T> {}

/// Shared access to the value in a [`RwLock`], until dropped.
pub struct RwLockReadGuard<'a, T> {
    lock: &'a RwLock<T>,
    _hold: Hold<'a>,
}

enum Hold<'a> {
    Published { _slot: Published },
    Locked { _guard: sync::RwLockReadGuard<'a, ()> },
}

struct Published(&'static AtomicUsize);

/// Sole access to the value in a [`RwLock`], until dropped.
pub struct RwLockWriteGuard<'a, T> {
    lock: &'a RwLock<T>,
    _guard: sync::RwLockWriteGuard<'a, ()>,
}

impl<T> RwLock<T> {
    /// An unlocked lock.
    pub const fn new(value: T) -> Self {
        Self {
            biased: AtomicBool::new(false),
            reads: AtomicU16::new(0),
            lock: sync::RwLock::new(()),
            value: UnsafeCell::new(value),
        }
    }

    /// Waits for shared access.
    #[inline]
    pub fn read(&self) -> RwLockReadGuard<'_, T> {
        let hold = match self.publish() {
            Some(slot) => Hold::Published { _slot: slot },
            None => Hold::Locked { _guard: self.read_unbiased() },
        };
        RwLockReadGuard { lock: self, _hold: hold }
    }

    /// Waits for sole access.
    #[inline]
    pub fn write(&self) -> RwLockWriteGuard<'_, T> {
        let block = || self.lock.write().unwrap_or_else(PoisonError::into_inner);
        let guard = acquire(block, || taken(self.lock.try_write()));
        if self.biased.load(Relaxed) {
            self.biased.store(false, SeqCst);
            self.wait_for_readers();
        }
        self.reads.store(0, Relaxed);
        RwLockWriteGuard { lock: self, _guard: guard }
    }

    /// Takes sole access if nobody holds the lock.
    pub fn try_write(&self) -> Option<RwLockWriteGuard<'_, T>> {
        let guard = taken(self.lock.try_write())?;
        if self.biased.swap(false, SeqCst) && slots().any(|slot| self.is_in(slot)) {
            // The next writer must look for these readers too.
            self.biased.store(true, Release);
            return None;
        }
        self.reads.store(0, Relaxed);
        Some(RwLockWriteGuard { lock: self, _guard: guard })
    }

    /// The value, with no locking.
    pub fn get_mut(&mut self) -> &mut T {
        self.value.get_mut()
    }

    #[inline]
    fn publish(&self) -> Option<Published> {
        if !self.biased.load(Relaxed) {
            return None;
        }
        let own = &READERS.get(lane::current())?.0;
        let slot = own.iter().find(|slot| slot.load(Relaxed) == 0)?;
        // Both sides store and then load, in one total order: the writer sees this slot, or this
        // reader sees that the bias has ended.
        slot.swap(self.address(), SeqCst);
        let published = Published(slot);
        self.biased.load(SeqCst).then_some(published)
    }

    fn read_unbiased(&self) -> sync::RwLockReadGuard<'_, ()> {
        let block = || self.lock.read().unwrap_or_else(PoisonError::into_inner);
        let guard = acquire(block, || taken(self.lock.try_read()));
        let reads = self.reads.load(Relaxed);
        if usize::from(reads) < READS_PER_LANE * (lane::bound() + 2) {
            self.reads.store(reads + 1, Relaxed);
        } else if !self.biased.load(Relaxed) && simulator().is_none() {
            // A biased read would pass by the simulator, which switches threads at locks.
            self.biased.store(true, Release);
        }
        guard
    }

    #[cold]
    fn wait_for_readers(&self) {
        for slot in slots() {
            let mut tries = 0_u64;
            while self.is_in(slot) {
                match tries {
                    0..200 => std::hint::spin_loop(),
                    200..204 => thread::yield_now(),
                    _ => thread::sleep(Duration::from_micros((10 * (tries - 203)).min(1000))),
                }
                tries += 1;
            }
        }
    }

    fn is_in(&self, slot: &AtomicUsize) -> bool {
        slot.load(SeqCst) == self.address()
    }

    /// The address of a field, since a lock nested in another's value can share that of the whole.
    #[inline]
    fn address(&self) -> usize {
        std::ptr::from_ref(&self.biased).addr()
    }
}

fn slots() -> impl Iterator<Item = &'static AtomicUsize> {
    READERS[..lane::bound()].iter().flat_map(|slots| &slots.0)
}

impl Drop for Published {
    #[inline]
    fn drop(&mut self) {
        self.0.store(0, Release);
    }
}

impl<T> Deref for RwLockReadGuard<'_, T> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        // SAFETY: a writer waits for both kinds of hold.
        unsafe { &*self.lock.value.get() }
    }
}

impl<T> Deref for RwLockWriteGuard<'_, T> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        // SAFETY: this guard holds the write side, and every published reader has left.
        unsafe { &*self.lock.value.get() }
    }
}

impl<T> DerefMut for RwLockWriteGuard<'_, T> {
    #[inline]
    fn deref_mut(&mut self) -> &mut T {
        // SAFETY: as for `deref`.
        unsafe { &mut *self.lock.value.get() }
    }
}

impl<T> fmt::Debug for RwLock<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("RwLock").finish_non_exhaustive()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn biased<T>(value: T) -> RwLock<T> {
        let lock = RwLock::new(value);
        (0..=READS_PER_LANE * (LANES + 2)).for_each(|_| drop(lock.read()));
        assert!(lock.biased.load(Relaxed));
        lock
    }

    #[test]
    fn a_published_reader_keeps_writers_out_and_a_write_ends_the_bias() {
        let lock = biased(0);
        let reader = lock.read();
        assert!(matches!(reader._hold, Hold::Published { .. }));
        assert!(lock.try_write().is_none());
        assert!(lock.try_write().is_none());
        drop(reader);
        *lock.try_write().unwrap() = 1;
        assert!(matches!(lock.read()._hold, Hold::Locked { .. }));
    }

    #[test]
    fn reads_nest_deeper_than_the_slots() {
        let locks: Vec<_> = (0..2 * NESTING).map(biased).collect();
        let readers: Vec<_> = locks.iter().map(RwLock::read).collect();
        assert!(locks.iter().all(|lock| lock.try_write().is_none()));
        drop(readers);
        assert!(locks.iter().all(|lock| lock.try_write().is_some()));
    }

    #[test]
    fn readers_never_see_half_a_write() {
        let lock = biased([0_u64; 2]);
        std::thread::scope(|scope| {
            for _ in 0..4 {
                scope.spawn(|| {
                    for turn in 0..100_000 {
                        if turn % 2000 == 0 {
                            let mut pair = lock.write();
                            pair[0] += 1;
                            thread::yield_now();
                            pair[1] += 1;
                        }
                        let pair = lock.read();
                        assert_eq!(std::hint::black_box(pair[0]), pair[1]);
                    }
                });
            }
        });
        assert_eq!(*lock.read(), [200, 200]);
    }

    #[test]
    fn it_works_in_a_thread_local_destructor() {
        static LOCK: RwLock<u32> = RwLock::new(0);
        struct Late;
        impl Drop for Late {
            fn drop(&mut self) {
                let seen = *LOCK.read();
                *LOCK.write() = seen + 1;
            }
        }
        thread_local!(static LATE: Late = const { Late });
        let work = || {
            // Destructors run in reverse order, so this one runs after the lane has gone back.
            LATE.with(|_| ());
            (0..10_000).for_each(|_| drop(LOCK.read()));
        };
        std::thread::spawn(work).join().unwrap();
        assert_eq!(*LOCK.read(), 1);
    }
}
