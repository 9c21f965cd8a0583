//! One-sided transfers: the server's RDMA WRITE and RDMA READ. No call here waits.
//!
//! A transfer owns its buffer for as long as the adapter may touch it. Without a buffer from the
//! staging pool, it keeps its bytes on the heap and moves them in steps through a small reserve
//! that each connection has, so it finishes whatever the other connections do.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;

use dafs_verbs_sys as sys;
use smallvec::SmallVec;

use super::domain::Region;
use super::piece::CREDITS;
use super::queue_pair::{QueuePair, SEND_DEPTH};
use super::send_queue::{SendQueue, Ticket};
use super::staging::{Account, Staged};
use crate::parts::runs;
use crate::{Cargo, Error, Remote};

/// The send queue's room for one-sided work. The rest is kept for pieces of messages.
const DEPTH: u64 = (SEND_DEPTH - CREDITS) as u64;
/// The size of the reserve for each direction.
const STEP: usize = 32 << 10;

/// The server's end of a transfer.
pub(super) enum Buffer {
    Staged(Staged),
    Heap(Vec<u8>),
}

pub(super) struct Transfer {
    opcode: sys::ibv_wr_opcode,
    remotes: SmallVec<[Remote; 2]>,
    len: usize,
    buffer: Buffer,
    /// The bytes whose work is in the send queue, and the last ticket of that work.
    issued: usize,
    ticket: Ticket,
    /// The bytes that are in the reserve.
    step: Range<usize>,
}

/// The transfers of a server's connection, but for the writes that wait among its messages.
pub(super) struct Transfers {
    account: Arc<Account>,
    /// A step of a write, then a step of a read.
    reserve: Region,
    /// Writes that the adapter has.
    writing: VecDeque<Transfer>,
    /// Reads go through these stages in order, each with its tag. The first has no buffer yet.
    wanted: VecDeque<(u64, SmallVec<[Remote; 2]>, usize)>,
    issuing: Option<(u64, Transfer)>,
    reading: VecDeque<(u64, Transfer)>,
    fetched: VecDeque<(u64, Cargo)>,
    /// The bytes of all reads that have completed.
    bytes_read: u64,
}

impl Buffer {
    pub fn new(account: &Arc<Account>, len: usize) -> Self {
        let staged = (len > 0).then(|| account.take(len)).flatten();
        staged.map_or_else(|| Self::Heap(vec![0; len]), Self::Staged)
    }

    pub fn bytes(&mut self) -> &mut [u8] {
        match self {
            Self::Staged(staged) => staged.as_mut(),
            Self::Heap(bytes) => bytes,
        }
    }
}

impl Transfer {
    /// A write of the first `len` bytes of `buffer`.
    pub fn write(to: &[Remote], mut buffer: Buffer, len: usize) -> Self {
        assert!(len <= buffer.bytes().len());
        Self::new(sys::IBV_WR_RDMA_WRITE, to.into(), buffer, len)
    }

    fn new(
        opcode: sys::ibv_wr_opcode,
        remotes: SmallVec<[Remote; 2]>,
        buffer: Buffer,
        len: usize,
    ) -> Self {
        Self { opcode, remotes, len, buffer, issued: 0, ticket: 0, step: 0..0 }
    }

    /// The memory that it takes besides the pool's.
    pub fn heap_len(&self) -> usize {
        if let Buffer::Heap(bytes) = &self.buffer { bytes.len() } else { 0 }
    }

    /// Issues as much as it can, and tells whether the next transfer may follow.
    fn advance(
        &mut self,
        pair: &QueuePair,
        queue: &mut SendQueue,
        reserve: &Region,
    ) -> Result<bool, Error> {
        let is_read = self.opcode == sys::IBV_WR_RDMA_READ;
        let room = |step: &Range<usize>| {
            let start = usize::from(is_read) * STEP;
            start..start + step.len()
        };
        loop {
            let bytes = match &mut self.buffer {
                Buffer::Heap(bytes) => bytes,
                Buffer::Staged(staged) => {
                    let whole = staged.entry();
                    return self.issue(pair, queue, 0..self.len, whole);
                }
            };
            if self.issued == self.step.end {
                if !queue.is_complete(pair, self.ticket)? {
                    return Ok(false);
                }
                let last = self.step.clone();
                self.step = last.end..self.len.min(last.end + STEP);
                // SAFETY: the adapter is done with the last step, and one transfer at a time uses
                // each half of the reserve.
                unsafe {
                    if is_read {
                        bytes[last.clone()].copy_from_slice(&*reserve.at(room(&last)));
                    } else {
                        (*reserve.at(room(&self.step))).copy_from_slice(&bytes[self.step.clone()]);
                    }
                }
                if self.step.is_empty() {
                    return Ok(true);
                }
            }
            if !self.issue(pair, queue, self.step.clone(), reserve.entry(room(&self.step)))? {
                return Ok(false);
            }
        }
    }

    /// Issues the rest of `span`, which starts at `local`, and tells whether all of it had room.
    fn issue(
        &mut self,
        pair: &QueuePair,
        queue: &mut SendQueue,
        span: Range<usize>,
        local: sys::ibv_sge,
    ) -> Result<bool, Error> {
        for run in runs(&self.remotes, self.issued..span.end) {
            if !queue.has_room(pair, DEPTH)? {
                return Ok(false);
            }
            let mut work = sys::ibv_send_wr { opcode: self.opcode, ..Default::default() };
            work.wr.rdma.remote_addr = run.address;
            work.wr.rdma.rkey = run.key;
            let addr = local.addr + (self.issued - span.start) as u64;
            let entry = sys::ibv_sge { addr, length: run.len, ..local };
            self.issued += run.len as usize;
            // SAFETY: the outbox keeps the transfer until this ticket is complete, or the queue
            // pair is destroyed.
            self.ticket = unsafe { queue.issue(work, entry, self.issued == span.end) };
        }
        Ok(true)
    }
}

impl Transfers {
    pub fn new(pair: &QueuePair, account: Arc<Account>) -> Result<Self, Error> {
        Ok(Self {
            account,
            reserve: pair.domain.staging_buffer(2 * STEP)?,
            writing: VecDeque::new(),
            wanted: VecDeque::new(),
            issuing: None,
            reading: VecDeque::new(),
            fetched: VecDeque::new(),
            bytes_read: 0,
        })
    }

    /// Issues as much of a write as it can. If it says that this was all, call `keep`.
    pub fn advance_write(
        &self,
        pair: &QueuePair,
        queue: &mut SendQueue,
        write: &mut Transfer,
    ) -> Result<bool, Error> {
        write.advance(pair, queue, &self.reserve)
    }

    /// Keeps a write until the adapter is done with its buffer.
    pub fn keep(&mut self, write: Transfer) {
        if let Buffer::Staged(_) = write.buffer {
            self.writing.push_back(write);
        }
    }

    /// Queues a read of `len` bytes, which is not zero.
    pub fn fetch(&mut self, tag: u64, from: &[Remote], len: usize) {
        self.wanted.push_back((tag, from.into(), len));
    }

    pub fn take_fetched(&mut self) -> Option<(u64, Cargo)> {
        self.fetched.pop_front()
    }

    /// Ends the transfers that are complete, and issues the reads that can go.
    pub fn advance(&mut self, pair: &QueuePair, queue: &mut SendQueue) -> Result<(), Error> {
        self.release_writes(pair, queue)?;
        loop {
            if self.issuing.is_none() {
                self.issuing = self.next_read();
            }
            let Some((_, read)) = &mut self.issuing else { break };
            if !read.advance(pair, queue, &self.reserve)? {
                break;
            }
            self.reading.extend(self.issuing.take());
        }
        if !self.reading.is_empty() {
            let completed = queue.reap(pair)?;
            self.release_writes(pair, queue)?;
            while let Some((tag, read)) = self.reading.pop_front_if(|it| it.1.ticket <= completed) {
                self.bytes_read += read.len as u64;
                let cargo = match read.buffer {
                    Buffer::Staged(staged) => Cargo::lent(staged),
                    Buffer::Heap(bytes) => bytes.into(),
                };
                self.fetched.push_back((tag, cargo));
            }
        }
        Ok(())
    }

    /// Gives the buffers of complete writes back to the pool.
    pub fn release_writes(&mut self, pair: &QueuePair, queue: &mut SendQueue) -> Result<(), Error> {
        if !self.writing.is_empty() {
            let completed = queue.reap(pair)?;
            while self.writing.pop_front_if(|write| write.ticket <= completed).is_some() {}
        }
        Ok(())
    }

    /// Gives the first wanted read a buffer. It waits only for buffers of its own connection.
    fn next_read(&mut self) -> Option<(u64, Transfer)> {
        let len = self.wanted.front()?.2;
        let buffer = match self.account.take(len) {
            Some(staged) => Buffer::Staged(staged),
            None if self.account.expects_return() => Buffer::Staged(self.account.take(len)?),
            None => Buffer::new(&self.account, len),
        };
        let (tag, remotes, _) = self.wanted.pop_front()?;
        Some((tag, Transfer::new(sys::IBV_WR_RDMA_READ, remotes, buffer, len)))
    }

    pub fn has_fetched(&self) -> bool {
        !self.fetched.is_empty()
    }

    /// Whether a read has yet to complete.
    pub fn is_reading(&self) -> bool {
        !self.wanted.is_empty() || self.issuing.is_some() || !self.reading.is_empty()
    }

    /// While a read has yet to complete: a count that grows as others do.
    pub fn progress(&self) -> Option<u64> {
        self.is_reading().then_some(self.bytes_read)
    }

    /// Whether the adapter has buffers of writes.
    pub fn is_writing(&self) -> bool {
        !self.writing.is_empty()
    }

    /// Drops every transfer. The queue pair must be destroyed.
    pub fn clear(&mut self) {
        self.writing.clear();
        self.wanted.clear();
        self.issuing = None;
        self.reading.clear();
        self.fetched.clear();
    }
}
