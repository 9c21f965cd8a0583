//! Asking the server for advisory locks, and waiting for them.

use std::sync::Arc;
use std::time::Duration;

use dafs_coherence::client::Event;
use dafs_os::sync::Mutex;
use dafs_proto::{Failure, Lock, LockFamily, LockRecovery, Mode, Op, Outcome};
use rustc_hash::FxHashMap;

use crate::provider::{Request, protocol_error};
use crate::types::error::fail;
use crate::volume::node::inode::{Inode, State};
use crate::volume::{OpenFile, Volume};
use crate::{Error, Result};

/// How often a waiting lock asks its caller's patience.
const ASK: Duration = Duration::from_millis(50);

/// The locks that wait at the server, each with its outcome once it has one.
#[derive(Default)]
pub(in crate::volume) struct Tickets(Mutex<FxHashMap<u64, Ticket>>);

struct Ticket {
    inode: Arc<Inode>,
    lock: Lock,
    outcome: Option<Result<()>>,
}

impl OpenFile {
    /// Whether the owner of `lock` holds an `AutoRecover` lock of the same family.
    pub fn has_rollback(&self, lock: &crate::Lock) -> Result<bool> {
        let (lock, state) = (self.lock_on_wire(lock)?, self.inode.state.read());
        Ok(state.locks_like(&lock).any(|held| held.recovery == LockRecovery::AutoRecover))
    }
}

impl Volume {
    pub(in crate::volume) fn take_lock(
        &self,
        inode: &Arc<Inode>,
        lock: Lock,
        patience: Option<&dyn Fn() -> bool>,
    ) -> Result<()> {
        self.await_unlocks(inode, lock.owner)?;
        // A rollback goes to where the file stood at locking.
        if lock.recovery != LockRecovery::Release {
            self.flush_file(inode)?;
        }
        self.note_downgrade(inode, lock);
        let (epoch, mut ticket) = (self.provider.epoch(), None);
        let result = match patience {
            None => self.ask_lock(inode, lock, None).map(drop),
            Some(patience) => self.wait_for_lock(inode, lock, patience, &mut ticket),
        };
        if result.is_err() && !(self.provider.is_up() && self.provider.epoch() == epoch) {
            self.withdraw_lock(inode, lock, ticket);
        }
        result
    }

    /// Others may share the range as soon as the server has the request, so it is not reclaimed as
    /// exclusive from here on.
    fn note_downgrade(&self, inode: &Inode, lock: Lock) {
        let mut state = inode.state.write();
        let covers = |it: &Lock| it.range.contains(lock.range) && it.recovery == lock.recovery;
        if lock.mode == Mode::Shared && state.locks_like(&lock).any(covers) {
            self.note_lock(inode, &mut state, lock);
        }
    }

    fn wait_for_lock(
        &self,
        inode: &Arc<Inode>,
        lock: Lock,
        patience: &dyn Fn() -> bool,
        last_ticket: &mut Option<u64>,
    ) -> Result<()> {
        loop {
            let (ticket, epoch) = (*last_ticket.insert(self.next_serial()), self.provider.epoch());
            let waiting = Ticket { inode: Arc::clone(inode), lock, outcome: None };
            self.tickets.0.lock().insert(ticket, waiting);
            let outcome = self.queue_for(inode, lock, ticket, || {
                self.provider.is_up() && self.provider.epoch() == epoch && patience()
            });
            let told = self.tickets.0.lock().remove(&ticket).and_then(|ticket| ticket.outcome);
            match (outcome, told) {
                (_, Some(result)) => return result,
                (Ok(true), None) => return Ok(()),
                (Err(error), None) => return Err(error),
                // The grant may have been lost with the connection. Asking twice does no harm.
                (Ok(false), None) if self.provider.epoch() != epoch => {}
                (Ok(false), None) => return fail(libc::EINTR),
            }
        }
    }

    /// Says whether the lock was granted at once. If not, its ticket has the outcome, if any.
    fn queue_for(
        &self,
        inode: &Arc<Inode>,
        lock: Lock,
        ticket: u64,
        keep_waiting: impl Fn() -> bool,
    ) -> Result<bool> {
        if self.ask_lock(inode, lock, Some(ticket))? {
            return Ok(true);
        }
        let is_told = || self.tickets.0.lock().get(&ticket).is_none_or(|it| it.outcome.is_some());
        while !self.provider.wait_until(Some(ASK), is_told) {
            if !keep_waiting() {
                self.ask(Request::new(vec![Op::CancelLock { ticket }]))?;
                break;
            }
        }
        Ok(false)
    }

    fn ask_lock(&self, inode: &Arc<Inode>, lock: Lock, ticket: Option<u64>) -> Result<bool> {
        loop {
            let op = Op::Lock { node: inode.id, lock, ticket, reclaim: false };
            let inode = Arc::clone(inode);
            let told = self.provider.call(Request::new(vec![op]), move |volume, mut answer| {
                match answer.take()? {
                    // The lease may have run out since then.
                    _ if answer.replayed => Ok(None),
                    Outcome::Done => {
                        volume.granted(&inode, lock);
                        Ok(Some(true))
                    }
                    Outcome::Queued if ticket.is_some() => {
                        // As with `flock`, the server has dropped the lock that this one replaces.
                        let mut state = inode.state.write();
                        let is_plain = !state.has_strong_lock(lock.owner);
                        let is_told = |it: &Ticket| it.outcome.is_some();
                        let is_told =
                            ticket.and_then(|it| volume.tickets.0.lock().get(&it).map(is_told));
                        if lock.family == LockFamily::Whole && is_plain && is_told == Some(false) {
                            volume.apply(&inode, &mut state, Event::Unlocked(lock));
                        }
                        Ok(Some(false))
                    }
                    _ => Err(protocol_error()),
                }
            })?;
            if let Some(is_granted) = told {
                return Ok(is_granted);
            }
        }
    }

    fn granted(&self, inode: &Inode, lock: Lock) {
        self.note_lock(inode, &mut inode.state.write(), lock);
    }

    fn note_lock(&self, inode: &Inode, state: &mut State, lock: Lock) {
        self.apply(inode, state, Event::Locked(lock));
        state.rare_mut().lock_fence.get_or_insert_default();
    }

    /// The server's word on a lock that waited.
    pub(in crate::volume) fn locked(&self, ticket: u64, failure: Option<Failure>) {
        let waiting = self.tickets.0.lock().get(&ticket).map(|it| (Arc::clone(&it.inode), it.lock));
        if let (Some((inode, lock)), None) = (waiting, &failure) {
            self.granted(&inode, lock);
        }
        if let Some(ticket) = self.tickets.0.lock().get_mut(&ticket) {
            ticket.outcome = Some(failure.map_or(Ok(()), |failure| Err(Error::from(failure))));
        }
    }

    pub(in crate::volume) fn find_conflict(
        &self,
        inode: &Inode,
        lock: Lock,
    ) -> Result<Option<Lock>> {
        match self.ask(Request::new(vec![Op::TestLock { node: inode.id, lock }]))? {
            Outcome::Conflict(lock) => Ok(lock),
            _ => Err(protocol_error()),
        }
    }
}
