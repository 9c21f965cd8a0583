//! A lock-free stream of words from one producer to one consumer, in memory that both can write.
//!
//! Each side keeps its own position to itself and only publishes it. Whatever the other side
//! stores, this one reads garbage or gets [`Corrupt`], and never leaves the ring.

use std::sync::atomic::Ordering::{self, Acquire, Relaxed, Release, SeqCst};
use std::sync::atomic::{self, AtomicU64};

/// An atomic word. The model checker brings its own.
pub(super) trait Word {
    fn load(&self, order: Ordering) -> u64;
    fn store(&self, value: u64, order: Ordering);
    fn swap(&self, value: u64, order: Ordering) -> u64;
    fn fence();
}

impl Word for AtomicU64 {
    #[inline]
    fn load(&self, order: Ordering) -> u64 {
        self.load(order)
    }

    #[inline]
    fn store(&self, value: u64, order: Ordering) {
        self.store(value, order);
    }

    #[inline]
    fn swap(&self, value: u64, order: Ordering) -> u64 {
        self.swap(value, order)
    }

    #[inline]
    fn fence() {
        atomic::fence(SeqCst);
    }
}

/// The other side published an impossible position.
#[derive(Debug)]
pub(super) struct Corrupt;

/// The shared words. Positions count words, and wrap at 2^64.
pub(super) struct Ring<'a, W> {
    pub(super) written: &'a W,
    pub(super) taken: &'a W,
    /// The consumer is about to sleep, and wants the doorbell when words come.
    pub(super) wants_words: &'a W,
    /// The producer wants the doorbell when there is room.
    pub(super) wants_room: &'a W,
    /// Its length is a power of two.
    pub(super) words: &'a [W],
}

impl<W: Word> Ring<'_, W> {
    fn at(&self, position: u64) -> &W {
        &self.words[position as usize & (self.words.len() - 1)]
    }

    fn distance(&self, from: u64, to: u64) -> Result<usize, Corrupt> {
        let distance = to.wrapping_sub(from);
        if distance <= self.words.len() as u64 { Ok(distance as usize) } else { Err(Corrupt) }
    }
}

/// Publishes a position, and tells whether the other side asked for the doorbell.
///
/// This stores and then loads, and so does [`ask`]. The fences make one see the other's store.
fn publish<W: Word>(position: &W, value: u64, wish: &W) -> bool {
    position.store(value, Release);
    W::fence();
    wish.load(Relaxed) != 0 && wish.swap(0, Relaxed) != 0
}

fn ask<W: Word>(wish: &W) {
    wish.swap(1, Relaxed);
    W::fence();
}

#[derive(Default)]
pub(super) struct Producer {
    written: u64,
    /// Known to be free. Looking again costs a cache miss, so it waits until this is used up.
    room: usize,
}

impl Producer {
    /// Stores as many of `words` as fit, and counts them. They show after `publish`.
    pub(super) fn write<W: Word>(
        &mut self,
        ring: &Ring<'_, W>,
        words: impl ExactSizeIterator<Item = u64>,
    ) -> Result<usize, Corrupt> {
        if self.room < words.len() {
            self.look(ring)?;
        }
        let count = self.room.min(words.len());
        for word in words.take(count) {
            ring.at(self.written).store(word, Relaxed);
            self.written = self.written.wrapping_add(1);
        }
        self.room -= count;
        Ok(count)
    }

    /// Tells whether to ring the consumer's doorbell.
    pub(super) fn publish<W: Word>(&self, ring: &Ring<'_, W>) -> bool {
        publish(ring.written, self.written, ring.wants_words)
    }

    /// Asks for the doorbell, and tells whether it is safe to sleep.
    pub(super) fn may_sleep<W: Word>(&mut self, ring: &Ring<'_, W>) -> bool {
        ask(ring.wants_room);
        self.look(ring).is_ok() && self.room == 0
    }

    fn look<W: Word>(&mut self, ring: &Ring<'_, W>) -> Result<(), Corrupt> {
        self.room = ring.words.len() - ring.distance(ring.taken.load(Acquire), self.written)?;
        Ok(())
    }
}

#[derive(Default)]
pub(super) struct Consumer {
    taken: u64,
}

impl Consumer {
    pub(super) fn has_words<W: Word>(&self, ring: &Ring<'_, W>) -> bool {
        ring.written.load(Relaxed) != self.taken
    }

    /// Copies out all that has been published, and tells whether to ring the producer's doorbell.
    pub(super) fn read<W: Word>(
        &mut self,
        ring: &Ring<'_, W>,
        into: &mut Vec<[u8; 8]>,
    ) -> Result<bool, Corrupt> {
        let count = ring.distance(self.taken, ring.written.load(Acquire))? as u64;
        if count == 0 {
            return Ok(false);
        }
        let word = |i| ring.at(self.taken.wrapping_add(i)).load(Relaxed).to_le_bytes();
        into.extend((0..count).map(word));
        self.taken = self.taken.wrapping_add(count);
        Ok(publish(ring.taken, self.taken, ring.wants_room))
    }

    /// Asks for the doorbell, and tells whether it is safe to sleep.
    pub(super) fn may_sleep<W: Word>(&self, ring: &Ring<'_, W>) -> bool {
        ask(ring.wants_words);
        !self.has_words(ring)
    }

    /// Spares the producer the doorbell.
    pub(super) fn woke<W: Word>(&self, ring: &Ring<'_, W>) {
        ring.wants_words.swap(0, Relaxed);
    }
}

#[cfg(test)]
mod tests {
    use loom::sync::atomic::AtomicU64;
    use loom::sync::{Arc, Condvar, Mutex};

    use super::*;

    impl Word for AtomicU64 {
        fn load(&self, order: Ordering) -> u64 {
            self.load(order)
        }

        fn store(&self, value: u64, order: Ordering) {
            self.store(value, order);
        }

        fn swap(&self, value: u64, order: Ordering) -> u64 {
            self.swap(value, order)
        }

        fn fence() {
            loom::sync::atomic::fence(SeqCst);
        }
    }

    fn ring<W>(shared: &[W; 6]) -> Ring<'_, W> {
        let [written, taken, wants_words, wants_room, words @ ..] = shared;
        Ring { written, taken, wants_words, wants_room, words }
    }

    /// If nobody rings, loom reports a deadlock.
    #[derive(Default)]
    struct Doorbell(Mutex<bool>, Condvar);

    impl Doorbell {
        fn ring_if(&self, asked: bool) {
            if asked {
                *self.0.lock().unwrap() = true;
                self.1.notify_one();
            }
        }

        fn sleep(&self) {
            let mut rung = self.0.lock().unwrap();
            while !std::mem::take(&mut *rung) {
                rung = self.1.wait(rung).unwrap();
            }
        }
    }

    #[test]
    fn loom_finds_no_lost_word_and_no_lost_doorbell() {
        const COUNT: u32 = 3;
        let mut model = loom::model::Builder::new();
        model.preemption_bound = Some(3);
        model.check(|| {
            let shared = Arc::new(<([AtomicU64; 6], Doorbell, Doorbell)>::default());
            let theirs = shared.clone();
            let producer = loom::thread::spawn(move || {
                let (ring, mut producer, mut sent) = (ring(&theirs.0), Producer::default(), 0);
                while sent < COUNT {
                    let words = (sent + 1..COUNT + 1).map(u64::from);
                    sent += producer.write(&ring, words).unwrap() as u32;
                    theirs.1.ring_if(producer.publish(&ring));
                    if sent < COUNT && producer.may_sleep(&ring) {
                        theirs.2.sleep();
                    }
                }
            });
            let (ring, mut consumer, mut got) = (ring(&shared.0), Consumer::default(), Vec::new());
            while got.len() < COUNT as usize {
                if consumer.may_sleep(&ring) {
                    shared.1.sleep();
                }
                consumer.woke(&ring);
                shared.2.ring_if(consumer.read(&ring, &mut got).unwrap());
            }
            assert!(got.into_iter().map(u64::from_le_bytes).eq(1..=COUNT.into()));
            producer.join().unwrap();
        });
    }

    #[test]
    fn impossible_positions_are_refused() {
        for position in [3, u64::MAX, 1 << 63] {
            let shared = [position, position, 0, 0, 0, 0].map(atomic::AtomicU64::new);
            assert!(Consumer::default().read(&ring(&shared), &mut Vec::new()).is_err());
        }
        let shared = [0, 1, 0, 0, 0, 0].map(atomic::AtomicU64::new);
        assert!(Producer::default().write(&ring(&shared), [1].into_iter()).is_err());
    }
}
