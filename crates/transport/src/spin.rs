//! Spinning before a sleep, for as long as that pays.

use std::time::Duration;

use dafs_os::sync::Mutex;
use dafs_os::{clock, thread};

/// Longer than it takes to wake a sleeping peer, so that two sleepers find back to spinning.
const WINDOW: Duration = Duration::from_micros(100);
/// After this long the spinner offers its core between looks: the peer may be waiting for it.
const SELFISH: Duration = Duration::from_micros(4);
/// A yield this long gave a whole time slice away, so there are more busy threads than cores.
const CROWDED: Duration = Duration::from_micros(500);
/// Time lost to a crowded core is followed by this many times as long without spinning.
const PENALTY: u32 = 32;
const MAX_PENALTY: Duration = Duration::from_millis(200);
/// After `n` spins in a row that found nothing, the next `2^n - 1` waits do not spin.
const MAX_MISSES: u32 = 6;

/// Remembers how spinning has gone on one connection.
#[derive(Default)]
pub(crate) struct Spinner(Mutex<Record>);

#[derive(Default)]
struct Record {
    misses: u32,
    skips: u32,
    crowded_until: Duration,
    /// The last answer came during the first yield, so the peer probably shares this core.
    shares_core: bool,
}

impl Spinner {
    /// Spins until `ready`, and tells whether that happened. Otherwise the caller should sleep.
    pub(crate) fn spin(&self, limit: Duration, mut ready: impl FnMut() -> bool) -> bool {
        let Some(mut record) = self.0.try_lock() else { return false };
        let start = clock::now();
        if record.skips > 0 || start < record.crowded_until {
            record.skips = record.skips.saturating_sub(1);
            return false;
        }
        let selfish = if record.shares_core { Duration::ZERO } else { SELFISH };
        let (mut now, mut yields) = (start, 0);
        while !ready() {
            if now - start >= WINDOW.min(limit) {
                record.misses = (record.misses + 1).min(MAX_MISSES);
                record.skips = (1 << record.misses) - 1;
                return false;
            }
            if now - start < selfish {
                std::hint::spin_loop();
                now = clock::now();
                continue;
            }
            thread::yield_now();
            let before = std::mem::replace(&mut now, clock::now());
            yields += 1;
            record.shares_core = yields == 1 && now - before > SELFISH / 2;
            if now - before > CROWDED {
                record.crowded_until = now + ((now - before) * PENALTY).min(MAX_PENALTY);
            }
        }
        record.misses = 0;
        true
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn spinning_that_finds_nothing_becomes_rare() {
        let spinner = Spinner::default();
        let spun = |_: &u32| {
            let mut looked = false;
            spinner.spin(Duration::MAX, || {
                looked = true;
                false
            });
            looked
        };
        assert!((1..=20).contains(&(0..640).filter(spun).count()));
    }
}
