//! Until when the cache may be used, in a form that a hit can check at little cost.
//!
//! The lease is reckoned on the monotonic clock, which stops while the host is suspended. The time
//! of day goes on, and its whole seconds cost next to nothing to read. So a hit looks at both. Only
//! once the time of day says that the lease may be over does it ask whether the host has slept.

use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use dafs_os::clock;

/// A difference between the clocks that is an error of reading them, not a suspend.
const JITTER: Duration = Duration::from_millis(2);

#[derive(Default)]
pub(super) struct Trust {
    /// In nanoseconds of the monotonic clock.
    until: AtomicU64,
    /// The same as a time of day in seconds, rounded down.
    until_second: AtomicU64,
    /// For how many nanoseconds the host had been suspended when the lease was earned.
    suspended: AtomicU64,
}

impl Trust {
    pub fn new() -> Self {
        Self { suspended: (clock::time_suspended().as_nanos() as u64).into(), ..Self::default() }
    }

    #[inline]
    pub fn holds(&self) -> bool {
        (clock::coarse().as_nanos() as u64) < self.until.load(Ordering::Acquire)
            && (clock::wall_seconds() < self.until_second.load(Ordering::Acquire)
                || self.holds_awake())
    }

    #[cold]
    fn holds_awake(&self) -> bool {
        !self.has_slept() && clock::coarse() < self.until()
    }

    pub fn until(&self) -> Duration {
        Duration::from_nanos(self.until.load(Ordering::Acquire))
    }

    /// Whether the host has been suspended since `wake` was last called.
    pub fn has_slept(&self) -> bool {
        let before = Duration::from_nanos(self.suspended.load(Ordering::Acquire));
        clock::time_suspended() > before + JITTER
    }

    /// Ends the trust, and counts suspends from now on.
    pub fn wake(&self) {
        self.until.store(0, Ordering::Release);
        self.suspended.fetch_max(clock::time_suspended().as_nanos() as u64, Ordering::AcqRel);
    }

    /// Trusts until `until`, and says so, unless the host has slept. One thread at a time calls it.
    pub fn set(&self, until: Duration) -> bool {
        if until == self.until() {
            return true;
        }
        let second = (clock::coarse_wall() + until).saturating_sub(clock::coarse()).as_secs();
        if self.has_slept() {
            return false;
        }
        self.until_second.store(second, Ordering::Release);
        self.until.store(until.as_nanos() as u64, Ordering::Release);
        true
    }
}
