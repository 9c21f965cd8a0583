//! The sending half: messages and writes, in order, and what they wait for.

use std::collections::VecDeque;

use dafs_verbs_sys as sys;

use super::domain::Region;
use super::piece::{CREDITS, Credits, HEADER, Header, Kind, PIECE};
use super::queue_pair::QueuePair;
use super::send_queue::{SendQueue, Ticket};
use super::transfer::{Transfer, Transfers};
use crate::Error;

/// Buffers for pieces that the peer's adapter has not acknowledged.
const SLOTS: usize = CREDITS;
/// Bytes of messages that may wait for credits: the longest reply in every slot, twice over.
const MAX_MESSAGES: usize = 16 << 20;
/// Bytes of writes that may wait on the heap: more than every request slot can ask for at once.
const MAX_WRITES: usize = 96 << 20;
/// What a waiting message or write counts for besides its bytes.
const OVERHEAD: usize = 64;

pub(super) struct Outbox {
    pub queue: SendQueue,
    pieces: Pieces,
    backlog: VecDeque<Waiting>,
    message_bytes: usize,
    write_bytes: usize,
    /// Only a server has any.
    pub transfers: Option<Transfers>,
}

enum Waiting {
    /// A whole message, and how much of it is sent.
    Message(Vec<u8>, usize),
    Write(Transfer),
}

struct Pieces {
    buffers: Region,
    /// The work that last used each buffer.
    users: [Ticket; SLOTS],
    next_slot: usize,
}

impl Outbox {
    pub fn new(pair: &QueuePair, transfers: Option<Transfers>) -> Result<Self, Error> {
        let buffers = pair.domain.buffer(SLOTS * PIECE)?;
        Ok(Self {
            queue: SendQueue::new(pair),
            pieces: Pieces { buffers, users: [0; SLOTS], next_slot: 0 },
            backlog: VecDeque::new(),
            message_bytes: 0,
            write_bytes: 0,
            transfers,
        })
    }

    /// Queues a message behind all that came before. `flush` rings the doorbell.
    pub fn push(
        &mut self,
        pair: &QueuePair,
        credits: &Credits,
        message: &[u8],
    ) -> Result<(), Error> {
        self.issue_backlog(pair, credits)?;
        let mut sent = 0;
        if self.backlog.is_empty()
            && self.pieces.cut(pair, &mut self.queue, credits, message, &mut sent)?
        {
            return Ok(());
        }
        self.message_bytes += message.len() + OVERHEAD;
        if self.message_bytes > MAX_MESSAGES {
            return Err(Error::not_reading(MAX_MESSAGES));
        }
        self.backlog.push_back(Waiting::Message(message.to_vec(), sent));
        Ok(())
    }

    /// Queues a write behind all that came before.
    pub fn push_write(&mut self, write: Transfer) -> Result<(), Error> {
        self.write_bytes += write.heap_len() + OVERHEAD;
        if self.write_bytes > MAX_WRITES {
            return Err(Error::not_reading(MAX_WRITES));
        }
        self.backlog.push_back(Waiting::Write(write));
        Ok(())
    }

    /// A write stays in place meanwhile, so that an error cannot drop a buffer that the adapter has.
    fn issue_backlog(&mut self, pair: &QueuePair, credits: &Credits) -> Result<(), Error> {
        while let Some(first) = self.backlog.front_mut() {
            let is_issued = match (first, &self.transfers) {
                (Waiting::Message(message, sent), _) => {
                    self.pieces.cut(pair, &mut self.queue, credits, message, sent)?
                }
                (Waiting::Write(write), Some(transfers)) => {
                    transfers.advance_write(pair, &mut self.queue, write)?
                }
                (Waiting::Write(_), None) => unreachable!("only a server writes"),
            };
            match self.backlog.pop_front_if(|_| is_issued) {
                None => break,
                Some(Waiting::Message(message, _)) => {
                    self.message_bytes -= message.len() + OVERHEAD
                }
                Some(Waiting::Write(write)) => {
                    self.write_bytes -= write.heap_len() + OVERHEAD;
                    if let Some(transfers) = &mut self.transfers {
                        transfers.keep(write);
                    }
                }
            }
        }
        Ok(())
    }

    /// Queues a last piece, whose completion shows that the peer's adapter has all before it.
    pub fn farewell(&mut self, pair: &QueuePair) -> Result<Option<Ticket>, Error> {
        if !self.backlog.is_empty() || !self.pieces.has_slot(pair, &mut self.queue)? {
            return Ok(None);
        }
        let header = Header { kind: Kind::Empty, credits: 0 };
        Ok(Some(self.pieces.issue(pair, &mut self.queue, header, &[], true)))
    }

    /// Posts all that can go.
    pub fn flush(&mut self, pair: &QueuePair, credits: &Credits) -> Result<(), Error> {
        self.issue_backlog(pair, credits)?;
        if credits.return_is_due() && self.pieces.has_slot(pair, &mut self.queue)? {
            let header = Header { kind: Kind::Empty, credits: credits.repay() };
            self.pieces.issue(pair, &mut self.queue, header, &[], false);
        }
        if let Some(transfers) = &mut self.transfers {
            transfers.advance(pair, &mut self.queue)?;
        }
        self.queue.post(pair)
    }

    /// Whether a later `flush` has work, or a fetched read waits to be taken.
    pub fn has_leftovers(&self) -> bool {
        !self.backlog.is_empty()
            || self.queue.has_unposted()
            || self.has_fetched()
            || self.transfers.as_ref().is_some_and(Transfers::is_reading)
    }

    pub fn has_fetched(&self) -> bool {
        self.transfers.as_ref().is_some_and(Transfers::has_fetched)
    }

    /// Gives the buffers of complete writes back to the pool.
    pub fn release_writes(&mut self, pair: &QueuePair) -> Result<(), Error> {
        self.transfers.as_mut().map_or(Ok(()), |it| it.release_writes(pair, &mut self.queue))
    }

    /// Whether the adapter has buffers that should go back to the pool before long.
    pub fn is_writing(&self) -> bool {
        self.transfers.as_ref().is_some_and(Transfers::is_writing)
    }

    /// After `flush`: whether something waits for a completion and not for the peer's credits.
    pub fn awaits_completion(&self, credits: &Credits) -> bool {
        let is_first_stalled = match self.backlog.front() {
            Some(Waiting::Message(..)) => credits.any_held(),
            Some(Waiting::Write(_)) => true,
            None => false,
        };
        is_first_stalled
            || credits.return_is_due()
            || self.transfers.as_ref().is_some_and(Transfers::is_reading)
    }

    /// Drops all that waits, and gives its buffers back. The queue pair must be destroyed.
    pub fn clear(&mut self) {
        self.backlog.clear();
        self.transfers.iter_mut().for_each(Transfers::clear);
    }
}

impl Pieces {
    /// Queues the pieces of `message` from `sent` on, and tells whether all of them fitted.
    fn cut(
        &mut self,
        pair: &QueuePair,
        queue: &mut SendQueue,
        credits: &Credits,
        message: &[u8],
        sent: &mut usize,
    ) -> Result<bool, Error> {
        while self.has_slot(pair, queue)? && credits.spend() {
            let end = message.len().min(*sent + PIECE - HEADER);
            let kind = if end == message.len() { Kind::Last } else { Kind::Part };
            let header = Header { kind, credits: credits.repay() };
            self.issue(pair, queue, header, &message[*sent..end], false);
            if kind == Kind::Last {
                return Ok(true);
            }
            *sent = end;
        }
        Ok(false)
    }

    fn has_slot(&self, pair: &QueuePair, queue: &mut SendQueue) -> Result<bool, Error> {
        queue.is_complete(pair, self.users[self.next_slot])
    }

    fn issue(
        &mut self,
        pair: &QueuePair,
        queue: &mut SendQueue,
        header: Header,
        body: &[u8],
        signal: bool,
    ) -> Ticket {
        let slot = self.next_slot;
        self.next_slot = (slot + 1) % SLOTS;
        let range = slot * PIECE..slot * PIECE + HEADER + body.len();
        // SAFETY: `has_slot` saw that the buffer's last user is complete.
        let buffer = unsafe { &mut *self.buffers.at(range.clone()) };
        buffer[..HEADER].copy_from_slice(&header.encode());
        buffer[HEADER..].copy_from_slice(body);
        let send_flags = if range.len() <= pair.inline { sys::IBV_SEND_INLINE } else { 0 };
        let work = sys::ibv_send_wr { opcode: sys::IBV_WR_SEND, send_flags, ..Default::default() };
        // SAFETY: `users` keeps the buffer from being used again until then.
        self.users[slot] = unsafe { queue.issue(work, self.buffers.entry(range), signal) };
        self.users[slot]
    }
}
