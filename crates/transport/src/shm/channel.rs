//! Messages over a pair of rings: a word with the length, then the bytes, padded to whole words.

use std::collections::VecDeque;
use std::sync::atomic::AtomicU64;

use super::mapping::Mapping;
use super::ring::{Consumer, Corrupt, Producer, Ring};
use crate::{Error, MAX_MESSAGE, Message};

/// Words between the control words: two cache lines, since processors fetch lines in pairs.
const APART: usize = 16;
const CONTROL_WORDS: usize = 4 * APART;
/// 64 KiB. A longer message passes through in pieces.
const RING_WORDS: usize = 8 << 10;
/// The size of the memory that holds both rings.
pub(super) const SIZE: usize = 2 * (CONTROL_WORDS + RING_WORDS) * 8;
/// The most bytes that wait for a peer: more than a full reply in every request slot.
const MAX_QUEUED: usize = 32 << 20;

pub(super) type SharedRing<'a> = Ring<'a, AtomicU64>;

/// Ring 0 or 1 of a mapping of [`SIZE`] bytes.
pub(super) fn ring(mapping: &Mapping, index: usize) -> SharedRing<'_> {
    let words = &mapping.words()[index * (CONTROL_WORDS + RING_WORDS)..];
    let [written, taken, wants_words, wants_room] = [0, 1, 2, 3].map(|i| &words[i * APART]);
    Ring { written, taken, wants_words, wants_room, words: &words[CONTROL_WORDS..][..RING_WORDS] }
}

impl From<Corrupt> for Error {
    fn from(_: Corrupt) -> Self {
        Self::garbage("a ring's position is impossible")
    }
}

#[derive(Default)]
pub(super) struct Sender {
    pub(super) producer: Producer,
    /// Words that the ring had no room for.
    queue: VecDeque<u64>,
}

impl Sender {
    pub(super) fn has_backlog(&self) -> bool {
        !self.queue.is_empty()
    }

    /// Tells whether to ring the doorbell.
    pub(super) fn send(&mut self, ring: &SharedRing<'_>, message: &[u8]) -> Result<bool, Error> {
        if message.len() > MAX_MESSAGE {
            return Err(Error::over_limit("a message", message.len(), MAX_MESSAGE));
        } else if self.queue.len() * 8 + message.len() > MAX_QUEUED {
            return Err(Error::not_reading(MAX_QUEUED));
        }
        let (whole, rest) = message.as_chunks();
        let mut last = [0; 8];
        last[..rest.len()].copy_from_slice(rest);
        self.put(ring, &[(message.len() as u64).to_le_bytes()])?;
        self.put(ring, whole)?;
        if !rest.is_empty() {
            self.put(ring, &[last])?;
        }
        self.flush(ring)
    }

    fn put(&mut self, ring: &SharedRing<'_>, words: &[[u8; 8]]) -> Result<(), Corrupt> {
        let words = words.iter().map(|&word| u64::from_le_bytes(word));
        let count =
            if self.has_backlog() { 0 } else { self.producer.write(ring, words.clone())? };
        if count < words.len() {
            self.queue.extend(words.skip(count));
        }
        Ok(())
    }

    /// Moves what it can from the queue to the ring, and tells whether to ring the doorbell.
    pub(super) fn flush(&mut self, ring: &SharedRing<'_>) -> Result<bool, Error> {
        if self.has_backlog() {
            let count = self.producer.write(ring, self.queue.iter().copied())?;
            self.queue.drain(..count);
            if !self.has_backlog() {
                self.queue.shrink_to(RING_WORDS);
            }
        }
        Ok(self.producer.publish(ring))
    }
}

#[derive(Default)]
pub(super) struct Receiver {
    pub(super) consumer: Consumer,
    /// A private copy, from the start of a message. Nothing is checked or used before it is here.
    words: Vec<[u8; 8]>,
}

impl Receiver {
    /// Empties the ring, and tells whether to ring the doorbell.
    pub(super) fn fetch(&mut self, ring: &SharedRing<'_>) -> Result<bool, Error> {
        Ok(self.consumer.read(ring, &mut self.words)?)
    }

    /// Hands over the complete messages among those fetched.
    pub(super) fn deliver(&mut self, deliver: &mut dyn FnMut(Message<'_>)) -> Result<usize, Error> {
        let (mut rest, mut count) = (&self.words[..], 0);
        while let Some((&len, body)) = rest.split_first() {
            let len = usize::try_from(u64::from_le_bytes(len)).unwrap_or(usize::MAX);
            if len > MAX_MESSAGE {
                return Err(Error::garbage(Error::over_limit("a message", len, MAX_MESSAGE)));
            }
            let Some((message, next)) = body.split_at_checked(len.div_ceil(8)) else { break };
            deliver(Message { bytes: &message.as_flattened()[..len], cargo: &[] });
            (rest, count) = (next, count + 1);
        }
        self.words.drain(..self.words.len() - rest.len());
        Ok(count)
    }
}
