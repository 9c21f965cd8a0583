//! The adapter's queue of sends and one-sided work: what is issued, and how much of it is complete.

use dafs_verbs_sys as sys;

use super::completions::BATCH;
use super::queue_pair::QueuePair;
use crate::Error;

/// The number of a work request. They count from 1 and complete in order.
pub(super) type Ticket = u64;

pub(super) struct SendQueue {
    /// Work for the next doorbell.
    batch: Vec<(sys::ibv_send_wr, sys::ibv_sge)>,
    /// One completion stands for up to this much work.
    signal_every: u64,
    issued: Ticket,
    signalled: Ticket,
    completed: Ticket,
}

// SAFETY: the pointers in `batch` are set and used within one call of `QueuePair::post`.
unsafe impl Send for SendQueue {}

impl SendQueue {
    pub fn new(pair: &QueuePair) -> Self {
        let signal_every = pair.domain.profile.signal_every();
        Self { batch: Vec::new(), signal_every, issued: 0, signalled: 0, completed: 0 }
    }

    /// Adds work for the next doorbell. Only with `signal` is its own completion sure to be heard of.
    ///
    /// # Safety
    /// The bytes of `entry` belong to the adapter until the ticket is complete, or the queue pair
    /// is destroyed.
    pub unsafe fn issue(
        &mut self,
        mut work: sys::ibv_send_wr,
        entry: sys::ibv_sge,
        signal: bool,
    ) -> Ticket {
        self.issued += 1;
        work.wr_id = self.issued;
        if signal || self.issued - self.signalled >= self.signal_every {
            work.send_flags |= sys::IBV_SEND_SIGNALED;
            self.signalled = self.issued;
        }
        self.batch.push((work, entry));
        self.issued
    }

    /// Rings the doorbell, if there is work.
    pub fn post(&mut self, pair: &QueuePair) -> Result<(), Error> {
        if self.batch.is_empty() {
            return Ok(());
        }
        // SAFETY: the callers of `issue` vouch for the bytes.
        let posted = unsafe { pair.post(&mut self.batch) };
        self.batch.clear();
        posted
    }

    pub fn has_unposted(&self) -> bool {
        !self.batch.is_empty()
    }

    /// Whether fewer than `depth` work requests are outstanding.
    pub fn has_room(&mut self, pair: &QueuePair, depth: u64) -> Result<bool, Error> {
        self.is_complete(pair, (self.issued + 1).saturating_sub(depth))
    }

    /// Whether the work with this ticket is done.
    pub fn is_complete(&mut self, pair: &QueuePair, ticket: Ticket) -> Result<bool, Error> {
        if self.completed < ticket {
            self.reap(pair)?;
        }
        Ok(self.completed >= ticket)
    }

    /// Takes the completions that have come, and gives the last ticket that is complete.
    pub fn reap(&mut self, pair: &QueuePair) -> Result<Ticket, Error> {
        while pair.sent.take(|work| self.completed = work.id)? == BATCH {}
        Ok(self.completed)
    }
}
