//! Giving locks up. One that the application has let go is freed at the server in the end, whatever
//! the call returned, and is never reclaimed.

use std::sync::Arc;
use std::time::Duration;

use dafs_coherence::client::{Event, Ranges, Unlock};
use dafs_proto::{Held, Lock, Op, Range};

use crate::provider::Request;
use crate::volume::Volume;
use crate::volume::node::inode::Inode;
use crate::{Error, Result};

/// Between tries of an unlock that has failed.
const RETRY: Duration = Duration::from_millis(200);

impl Volume {
    pub(in crate::volume) fn release_lock(&self, inode: &Arc<Inode>, lock: Lock) -> Result<()> {
        let mut state = inode.state.write();
        let unlock = Unlock::Held { lock, is_strong: state.has_strong_lock(lock.owner) };
        self.apply(inode, &mut state, Event::UnlockBegan(unlock));
        drop(state);
        let result = self.send_unlock(inode, unlock);
        match &result {
            Err(error) if may_pass(error) => self.unlock_later(inode, unlock),
            _ => self.lock_and_apply(inode, Event::UnlockEnded(unlock)),
        }
        if result? {
            let why = "writes under the lock were lost, so it ends as if this client had failed";
            return Err(Error::new(libc::EIO, format!("{why}; make the update again")));
        }
        Ok(())
    }

    /// Releases all locks of one owner, or of every owner, at a close.
    pub(in crate::volume) fn release_locks(&self, inode: &Arc<Inode>, owner: Option<u64>) {
        let mut locks = inode.state.read().locks().to_vec();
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
    pub(in crate::volume) fn withdraw_lock(
        &self,
        inode: &Arc<Inode>,
        lock: Lock,
        ticket: Option<u64>,
    ) {
        let (mut state, mut unheld) = (inode.state.write(), Ranges::default());
        unheld.add(Held { range: lock.range, mode: lock.mode });
        state.locks_like(&lock).for_each(|held| unheld.remove(held.range));
        for Held { range, .. } in unheld.iter() {
            let unlock = Unlock::Withdrawn { lock: Lock { range, ..lock }, ticket };
            self.apply(inode, &mut state, Event::UnlockBegan(unlock));
            self.unlock_later(inode, unlock);
        }
    }

    /// An earlier unlock must not undo the owner's next lock.
    pub(in crate::volume) fn await_unlocks(&self, inode: &Inode, owner: u64) -> Result<()> {
        let is_done = || !inode.state.read().is_unlocking(owner);
        if is_done() || self.provider.wait_until(Some(self.provider.timeout()), is_done) {
            return Ok(());
        }
        let why = "an earlier unlock still waits for the server, or for room on its disk";
        Err(Error::new(libc::ETIMEDOUT, why))
    }

    fn unlock_later(&self, inode: &Arc<Inode>, unlock: Unlock) {
        let inode = Arc::clone(inode);
        self.run_in_background(move |volume| {
            while volume.send_unlock(&inode, unlock).is_err_and(|error| may_pass(&error)) {
                dafs_os::thread::sleep(RETRY);
            }
            volume.lock_and_apply(&inode, Event::UnlockEnded(unlock));
            volume.provider.signal();
        });
    }

    /// Says whether the lock has ended as a failed one.
    fn send_unlock(&self, inode: &Arc<Inode>, unlock: Unlock) -> Result<bool> {
        if let Unlock::Withdrawn { ticket: Some(ticket), .. } = unlock {
            self.ask(Request::new(vec![Op::CancelLock { ticket }]))?;
        }
        // What was written under such a lock must not be lost once nothing marks it as unfinished.
        let synced = if unlock.is_strong() { self.sync_file(inode) } else { Ok(()) };
        if synced.as_ref().is_err_and(|error| error.errno() != libc::ESTALE) {
            return synced.map(|()| false);
        }
        let Lock { owner, family, range, .. } = unlock.lock();
        let failed = inode.state.read().has_failed_under_lock(owner);
        let op = Op::Unlock { node: inode.id, owner, family, range, failed };
        self.ask(Request::new(vec![op])).map(|_| failed)
    }
}

/// Whether waiting may mend it.
fn may_pass(error: &Error) -> bool {
    matches!(error.errno(), libc::ETIMEDOUT | libc::ENOSPC | libc::EDQUOT | libc::EIO)
}
