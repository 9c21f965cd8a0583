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
use crate::{Error, Remote};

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
        for start in (0..len).step_by(SMALLEST) {
            let span = start..len.min(start + SMALLEST);
            self.read_into(self.stage_smallest()?, from, span, |bytes| {
                all.extend_from_slice(bytes)
            })?;
        }
        Ok(drain(&[IoSlice::new(&all)]))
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
        let (mut outbox, ticket) = self.queue(sys::IBV_WR_RDMA_WRITE, &buffer, to, span)?;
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
        let ticket = self.queue(sys::IBV_WR_RDMA_READ, &buffer, from, span)?.1.unwrap_or(0);
        drop(self.until(|outbox| Ok(outbox.is_complete(&self.pair, ticket)?.then_some(())))?);
        // SAFETY: the adapter is done with the buffer, and this thread has it to itself.
        let taken = take(unsafe { &*buffer.at(0..len) });
        self.outbox.lock().staging.give(buffer);
        Ok(taken)
    }

    /// Queues the work between the start of `buffer` and the bytes `span` of `remotes`, and returns
    /// the last ticket with the outbox still locked.
    fn queue(
        &self,
        opcode: sys::ibv_wr_opcode,
        buffer: &Region,
        remotes: &[Remote],
        span: Range<usize>,
    ) -> Result<(MutexGuard<'_, Outbox>, Option<Ticket>), Error> {
        let len = span.len();
        let mut runs = runs(remotes, span).peekable();
        let (mut at, mut last) = (0, None);
        self.until(|outbox| {
            while let Some(&run) = runs.peek() {
                let end = at + run.len as usize;
                // SAFETY: the callers leave the buffer alone until the last ticket is complete, and
                // after a failure they deregister it.
                last = unsafe {
                    outbox.transfer(&self.pair, opcode, buffer.entry(at..end), run, end == len)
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

/// The bytes `span` of `remotes`, with neighbours joined so that they take one work request.
fn runs(remotes: &[Remote], span: Range<usize>) -> impl Iterator<Item = Remote> {
    let mut next = 0;
    let mut parts = remotes
        .iter()
        .filter_map(move |remote| {
            let start = next;
            next += remote.len as usize;
            let (from, to) = (start.max(span.start), next.min(span.end));
            let address = remote.address.wrapping_add((from - start) as u64);
            (from < to).then(|| Remote { address, len: (to - from) as u32, key: remote.key })
        })
        .peekable();
    std::iter::from_fn(move || {
        let mut run = parts.next()?;
        while let Some(part) = parts.next_if(|part| {
            part.key == run.key && part.address == run.address.wrapping_add(run.len.into())
        }) {
            run.len += part.len;
        }
        Some(run)
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn runs_join_neighbours_and_keep_to_the_span() {
        let remote = |address, len, key| Remote { address, len, key };
        let remotes = [remote(0, 10, 1), remote(10, 10, 1), remote(7, 0, 3), remote(20, 10, 2)];
        assert!(runs(&remotes, 5..25).eq([remote(5, 15, 1), remote(20, 5, 2)]));
        assert_eq!(runs(&remotes, 0..0).count(), 0);
    }
}
