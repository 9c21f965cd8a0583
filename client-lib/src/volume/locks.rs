//! Advisory locks. The server keeps them; the client remembers its own, to reclaim them.

use std::sync::Arc;
use std::time::Duration;

use dafs_os::sync::Mutex;
use dafs_proto::{Failure, Lock, LockRecovery, Op, Outcome, Range};
use rustc_hash::FxHashMap;

use super::Volume;
use super::inode::{Inode, State};
use crate::error::fail;
use crate::provider::{Request, confused};
use crate::{Error, Result};

/// How often a waiting lock asks its caller's patience.
const ASK: Duration = Duration::from_millis(50);

/// The locks that wait at the server, each with its outcome once it has one.
#[derive(Default)]
pub(super) struct Tickets(Mutex<FxHashMap<u64, Ticket>>);

struct Ticket {
    inode: Arc<Inode>,
    lock: Lock,
    outcome: Option<Result<()>>,
}

impl State {
    /// Takes the range of `lock` out of its owner's locks.
    fn unlock(&mut self, lock: &Lock) {
        let cut = |held: Lock| {
            let (range, hole) = (held.range, lock.range);
            let is_hit = held.owner == lock.owner && held.family == lock.family;
            let parts = match is_hit && range.overlaps(hole) {
                true => [Range::new(range.start, hole.start), Range::new(hole.end, range.end)],
                false => [range, Range::new(0, 0)],
            };
            parts
                .into_iter()
                .filter(|part| !part.is_empty())
                .map(move |range| Lock { range, ..held })
        };
        let locks = &mut self.rare_mut().locks;
        *locks = locks.drain(..).flat_map(cut).collect();
    }

    fn lock(&mut self, mut lock: Lock) {
        if lock.recovery == LockRecovery::Repair {
            lock.recovery = LockRecovery::Persist;
        }
        self.unlock(&lock);
        self.rare_mut().locks.push(lock);
    }

    /// Whether the server acts on the file if this client fails.
    fn has_strong_locks(&self) -> bool {
        self.rare().locks.iter().any(|lock| lock.recovery != LockRecovery::Release)
    }
}

impl Volume {
    pub(super) fn take_lock(
        &self,
        inode: &Arc<Inode>,
        lock: Lock,
        patience: Option<&dyn Fn() -> bool>,
    ) -> Result<()> {
        // A rollback goes to where the file stood at locking.
        if lock.recovery != LockRecovery::Release {
            self.flush_file(inode)?;
        }
        let Some(patience) = patience else { return self.ask_lock(inode, lock, None).map(drop) };
        loop {
            let (ticket, epoch) = (self.next_serial(), self.provider.epoch());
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
        let op = Op::Lock { node: inode.id, lock, ticket, reclaim: false };
        let inode = Arc::clone(inode);
        self.provider.call(Request::new(vec![op]), move |volume, mut answer| {
            match answer.take()? {
                Outcome::Done => {
                    volume.granted(&inode, lock);
                    Ok(true)
                }
                Outcome::Queued if ticket.is_some() => Ok(false),
                _ => Err(confused()),
            }
        })
    }

    fn granted(&self, inode: &Inode, lock: Lock) {
        inode.state.write().lock(lock);
    }

    /// The server's word on a lock that waited.
    pub(super) fn locked(&self, ticket: u64, failure: Option<Failure>) {
        let waiting = self.tickets.0.lock().get(&ticket).map(|it| (Arc::clone(&it.inode), it.lock));
        if let (Some((inode, lock)), None) = (waiting, &failure) {
            self.granted(&inode, lock);
        }
        if let Some(ticket) = self.tickets.0.lock().get_mut(&ticket) {
            ticket.outcome = Some(failure.map_or(Ok(()), |failure| Err(Error::from(failure))));
        }
    }

    pub(super) fn find_conflict(&self, inode: &Inode, lock: Lock) -> Result<Option<Lock>> {
        match self.ask(Request::new(vec![Op::TestLock { node: inode.id, lock }]))? {
            Outcome::Conflict(lock) => Ok(lock),
            _ => Err(confused()),
        }
    }

    pub(super) fn release_lock(&self, inode: &Arc<Inode>, lock: Lock) -> Result<()> {
        // What was written under such a lock must not be lost once nothing marks it as unfinished.
        let is_strong = inode.state.read().has_strong_locks();
        if is_strong {
            self.sync_file(inode)?;
        }
        let Lock { owner, family, range, .. } = lock;
        let op = Op::Unlock { node: inode.id, owner, family, range };
        let inode = Arc::clone(inode);
        self.provider.call(Request::new(vec![op]), move |_, mut answer| {
            answer.take().map(|_| inode.state.write().unlock(&lock))
        })
    }

    /// Releases all locks of one owner, or of every owner, at a close.
    pub(super) fn release_locks(&self, inode: &Arc<Inode>, owner: Option<u64>) {
        let mut locks = inode.state.read().rare().locks.clone();
        locks.retain(|lock| owner.is_none_or(|owner| lock.owner == owner));
        locks.sort_by_key(|lock| (lock.owner, lock.family));
        locks.dedup_by_key(|lock| (lock.owner, lock.family));
        for lock in locks {
            if let Err(error) = self.release_lock(inode, Lock { range: Range::ALL, ..lock }) {
                tracing::warn!(%error, "cannot release a lock at close");
            }
        }
    }
}
