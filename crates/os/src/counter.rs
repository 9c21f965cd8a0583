//! Exact event counts that threads add to without sharing a cache line.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crate::lane;

/// Rows that belong to one thread each, so that adding needs no atomic read-modify-write.
const OWNED_ROWS: usize = 48;
/// Rows that all further threads share.
const SHARED_ROWS: usize = 16;

/// `N` sums, each of which wraps at 2^64.
#[derive(Debug)]
pub struct Counters<const N: usize>(Box<[Row<N>]>);

#[derive(Debug)]
#[repr(align(128))]
struct Row<const N: usize>([AtomicU64; N]);

impl<const N: usize> Counters<N> {
    /// All zero.
    pub fn new() -> Self {
        let row = |_| Row([const { AtomicU64::new(0) }; N]);
        Self((0..OWNED_ROWS + SHARED_ROWS).map(row).collect())
    }

    /// Adds `n` to the sum at `index`, which must be below `N`.
    #[inline]
    pub fn add(&self, index: usize, n: u64) {
        let lane = lane::current();
        if lane < OWNED_ROWS {
            let cell = &self.0[lane].0[index];
            cell.store(cell.load(Relaxed).wrapping_add(n), Relaxed);
        } else {
            self.0[OWNED_ROWS + lane % SHARED_ROWS].0[index].fetch_add(n, Relaxed);
        }
    }

    /// The sum at `index`, which must be below `N`.
    pub fn get(&self, index: usize) -> u64 {
        self.0.iter().fold(0, |sum, row| sum.wrapping_add(row.0[index].load(Relaxed)))
    }
}

impl<const N: usize> Default for Counters<N> {
    fn default() -> Self {
        Self::new()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sums_are_exact_with_more_threads_than_rows() {
        const THREADS: usize = 2 * (OWNED_ROWS + SHARED_ROWS);
        let counters = Counters::<2>::new();
        let all_running = std::sync::Barrier::new(THREADS);
        std::thread::scope(|scope| {
            for _ in 0..THREADS {
                scope.spawn(|| {
                    counters.add(0, 1);
                    all_running.wait();
                    (0..5000).for_each(|_| counters.add(1, 3));
                });
            }
        });
        assert_eq!([counters.get(0), counters.get(1)], [THREADS as u64, THREADS as u64 * 15_000]);
    }
}
