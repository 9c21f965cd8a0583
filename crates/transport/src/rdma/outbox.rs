//! The sending half: the send queue, and the messages that wait for credits.

use std::collections::VecDeque;

use dafs_verbs_sys as sys;

use super::completions::BATCH;
use super::domain::Region;
use super::piece::{CREDITS, Credits, HEADER, Header, Kind, PIECE};
use super::queue_pair::{QueuePair, SEND_DEPTH};
use super::staging::Staging;
use crate::{Error, Remote};

/// Buffers for pieces that the peer's adapter has not acknowledged.
const SLOTS: usize = CREDITS;
/// The send queue's room for one-sided work. The rest is kept for pieces.
const TRANSFER_DEPTH: u64 = (SEND_DEPTH - SLOTS) as u64;
/// One completion stands for up to this much work before it.
const SIGNAL_EVERY: u64 = 16;
/// Bytes of messages that may wait for credits: the longest reply in every slot, twice over.
const MAX_BACKLOG: usize = 16 << 20;
/// What a waiting message counts for besides its bytes.
const BACKLOG_OVERHEAD: usize = 64;

/// The number of a work request. They count from 1 and complete in order.
pub(super) type Ticket = u64;

pub(super) struct Outbox {
    buffers: Region,
    /// The work that last used each buffer.
    users: [Ticket; SLOTS],
    next_slot: usize,
    /// Work for the next doorbell.
    batch: Vec<(sys::ibv_send_wr, sys::ibv_sge)>,
    issued: Ticket,
    signalled: Ticket,
    completed: Ticket,
    /// Whole messages, and how much of the first is sent.
    backlog: VecDeque<Vec<u8>>,
    backlog_sent: usize,
    backlog_bytes: usize,
    pub staging: Staging,
}

// SAFETY: the pointers in `batch` are set and used within one call of `QueuePair::post`.
unsafe impl Send for Outbox {}

impl Outbox {
    pub fn new(pair: &QueuePair, staging: Staging) -> Result<Self, Error> {
        Ok(Self {
            buffers: pair.domain.buffer(SLOTS * PIECE)?,
            users: [0; SLOTS],
            next_slot: 0,
            batch: Vec::new(),
            issued: 0,
            signalled: 0,
            completed: 0,
            backlog: VecDeque::new(),
            backlog_sent: 0,
            backlog_bytes: 0,
            staging,
        })
    }

    /// Queues a message behind the earlier ones. `flush` rings the doorbell.
    pub fn push(
        &mut self,
        pair: &QueuePair,
        credits: &Credits,
        message: &[u8],
    ) -> Result<(), Error> {
        if self.backlog.is_empty() {
            match self.cut(pair, credits, message, 0)? {
                None => return Ok(()),
                Some(sent) => self.backlog_sent = sent,
            }
        }
        self.backlog_bytes += message.len() + BACKLOG_OVERHEAD;
        if self.backlog_bytes > MAX_BACKLOG {
            return Err(Error::not_reading(MAX_BACKLOG));
        }
        self.backlog.push_back(message.to_vec());
        Ok(())
    }

    /// Queues the pieces of `message` from `sent` on. If not all fit, it tells where it stopped.
    fn cut(
        &mut self,
        pair: &QueuePair,
        credits: &Credits,
        message: &[u8],
        mut sent: usize,
    ) -> Result<Option<usize>, Error> {
        while self.has_slot(pair)? && credits.spend() {
            let end = message.len().min(sent + PIECE - HEADER);
            let kind = if end == message.len() { Kind::Last } else { Kind::Part };
            self.piece(pair, Header { kind, credits: credits.repay() }, &message[sent..end]);
            if kind == Kind::Last {
                return Ok(None);
            }
            sent = end;
        }
        Ok(Some(sent))
    }

    fn has_slot(&mut self, pair: &QueuePair) -> Result<bool, Error> {
        self.is_complete(pair, self.users[self.next_slot])
    }

    fn piece(&mut self, pair: &QueuePair, header: Header, body: &[u8]) {
        let start = self.next_slot * PIECE;
        let range = start..start + HEADER + body.len();
        // SAFETY: `has_slot` saw that the buffer's last user is complete.
        let buffer = unsafe { &mut *self.buffers.at(range.clone()) };
        buffer[..HEADER].copy_from_slice(&header.encode());
        buffer[HEADER..].copy_from_slice(body);
        let send_flags = if range.len() <= pair.inline { sys::IBV_SEND_INLINE } else { 0 };
        let work = sys::ibv_send_wr { opcode: sys::IBV_WR_SEND, send_flags, ..Default::default() };
        self.users[self.next_slot] = self.issue(work, self.buffers.entry(range), false);
        self.next_slot = (self.next_slot + 1) % SLOTS;
    }

    fn issue(&mut self, mut work: sys::ibv_send_wr, entry: sys::ibv_sge, signal: bool) -> Ticket {
        self.issued += 1;
        work.wr_id = self.issued;
        if signal || self.issued - self.signalled >= SIGNAL_EVERY {
            work.send_flags |= sys::IBV_SEND_SIGNALED;
            self.signalled = self.issued;
        }
        self.batch.push((work, entry));
        self.issued
    }

    /// Queues one RDMA READ or WRITE, if there is room. Only a `last` one's ticket can be awaited.
    ///
    /// # Safety
    /// The bytes of `local` belong to the adapter until the ticket is complete.
    pub unsafe fn transfer(
        &mut self,
        pair: &QueuePair,
        opcode: sys::ibv_wr_opcode,
        local: sys::ibv_sge,
        remote: Remote,
        last: bool,
    ) -> Result<Option<Ticket>, Error> {
        if !self.is_complete(pair, (self.issued + 1).saturating_sub(TRANSFER_DEPTH))? {
            return Ok(None);
        }
        let mut work = sys::ibv_send_wr { opcode, ..Default::default() };
        work.wr.rdma.remote_addr = remote.address;
        work.wr.rdma.rkey = remote.key;
        Ok(Some(self.issue(work, local, last)))
    }

    /// Queues a last piece, whose completion shows that the peer's adapter has all before it.
    pub fn farewell(&mut self, pair: &QueuePair) -> Result<Option<Ticket>, Error> {
        if !self.backlog.is_empty() || !self.has_slot(pair)? {
            return Ok(None);
        }
        self.piece(pair, Header { kind: Kind::Empty, credits: 0 }, &[]);
        if let Some((work, _)) = self.batch.last_mut() {
            work.send_flags |= sys::IBV_SEND_SIGNALED;
        }
        Ok(Some(self.issued))
    }

    /// Posts all that can go.
    pub fn flush(&mut self, pair: &QueuePair, credits: &Credits) -> Result<(), Error> {
        while let Some(message) = self.backlog.pop_front() {
            if let Some(sent) = self.cut(pair, credits, &message, self.backlog_sent)? {
                self.backlog_sent = sent;
                self.backlog.push_front(message);
                break;
            }
            self.backlog_sent = 0;
            self.backlog_bytes -= message.len() + BACKLOG_OVERHEAD;
        }
        if credits.return_is_due() && self.has_slot(pair)? {
            self.piece(pair, Header { kind: Kind::Empty, credits: credits.repay() }, &[]);
        }
        if self.batch.is_empty() {
            return Ok(());
        }
        // SAFETY: `users` guards the buffers of pieces, and the callers of `transfer` the others.
        let posted = unsafe { pair.post(&mut self.batch) };
        self.batch.clear();
        posted
    }

    /// Whether a later `flush` has work.
    pub fn has_leftovers(&self) -> bool {
        !self.backlog.is_empty() || !self.batch.is_empty()
    }

    /// After `flush`: whether something waits for a completion and not for the peer's credits.
    pub fn is_stalled(&self, credits: &Credits) -> bool {
        credits.return_is_due() || (!self.backlog.is_empty() && credits.any_held())
    }

    /// Whether the work with this ticket is done.
    pub fn is_complete(&mut self, pair: &QueuePair, ticket: Ticket) -> Result<bool, Error> {
        if self.completed < ticket {
            self.reap(pair)?;
        }
        Ok(self.completed >= ticket)
    }

    /// Takes the completions that have come, and frees the buffers of their work.
    pub fn reap(&mut self, pair: &QueuePair) -> Result<(), Error> {
        while pair.sent.take(|work| self.completed = work.id)? == BATCH {}
        self.staging.release(self.completed);
        Ok(())
    }
}
