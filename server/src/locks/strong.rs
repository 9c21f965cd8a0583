//! The locks that outlive a failure: storing them, and rolling their ranges back.
//!
//! A change is stored before the table shows it. Otherwise a crash could bring back a lock whose
//! range another client has written since, and roll that back.

use std::collections::BTreeSet;
use std::io;
use std::sync::Arc;

use dafs_coherence::Need;
use dafs_proto::{Failure, Lock, LockRecovery, Mode, NodeId, Range, Rights};
use rustix::io::Errno;

use super::{Asker, LockTable};
use crate::export::{Descriptor, Node};
use crate::state::Store;
use crate::volume::{Locked, Volume};
use crate::watch::Own;

const FILE: &str = "locks";

/// A change to a client's strong locks.
#[derive(Clone, Copy)]
pub(crate) enum LockChange {
    /// A new lock, with the number of its reservation in the table.
    Lock(Lock, u64),
    Unlock(Lock),
    /// An unlock after lost writes.
    Fail(Lock),
}

/// The strong locks that the last server left.
pub(crate) fn load(store: &Store) -> io::Result<LockTable> {
    Ok(LockTable::restore(store.read(FILE)?.unwrap_or_default()))
}

/// The files that those locks are on.
pub(crate) fn stored_nodes(store: &Store) -> io::Result<Vec<NodeId>> {
    Ok(load(store)?.pieces().map(|(node, _)| node).collect())
}

impl Locked<'_> {
    /// This first recalls everyone's delayed writes: those from before a lock belong in its undo
    /// data, and those from before an unlock must be safe.
    pub fn store_lock_change(&mut self, client: u64, id: NodeId, change: LockChange, asker: Asker) {
        let node = self.holder_of(client).and_then(|holder| self.node(holder, id));
        self.try_claimed(&[Need::data(id, Range::ALL, Mode::Shared)], move |volume, claimed| {
            let prepared = match node {
                Some(node) => claimed
                    .map_err(|refusal| io::Error::other(refusal.detail))
                    .and_then(|()| volume.prepare(&node, change)),
                // The file is gone, and so nothing is left to keep safe.
                None if !matches!(change, LockChange::Lock(..)) => Ok(()),
                None => Err(io::Error::from_raw_os_error(libc::ESTALE)),
            };
            let _in_turn = volume.storing.lock();
            // A request that was dropped with its connection comes again, and may have overtaken this.
            if let Asker::Request(claim) = asker
                && let mut core = volume.lock()
                && core.waiting.lock_outcome(claim).is_none()
            {
                if let LockChange::Lock(_, number) = change {
                    core.locks.abort(id, number);
                }
                drop(core);
                return volume.sweep_undo();
            }
            let apply = |table: &mut LockTable| match change {
                LockChange::Fail(lock) => Some(table.fail(client, id, &lock)),
                LockChange::Lock(_, number) => table.confirm(id, number).then_some(Ok(())),
                LockChange::Unlock(lock) => Some(table.unlock(client, id, &lock)),
            };
            let stored = prepared.and_then(|()| volume.store_locks(|draft| drop(apply(draft))));
            let mut core = volume.lock();
            let result = match (&stored, change) {
                (Ok(()), _) => apply(&mut core.locks),
                (Err(error), LockChange::Lock(_, number)) => {
                    core.locks.abort(id, number).then(|| Err(failure(error)))
                }
                (Err(error), _) => Some(Err(failure(error))),
            };
            if matches!(change, LockChange::Fail(_)) {
                core.recover_locks();
            }
            let took_effect = result == Some(Ok(()));
            match (result, asker) {
                (None, Asker::Ticket(_)) => {}
                (result, _) => {
                    core.tell(client, asker, result.unwrap_or(Err(Failure::new(libc::ENOLCK))))
                }
            }
            drop(core);
            if stored.is_ok() && !took_effect {
                volume.log(volume.store_locks(|_| {}));
            }
            volume.sweep_undo();
        });
    }

    pub(super) fn store_failures(&mut self) {
        self.run_claimed(&[], |volume| {
            let _in_turn = volume.storing.lock();
            volume.log(volume.store_locks(|_| {}));
        });
    }

    pub(super) fn start_rollbacks(&mut self) {
        let due: BTreeSet<_> = self.locks.rollbacks().map(|(node, ..)| node).collect();
        for id in due {
            self.run_claimed(&[Need::data(id, Range::ALL, Mode::Exclusive)], move |volume| {
                let _in_turn = volume.storing.lock();
                if !volume.is_owner() {
                    return;
                }
                let node = volume.export.find_by_id(id);
                let due: Vec<_> = volume.lock().locks.rollbacks().filter(|it| it.0 == id).collect();
                due.into_iter().for_each(|rollback| volume.roll_back(&node, rollback));
                volume.sweep_undo();
            });
        }
    }
}

impl Volume {
    /// Frees the locks of a client that leaves in good order.
    pub fn free_locks(self: &Arc<Self>, client: u64) {
        let mut core = self.lock();
        if !core.locks.holds_strong(client) {
            return core.locks.end(client, false);
        }
        drop(core);
        let _in_turn = self.storing.lock();
        let stored = self.log(self.store_locks(|draft| draft.end(client, false)));
        match stored {
            true => self.lock().locks.end(client, false),
            false => self.lock().fail_locks(client),
        }
        self.sweep_undo();
    }

    fn prepare(self: &Arc<Self>, node: &Arc<Node>, change: LockChange) -> io::Result<()> {
        let file = self.open_to_roll_back(node)?;
        self.sync(node, &file)?;
        match change {
            LockChange::Lock(lock, number) if lock.recovery == LockRecovery::AutoRecover => {
                self.store.save_undo(number, &file, lock.range)
            }
            _ => Ok(()),
        }
    }

    fn roll_back(
        self: &Arc<Self>,
        node: &Result<Arc<Node>, Errno>,
        rollback: (NodeId, Range, u64),
    ) {
        let (_, range, number) = rollback;
        let undone = node.as_ref().map_err(|&errno| errno.into()).and_then(|node| {
            let undone = self.open_to_roll_back(node).and_then(|file| {
                self.watch.own(&[node], Own::Contents, || self.store.undo(number, &file, range))?;
                Ok(self.sync(node, &file)?)
            });
            node.referrers.lock().note_change(None);
            self.export.advance_epoch();
            undone
        });
        let (volume, path) =
            (&self.name, node.as_ref().map(|node| node.path()).unwrap_or_default());
        let path = path.escape_ascii();
        let done = match undone {
            Ok(()) => {
                tracing::warn!(?volume, "rolled \"{path}\" back: the holder of its lock failed");
                true
            }
            Err(error) if error.raw_os_error() != Some(libc::ESTALE) => {
                tracing::error!(
                    ?volume,
                    "cannot roll \"{path}\" back, so its lock is broken: {error}"
                );
                false
            }
            // The file is gone.
            _ => true,
        };
        let stored = self.log(self.store_locks(|draft| draft.rolled_back(rollback, done)));
        self.lock().locks.rolled_back(rollback, done && stored);
    }

    fn open_to_roll_back(&self, node: &Arc<Node>) -> io::Result<Arc<Descriptor>> {
        Ok(self.export.descriptor(node, Rights::READ | Rights::WRITE)?)
    }

    /// Stores the strong locks as they will be after `change`. The caller holds `storing`.
    fn store_locks(self: &Arc<Self>, change: impl FnOnce(&mut LockTable)) -> io::Result<()> {
        let mut draft = self.lock().locks.draft();
        change(&mut draft);
        self.store.write(FILE, &draft.stored())
    }

    fn sweep_undo(self: &Arc<Self>) {
        let needed = |number| self.lock().locks.pieces().any(|(_, it)| it.undo == number);
        self.log(self.store.sweep_undo(needed));
    }

    /// Logs an error, and tells whether there was none.
    fn log(&self, result: io::Result<()>) -> bool {
        result.inspect_err(|error| tracing::error!(volume = ?self.name, "{error}")).is_ok()
    }
}

fn failure(error: &io::Error) -> Failure {
    let code = error.raw_os_error().unwrap_or(match error.kind() {
        io::ErrorKind::FileTooLarge => libc::EFBIG,
        io::ErrorKind::StorageFull => libc::ENOSPC,
        _ => libc::EIO,
    });
    Failure::because(code, error.to_string())
}
