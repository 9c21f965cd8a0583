//! The receiving half: posted buffers, and messages put together from pieces.

use std::collections::VecDeque;

use super::completions::Completion;
use super::domain::Region;
use super::piece::{Credits, Header, Kind, PIECE, RECEIVES};
use super::queue_pair::QueuePair;
use crate::{Error, MAX_MESSAGE, Message};

pub(super) struct Inbox {
    buffers: Region,
    /// Receives that completed and are not handed over yet.
    arrived: VecDeque<Completion>,
    /// What failed after those.
    failure: Option<Error>,
    /// The start of a message whose last piece is still to come.
    partial: Vec<u8>,
}

impl Inbox {
    /// Posts every receive. Do it before connecting.
    pub fn new(pair: &QueuePair) -> Result<Self, Error> {
        let buffers = pair.domain.buffer(RECEIVES * PIECE)?;
        let arrived = VecDeque::with_capacity(RECEIVES);
        let inbox = Self { buffers, arrived, failure: None, partial: Vec::new() };
        (0..RECEIVES).try_for_each(|slot| inbox.post(pair, slot))?;
        Ok(inbox)
    }

    fn post(&self, pair: &QueuePair, slot: usize) -> Result<(), Error> {
        let entry = self.buffers.entry(slot * PIECE..(slot + 1) * PIECE);
        // SAFETY: a buffer is read only between its completion and this call.
        unsafe { pair.receive(slot as u64, entry) }
    }

    /// Whether `deliver` has anything to do.
    #[inline]
    pub fn has_news(&mut self, pair: &QueuePair) -> bool {
        if self.arrived.is_empty() && self.failure.is_none() {
            self.failure = pair.received.take(|piece| self.arrived.push_back(piece)).err();
        }
        !self.arrived.is_empty() || self.failure.is_some()
    }

    /// Hands over the messages that have arrived. It stops after a queue's worth of pieces, so that
    /// a busy peer cannot hold the thread.
    pub fn deliver(
        &mut self,
        pair: &QueuePair,
        credits: &Credits,
        deliver: &mut dyn FnMut(Message<'_>),
    ) -> Result<(), Error> {
        for _ in 0..RECEIVES {
            if !self.has_news(pair) {
                break;
            }
            let Some(Completion { id, len }) = self.arrived.pop_front() else {
                return self.failure.clone().map_or(Ok(()), Err);
            };
            let slot = id as usize;
            // SAFETY: the adapter is done with the buffer, and the peer has no access to it.
            let piece = unsafe { &*self.buffers.at(slot * PIECE..slot * PIECE + len) };
            let (header, body) =
                Header::decode(piece).ok_or_else(|| Error::garbage("a bad header"))?;
            if header.kind == Kind::Empty {
                // Spending its credits may bring the next such piece, which needs this buffer.
                self.post(pair, slot)?;
            }
            if !credits.grant(header.credits) {
                return Err(Error::garbage("more credits than it owed"));
            }
            match header.kind {
                Kind::Empty => continue,
                Kind::Last if self.partial.is_empty() => {
                    deliver(Message { bytes: body, cargo: &[] })
                }
                _ if self.partial.len() + body.len() > MAX_MESSAGE => {
                    return Err(Error::garbage("a message over the size limit"));
                }
                Kind::Part => self.partial.extend_from_slice(body),
                Kind::Last => {
                    self.partial.extend_from_slice(body);
                    deliver(Message { bytes: &self.partial, cargo: &[] });
                    self.partial.clear();
                }
            }
            self.post(pair, slot)?;
            credits.owe();
        }
        Ok(())
    }
}
