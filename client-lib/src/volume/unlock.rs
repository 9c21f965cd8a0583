//! Giving locks up. One that the application has let go is freed at the server in the end, whatever
//! the call returned, and is never reclaimed.

use std::sync::Arc;
use std::time::Duration;

use dafs_proto::{Held, Lock, Op, Range};

use super::Volume;
use super::inode::{Inode, State};
use super::ranges::Ranges;
use crate::provider::Request;
use crate::{Error, Result};

/// Between tries of an unlock that has failed.
const RETRY: Duration = Duration::from_millis(200);

/// An unlock that the server has not confirmed.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct Leaving {
    pub lock: Lock,
    /// Otherwise the request for it has failed, and the server may have granted it all the same.
    pub was_held: bool,
    pub is_strong: bool,
    /// Of a wait that may still be queued.
    ticket: Option<u64>,
}

impl State {
    fn forget_leaving(&mut self, leaving: Leaving) {
        let all = &mut self.rare_mut().leaving;
        all.iter().position(|it| *it == leaving).map(|at| all.swap_remove(at));
        let owners = self.strong_owners();
        self.rare_mut().failed_lock_owners.retain(|owner| owners.contains(owner));
    }
}

impl Volume {
    pub(super) fn release_lock(&self, inode: &Arc<Inode>, lock: Lock) -> Result<()> {
        let mut state = inode.state.write();
        let is_strong = state.strong_owners().contains(&lock.owner);
        let leaving = Leaving { lock, was_held: true, is_strong, ticket: None };
        state.unlock(&lock);
        state.rare_mut().leaving.push(leaving);
        drop(state);
        let result = self.send_unlock(inode, leaving);
        match &result {
            Err(error) if may_pass(error) => self.unlock_later(inode, leaving),
            _ => inode.state.write().forget_leaving(leaving),
        }
        if result? {
            let why = "writes under the lock were lost, so it ends as if this client had failed";
            return Err(Error::new(libc::EIO, format!("{why}; make the update again")));
        }
        Ok(())
    }

    /// Releases all locks of one owner, or of every owner, at a close.
    pub(super) fn release_locks(&self, inode: &Arc<Inode>, owner: Option<u64>) {
        let mut locks = inode.state.read().rare().locks.clone();
        locks.retain(|lock| owner.is_none_or(|owner| lock.owner == owner));
        locks.sort_by_key(|lock| (lock.owner, lock.family));
        locks.dedup_by_key(|lock| (lock.owner, lock.family));
        for lock in locks {
            if let Err(error) = self.release_lock(inode, Lock { range: Range::ALL, ..lock }) {
                tracing::warn!(%error, "trouble with a lock at close");
            }
        }
    }

    /// Takes back a request whose outcome a broken connection has hidden.
    pub(super) fn withdraw_lock(&self, inode: &Arc<Inode>, lock: Lock, ticket: Option<u64>) {
        let (mut state, mut unheld) = (inode.state.write(), Ranges::default());
        unheld.add(Held { range: lock.range, mode: lock.mode });
        state.locks_like(&lock).for_each(|held| unheld.remove(held.range));
        for Held { range, .. } in unheld.iter() {
            let lock = Lock { range, ..lock };
            let leaving = Leaving { lock, was_held: false, is_strong: false, ticket };
            state.rare_mut().leaving.push(leaving);
            self.unlock_later(inode, leaving);
        }
    }

    /// An earlier unlock must not undo the owner's next lock.
    pub(super) fn await_unlocks(&self, inode: &Inode, owner: u64) -> Result<()> {
        let is_done = || inode.state.read().rare().leaving.iter().all(|it| it.lock.owner != owner);
        if is_done() || self.provider.wait_until(Some(self.provider.timeout()), is_done) {
            return Ok(());
        }
        let why = "an earlier unlock still waits for the server, or for room on its disk";
        Err(Error::new(libc::ETIMEDOUT, why))
    }

    fn unlock_later(&self, inode: &Arc<Inode>, leaving: Leaving) {
        let inode = Arc::clone(inode);
        self.run_in_background(move |volume| {
            while volume.send_unlock(&inode, leaving).is_err_and(|error| may_pass(&error)) {
                dafs_os::thread::sleep(RETRY);
            }
            inode.state.write().forget_leaving(leaving);
            volume.provider.signal();
        });
    }

    /// Says whether the lock has ended as a failed one.
    fn send_unlock(&self, inode: &Arc<Inode>, leaving: Leaving) -> Result<bool> {
        if let Some(ticket) = leaving.ticket {
            self.ask(Request::new(vec![Op::CancelLock { ticket }]))?;
        }
        // What was written under such a lock must not be lost once nothing marks it as unfinished.
        let synced = if leaving.is_strong { self.sync_file(inode) } else { Ok(()) };
        if synced.as_ref().is_err_and(|error| error.errno() != libc::ESTALE) {
            return synced.map(|()| false);
        }
        let Lock { owner, family, range, .. } = leaving.lock;
        let failed = inode.state.read().rare().failed_lock_owners.contains(&owner);
        let op = Op::Unlock { node: inode.id, owner, family, range, failed };
        self.ask(Request::new(vec![op])).map(|_| failed)
    }
}

/// Whether waiting may mend it.
fn may_pass(error: &Error) -> bool {
    matches!(error.errno(), libc::ETIMEDOUT | libc::ENOSPC | libc::EDQUOT | libc::EIO)
}
