//! Dating delayed writes so that they fall in order with the changes that the server dates.
//!
//! Linux dates a change by its last timer tick. Newer kernels sometimes take the exact time, and
//! date no later change before that. A write that took the exact time could thus be dated after a
//! later change, and one that took the tick before an earlier change. So a write gets the tick, or
//! the latest change time that the server has told, whichever is later.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use dafs_coherence::client::NodeState;
use dafs_os::clock;
use dafs_proto::Time;

/// The latest change time that the server has told, in nanoseconds since the Unix epoch.
#[derive(Default)]
pub(in crate::volume) struct WriteClock(AtomicU64);

impl WriteClock {
    pub fn observe(&self, ctime: Time) {
        // A file that is dated in the future must not date the writes to other files.
        if ctime > self.latest().into() && ctime <= clock::wall().into() {
            let since_epoch = Duration::new(ctime.seconds as u64, ctime.nanos.min(999_999_999));
            self.0.fetch_max(since_epoch.as_nanos() as u64, Relaxed);
        }
    }

    /// The time of a write to this file.
    #[inline]
    pub fn now(&self, file: &NodeState) -> Time {
        let tick = clock::coarse_wall();
        let soon = tick + clock::COARSE_LAG;
        // After the clock was set back, an earlier time is no guide.
        let now = Time::from(
            Some(self.latest()).filter(|&it| it <= soon).map_or(tick, |it| it.max(tick)),
        );
        match file.attr().shown_ctime().max(file.written().unwrap_or_default()) {
            before if before <= soon.into() => now.max(before),
            before if before.is_far_ahead_of(now) => now,
            // This host's clock is behind the server's. The write must still show in the time.
            Time { seconds, nanos: 999_999_999.. } => Time { seconds: seconds + 1, nanos: 0 },
            Time { seconds, nanos } => Time { seconds, nanos: nanos + 1 },
        }
    }

    fn latest(&self) -> Duration {
        Duration::from_nanos(self.0.load(Relaxed))
    }
}
