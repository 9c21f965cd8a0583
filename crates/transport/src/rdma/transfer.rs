//! One-sided transfers: the server's RDMA WRITE and RDMA READ.

use std::io::{self, IoSlice, IoSliceMut};
use std::ops::Range;

use dafs_os::sync::MutexGuard;
use dafs_verbs_sys as sys;

use super::domain::Region;
use super::link::Link;
use super::outbox::{Outbox, Ticket};
use super::staging::{Offer, SMALLEST};
use crate::connection::transfer_len;
use crate::parts::{runs, spans};
use crate::{Error, Remote};

/// How much of a transfer goes to the adapter while the file is busy with the rest.
pub(super) const PART: usize = 128 << 10;

impl Link {
    /// It only queues the work, so that the reply that follows shares its doorbell.
    pub(super) fn place(
        &self,
        to: &[Remote],
        fill: &mut dyn FnMut(&mut [IoSliceMut<'_>]) -> io::Result<usize>,
    ) -> Result<io::Result<usize>, Error> {
        let len = transfer_len(to)?;
        let Some(buffer) = self.stage(len)? else {
            let mut bytes = vec![0; len];
            let filled = fill(&mut [IoSliceMut::new(&mut bytes)]);
            bytes.truncate(*filled.as_ref().unwrap_or(&0));
            for (index, chunk) in bytes.chunks(SMALLEST).enumerate() {
                let buffer = self.stage_smallest()?;
                // SAFETY: this thread has the buffer to itself.
                unsafe { &mut *buffer.at(0..chunk.len()) }.copy_from_slice(chunk);
                self.write_from(buffer, to, index * SMALLEST..index * SMALLEST + chunk.len())?;
            }
            return Ok(filled);
        };
        // SAFETY: this thread has the buffer to itself.
        let filled = fill(&mut [IoSliceMut::new(unsafe { &mut *buffer.at(0..len) })]);
        self.write_from(buffer, to, 0..len.min(*filled.as_ref().unwrap_or(&0)))?;
        Ok(filled)
    }

    pub(super) fn fetch(
        &self,
        from: &[Remote],
        drain: &mut dyn FnMut(&[IoSlice<'_>]) -> io::Result<usize>,
    ) -> Result<io::Result<usize>, Error> {
        let len = transfer_len(from)?;
        if let Some(buffer) = self.stage(len)? {
            return self.read_into(buffer, from, 0..len, |bytes| drain(&[IoSlice::new(bytes)]));
        }
        let mut all = Vec::with_capacity(len);
        for span in spans(len, SMALLEST) {
            self.read_into(self.stage_smallest()?, from, span, |bytes| {
                all.extend_from_slice(bytes)
            })?;
        }
        Ok(drain(&[IoSlice::new(&all)]))
    }

    pub(super) fn fetch_in_parts(
        &self,
        from: &[Remote],
        drain: &mut dyn FnMut(&[IoSlice<'_>]) -> io::Result<usize>,
    ) -> Result<io::Result<usize>, Error> {
        let len = transfer_len(from)?;
        let staged = if len > PART { self.stage(len)? } else { None };
        let Some(buffer) = staged else { return self.fetch(from, drain) };
        let mut tickets = Vec::new();
        for span in spans(len, PART) {
            tickets.push(self.queue(sys::IBV_WR_RDMA_READ, (&buffer, span.start), from, span)?.1);
        }
        let mut taken = Ok(0);
        for (span, ticket) in spans(len, PART).zip(tickets) {
            self.await_ticket(ticket.unwrap_or(0))?;
            if taken.as_ref().is_ok_and(|&taken| taken == span.start) {
                // SAFETY: the adapter is done with this part, and this thread has it to itself.
                let part = unsafe { &*buffer.at(span.clone()) };
                taken = drain(&[IoSlice::new(part)]).map(|count| span.start + count);
            }
        }
        self.outbox.lock().staging.give(buffer);
        Ok(taken)
    }

    fn await_ticket(&self, ticket: Ticket) -> Result<(), Error> {
        self.until(|outbox| Ok(outbox.is_complete(&self.pair, ticket)?.then_some(()))).map(drop)
    }

    /// A buffer for `len` bytes, unless the transfer has to go through the smallest in parts.
    fn stage(&self, len: usize) -> Result<Option<Region>, Error> {
        self.until(|outbox| {
            outbox.reap(&self.pair)?;
            Ok(match outbox.staging.take(&self.pair.domain, len) {
                Offer::Buffer(buffer) => Some(Some(buffer)),
                Offer::Refused => Some(None),
                Offer::Wait => None,
            })
        })
        .map(|(_, buffer)| buffer)
    }

    fn stage_smallest(&self) -> Result<Region, Error> {
        Ok(self.stage(SMALLEST)?.expect("the smallest buffers are never refused"))
    }

    fn write_from(&self, buffer: Region, to: &[Remote], span: Range<usize>) -> Result<(), Error> {
        let (mut outbox, ticket) = self.queue(sys::IBV_WR_RDMA_WRITE, (&buffer, 0), to, span)?;
        match ticket {
            Some(ticket) => outbox.staging.give_after(ticket, buffer),
            None => outbox.staging.give(buffer),
        }
        self.note_leftovers(&outbox);
        Ok(())
    }

    fn read_into<T>(
        &self,
        buffer: Region,
        from: &[Remote],
        span: Range<usize>,
        take: impl FnOnce(&[u8]) -> T,
    ) -> Result<T, Error> {
        let len = span.len();
        let ticket = self.queue(sys::IBV_WR_RDMA_READ, (&buffer, 0), from, span)?.1.unwrap_or(0);
        self.await_ticket(ticket)?;
        // SAFETY: the adapter is done with the buffer, and this thread has it to itself.
        let taken = take(unsafe { &*buffer.at(0..len) });
        self.outbox.lock().staging.give(buffer);
        Ok(taken)
    }

    /// Queues the work between `buffer` from `start` on and the bytes `span` of `remotes`, and returns
    /// the last ticket with the outbox still locked.
    fn queue(
        &self,
        opcode: sys::ibv_wr_opcode,
        (buffer, start): (&Region, usize),
        remotes: &[Remote],
        span: Range<usize>,
    ) -> Result<(MutexGuard<'_, Outbox>, Option<Ticket>), Error> {
        let finish = start + span.len();
        let mut runs = runs(remotes, span).peekable();
        let (mut at, mut last) = (start, None);
        self.until(|outbox| {
            while let Some(&run) = runs.peek() {
                let end = at + run.len as usize;
                // SAFETY: the callers leave the buffer alone until the last ticket is complete, and
                // after a failure they deregister it.
                last = unsafe {
                    outbox.transfer(&self.pair, opcode, buffer.entry(at..end), run, end == finish)
                }?;
                if last.is_none() {
                    return Ok(None);
                }
                runs.next();
                at = end;
            }
            Ok(Some(last))
        })
    }
}
