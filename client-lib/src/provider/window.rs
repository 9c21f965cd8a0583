//! How much file data may be on the link at once, so that renewals and recalls wait little behind it.
//!
//! The window grows while transfers that it has held back are answered quickly, and halves when a
//! renewal takes long. On a fast link it soon holds nothing back.

use std::time::Duration;

use dafs_transport::MAX_TRANSFER;

const SMALLEST: usize = 16 << 10;
/// All that the slots can carry.
const LARGEST: usize = dafs_proto::limits::SLOTS * MAX_TRANSFER;
/// The first window takes half a lease on a link that carries twice this many bytes in a second.
const FIRST_RATE: f64 = 52_500.0;
/// The longest that a control message should wait, whatever the lease.
const LONGEST_WAIT: Duration = Duration::from_millis(500);

pub(super) struct Window {
    size: usize,
    /// How long a control message may wait behind data.
    target: Duration,
    /// The shortest time in which a renewal was answered.
    round_trip: Option<Duration>,
    /// The bytes of the requests that may be on the link.
    used: usize,
    is_holding_back: bool,
}

impl Window {
    /// For a link that has no queue, or before there is one.
    pub fn unlimited() -> Self {
        Self {
            size: LARGEST,
            target: Duration::MAX,
            round_trip: None,
            used: 0,
            is_holding_back: false,
        }
    }

    pub fn new(lease: Duration) -> Self {
        let size = ((lease.as_secs_f64() * FIRST_RATE) as usize).clamp(SMALLEST, 4 * MAX_TRANSFER);
        Self { size, target: (lease / 8).min(LONGEST_WAIT), ..Self::unlimited() }
    }

    /// The most that one request should carry.
    pub fn largest_transfer(&self) -> usize {
        (1 << self.size.ilog2()).min(MAX_TRANSFER)
    }

    pub fn is_holding_back(&self) -> bool {
        self.is_holding_back
    }

    /// Whether a request with this much data may go now. One always may.
    pub fn admits(&mut self, bytes: usize) -> bool {
        let fits = bytes == 0 || self.used == 0 || self.used + bytes <= self.size;
        if bytes > 0 {
            self.is_holding_back = !fits;
        }
        fits
    }

    pub fn enter(&mut self, bytes: usize) {
        self.used += bytes;
    }

    /// A request's data is no longer on the link.
    pub fn leave(&mut self, bytes: usize) {
        self.used -= bytes;
        self.is_holding_back &= self.used > 0;
    }

    /// As `leave`, for a request that was answered after `time`.
    pub fn answered(&mut self, bytes: usize, time: Duration) {
        // A window that is not filled says nothing of the link.
        if 2 * self.used >= self.size && self.queueing(time) < self.target / 2 {
            self.size = (self.size + bytes).min(LARGEST);
        }
        self.leave(bytes);
    }

    pub fn renewed(&mut self, time: Duration) {
        self.round_trip = Some(self.round_trip.map_or(time, |shortest| shortest.min(time)));
        if self.queueing(time) > self.target {
            self.size = (self.size / 2).max(SMALLEST);
        }
    }

    fn queueing(&self, time: Duration) -> Duration {
        time.saturating_sub(self.round_trip.unwrap_or_default())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The window after a minute on a link that carries `rate` bytes in a second.
    fn settled_size(rate: f64) -> usize {
        let (mut window, mut elapsed) = (Window::new(Duration::from_secs(20)), 0.0);
        window.renewed(Duration::ZERO);
        while elapsed < 60.0 {
            let (piece, mut count) = (window.largest_transfer(), 0);
            while window.admits(piece) {
                window.enter(piece);
                count += 1;
            }
            let time = (count * piece) as f64 / rate;
            (0..count).for_each(|_| window.answered(piece, Duration::from_secs_f64(time)));
            window.renewed(Duration::from_secs_f64(time));
            elapsed += time;
        }
        window.size
    }

    #[test]
    fn the_window_settles_at_what_the_link_carries_in_a_moment() {
        assert!((16_000..=66_000).contains(&settled_size(1e5)));
        assert!((2_000_000..=6_000_000).contains(&settled_size(1e7)));
        assert_eq!(settled_size(1e9), LARGEST);
    }
}
