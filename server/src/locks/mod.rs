//! Advisory locks. The table is pure; this file ties it to sessions, and `strong` to the disk.

mod file;
mod strong;
mod table;

use dafs_coherence::Claim;
use dafs_proto::{Callback, Failure};

pub(crate) use file::State;
pub(crate) use strong::{LockChange, load, stored_nodes};
#[cfg(test)]
pub(crate) use table::Stored;
pub(crate) use table::{LockTable, Taken};

use crate::volume::{Locked, Phase};

/// Whom to tell when a change of a strong lock has been stored, or has failed.
#[derive(Clone, Copy)]
pub(crate) enum Asker {
    Request(Claim),
    Ticket(u64),
}

impl Locked<'_> {
    /// Tells the waiters whose turn has come.
    pub fn answer_lock_waiters(&mut self) {
        while let Some(answer) = self.locks.next_answer() {
            let (client, asker) = (answer.client, Asker::Ticket(answer.ticket));
            match answer.result {
                Ok(Taken::Reserved(number)) => {
                    let change = LockChange::Lock(answer.lock, number);
                    self.store_lock_change(client, answer.node, change, asker);
                }
                result => self.tell(client, asker, result.map(drop)),
            }
        }
    }

    /// Frees the locks of a client whose lease has run out, but for the strong ones.
    pub fn fail_locks(&mut self, client: u64) {
        let strong = self.locks.holds_strong(client);
        self.locks.end(client, true);
        if strong {
            self.recover_locks();
        }
    }

    /// Deals with the strong locks whose holders did not come back after a restart.
    pub fn fail_absent_lock_holders(&mut self) {
        let held = self.locks.pieces().map(|(_, piece)| piece.client);
        let holders: std::collections::BTreeSet<_> = held.collect();
        for &client in &holders {
            let is_back = self.holder_of(client).is_some_and(|holder| self.is_live(holder));
            if !is_back && self.awaits(client) != Some(true) {
                self.locks.end(client, true);
            }
        }
        if self.locks.pieces().any(|(_, piece)| piece.has_failed()) {
            self.recover_locks();
        }
    }

    fn recover_locks(&mut self) {
        self.store_failures();
        // A rollback would keep clients from reclaiming their part of the file.
        if matches!(self.phase, Phase::Serving) {
            self.start_rollbacks();
        }
    }

    fn tell(&mut self, client: u64, asker: Asker, result: Result<(), Failure>) {
        match asker {
            Asker::Request(claim) => {
                if let Some(outcome) = self.waiting.lock_outcome(claim) {
                    *outcome = Some(result);
                    self.wake(claim);
                }
            }
            Asker::Ticket(ticket) => {
                if let Some(link) = self.holder_of(client).and_then(|holder| self.link(holder)) {
                    link.call_back(Callback::Locked { ticket, failure: result.err() });
                }
            }
        }
    }
}

#[cfg(test)]
mod tests;
