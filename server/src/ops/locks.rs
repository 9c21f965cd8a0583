//! `Lock`, `Unlock`, `TestLock` and `CancelLock`.

use dafs_proto::{Failure, Lock, LockFamily, LockRecovery, Mode, NodeId, Outcome, Range, Rights};
use rustix::io::Errno;

use super::claims::would_wait;
use super::{Result, Step, Stop, refuse};
use crate::locks::{Asker, LockChange, Taken};
use crate::volume::{Locked, Phase};

impl Step<'_> {
    pub(super) fn lock(
        &self,
        node: NodeId,
        lock: Lock,
        ticket: Option<u64>,
        reclaim: bool,
    ) -> Result<Outcome> {
        if let Some(outcome) = self.stored() {
            return outcome;
        }
        let (id, lock) = (self.permit_lock(node, &lock)?, checked(lock)?);
        let mut core = self.volume.lock();
        let client = self.client(&core)?;
        let is_strong = lock.recovery != LockRecovery::Release;
        if reclaim {
            let in_grace = core.go_on_reclaiming(self.holder);
            if core.locks.holds(client, id, &lock) {
                return Ok(Outcome::Done);
            }
            // The server has begun to stop since the request came. The client sends it to the next
            // server.
            if matches!(core.phase, Phase::Draining | Phase::Closed) {
                return Err(self.give_up());
            }
            if !in_grace || is_strong {
                let detail = "the lock was lost while the client was away";
                return Err(Failure::because(libc::ENOLCK, detail).into());
            }
        }
        if !self.is_first() && (is_strong || core.locks.has_strong(client, id, &lock)) {
            return Err(would_wait());
        }
        match core.locks.lock(client, id, lock, ticket.filter(|_| !reclaim))? {
            Taken::Held => Ok(Outcome::Done),
            Taken::Queued => Ok(Outcome::Queued),
            Taken::Reserved(number) => self.store(core, id, LockChange::Lock(lock, number)),
        }
    }

    pub(super) fn unlock(
        &self,
        node: NodeId,
        owner: u64,
        family: LockFamily,
        range: Range,
        failed: bool,
    ) -> Result<Outcome> {
        if let Some(outcome) = self.stored() {
            return outcome;
        }
        let (mode, recovery) = (Mode::Exclusive, LockRecovery::Release);
        let lock = checked(Lock { owner, pid: 0, family, range, mode, recovery })?;
        // A lock outlives the reference to its file, so this needs none.
        let id = if node == NodeId::CURRENT { self.node(node)?.id } else { node };
        let mut core = self.volume.lock();
        let client = self.client(&core)?;
        match core.locks.has_strong(client, id, &lock) {
            true if !self.is_first() => Err(would_wait()),
            true if failed => self.store(core, id, LockChange::Fail(lock)),
            true => self.store(core, id, LockChange::Unlock(lock)),
            false => Ok(core.locks.unlock(client, id, &lock).map(|()| Outcome::Done)?),
        }
    }

    pub(super) fn test_lock(&self, node: NodeId, lock: Lock) -> Result<Outcome> {
        let (id, lock) = (self.node(node)?.id, checked(lock)?);
        let core = self.volume.lock();
        Ok(Outcome::Conflict(core.locks.test(self.client(&core)?, id, &lock)))
    }

    pub(super) fn cancel_lock(&self, ticket: u64) -> Result<Outcome> {
        let mut core = self.volume.lock();
        let client = self.client(&core)?;
        core.locks.cancel(client, ticket);
        Ok(Outcome::Done)
    }

    fn permit_lock(&self, node: NodeId, lock: &Lock) -> Result<NodeId> {
        let node = self.node(node)?;
        let may = |access| self.require_access(&node, access);
        match (lock.recovery, lock.family, lock.mode) {
            (LockRecovery::Release, LockFamily::Whole, _) => {
                may(Rights::READ).or_else(|_| may(Rights::WRITE))?;
            }
            (LockRecovery::Release, _, Mode::Shared) => may(Rights::READ)?,
            (LockRecovery::Release, ..) => may(Rights::WRITE)?,
            (.., Mode::Exclusive) if node.is_file() => may(Rights::WRITE)?,
            _ => {
                let detail = "only an exclusive lock on a file can persist or roll back";
                return Err(Failure::because(libc::EINVAL, detail).into());
            }
        }
        Ok(node.id)
    }

    /// A session that has expired since the request came must not get a lock that nobody frees.
    fn client(&self, core: &Locked<'_>) -> Result<u64> {
        match core.sessions.get(&self.holder).filter(|session| session.is_live()) {
            Some(session) => Ok(session.client),
            None if self.is_first() => Err(Stop::Drop),
            None => Err(would_wait()),
        }
    }

    fn store(&self, mut core: Locked<'_>, node: NodeId, change: LockChange) -> Result<Outcome> {
        let client = self.client(&core)?;
        core.waiting.await_lock_change(self.claim);
        core.store_lock_change(client, node, change, Asker::Request(self.claim));
        Err(Stop::Wait)
    }

    /// The outcome, if the operation was woken because its change is stored.
    fn stored(&self) -> Option<Result<Outcome>> {
        let stored = self.volume.lock().waiting.take_lock_outcome(self.claim)?;
        Some(stored.map(|()| Outcome::Done).map_err(Stop::Fail))
    }
}

fn checked(lock: Lock) -> Result<Lock> {
    match lock.family {
        LockFamily::Whole => Ok(Lock { range: Range::ALL, ..lock }),
        LockFamily::Range if lock.range.is_empty() => refuse(Errno::INVAL),
        LockFamily::Range => Ok(lock),
    }
}
