//! A set of descriptor numbers that can be asked with no lock, even from a signal handler.

use std::os::fd::RawFd;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

/// Linux's default ceiling on descriptor numbers.
pub const LIMIT: RawFd = 1 << 20;
const WORDS: usize = LIMIT as usize / 64;

pub struct Bits {
    words: [AtomicU64; WORDS],
    /// How many words have ever been used, so that a walk touches no other page.
    used: AtomicUsize,
}

impl Bits {
    pub const fn new() -> Self {
        Self { words: [const { AtomicU64::new(0) }; WORDS], used: AtomicUsize::new(0) }
    }

    #[inline]
    pub fn has(&self, fd: RawFd) -> bool {
        self.words.get(fd as usize / 64).is_some_and(|word| word.load(Acquire) & bit(fd) != 0)
    }

    pub fn insert(&self, fd: RawFd) {
        if let Some(word) = self.words.get(fd as usize / 64) {
            self.used.fetch_max(fd as usize / 64 + 1, Relaxed);
            word.fetch_or(bit(fd), Release);
        }
    }

    pub fn remove(&self, fd: RawFd) {
        if self.has(fd) {
            self.words[fd as usize / 64].fetch_and(!bit(fd), Release);
        }
    }

    /// In rising order.
    pub fn iter(&self) -> impl Iterator<Item = RawFd> {
        (0..self.used.load(Relaxed) as RawFd * 64).filter(|&fd| self.has(fd))
    }
}

#[inline]
fn bit(fd: RawFd) -> u64 {
    1 << (fd & 63)
}
