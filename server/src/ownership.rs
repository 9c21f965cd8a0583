//! For how long a server may act as a volume's owner.

use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use dafs_os::clock;

const OVER: u64 = 0;
const ENDLESS: u64 = u64::MAX;

/// A deadline on the clock that also runs while the host sleeps. Once anyone has seen it pass, it
/// cannot be extended.
#[derive(Debug)]
pub(crate) struct OwnershipLease(AtomicU64);

impl OwnershipLease {
    /// The lease of a server that is in no cluster.
    pub fn endless() -> Self {
        Self(AtomicU64::new(ENDLESS))
    }

    pub fn until(deadline: Duration) -> Self {
        Self(AtomicU64::new(deadline.as_nanos() as u64))
    }

    #[inline]
    pub fn holds(&self) -> bool {
        match self.0.load(SeqCst) {
            ENDLESS => true,
            _ => !self.left().is_zero(),
        }
    }

    pub fn left(&self) -> Duration {
        if dafs_os::simulation::is_planted("no-fencing") {
            return Duration::from_secs(1);
        }
        let now = clock::since_boot().as_nanos() as u64;
        let deadline = self.0.fetch_update(SeqCst, SeqCst, |it| (it <= now).then_some(OVER));
        Duration::from_nanos(deadline.unwrap_or_else(|it| it).saturating_sub(now))
    }

    pub fn extend(&self, deadline: Duration) {
        let later = |it: u64| (it != OVER).then(|| it.max(deadline.as_nanos() as u64));
        let _ = self.0.fetch_update(SeqCst, SeqCst, later);
    }

    pub fn end(&self) {
        self.0.store(OVER, SeqCst);
    }
}
