//! `fcntl` and `flock` locks. The server keeps them; the mount ends them when the kernel would.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use dafs_client::{Lock, Result};
use rustc_hash::FxHashMap;
use zerocopy::IntoBytes;

use super::open::Open;
use super::{FileSystem, Replied, Request, fail};
use crate::abi::{self, FileLock, LkIn, opcode};
use crate::inodes::Inode;
use crate::workers::MAX_WORKERS;

/// Each waiter takes a thread, and others must be left to serve the release that it waits for.
const MAX_WAITERS: usize = MAX_WORKERS / 2;
/// How long the kernel's word that a close was the last may lag behind that close.
const RELEASE_LAG: Duration = Duration::from_millis(200);
const LAST_BYTE: u64 = i64::MAX as u64;

/// The owners that may hold a lock on a file.
#[derive(Default)]
pub struct Holders(FxHashMap<Owner, Holder>);

/// A process, or an open file for `flock` and `F_OFD_SETLK`.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct Owner {
    number: u64,
    flock: bool,
}

struct Holder {
    /// The open through which it last locked.
    fh: u64,
    closing: Closing,
}

/// What is known of the closes of a holder's open.
#[derive(Clone, Copy, PartialEq)]
enum Closing {
    NotYet,
    /// When a descriptor was last closed.
    At(Instant),
    /// The kernel tells only of the last close, and in the background.
    Unreported,
    /// The open is gone, and its locks are being released.
    Releasing,
}

impl Holders {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }
}

impl Owner {
    fn of(request: &LkIn) -> Self {
        Self { number: request.owner, flock: request.lk_flags & abi::LK_FLOCK != 0 }
    }

    fn everything(self) -> Lock {
        self.lock(&FileLock { start: 0, end: LAST_BYTE, kind: libc::F_UNLCK, pid: 0 })
    }

    fn lock(self, &FileLock { start, end, kind, pid }: &FileLock) -> Lock {
        let len = if end >= LAST_BYTE { 0 } else { end.saturating_sub(start) + 1 };
        let lock = if self.flock { Lock::whole_file() } else { Lock::range(start, len) };
        if kind == libc::F_RDLCK { lock.shared() } else { lock }.owned_by(self.number, pid)
    }
}

impl FileSystem {
    pub(super) fn test_lock(&self, _: &Arc<Inode>, request: &mut Request<'_>) -> Result<Replied> {
        let asked: LkIn = request.arguments.take()?;
        let found =
            self.opens.get(asked.fh)?.handle.test_lock(&Owner::of(&asked).lock(&asked.lk))?;
        let reply = found.map_or(FileLock { kind: libc::F_UNLCK, ..asked.lk }, |lock| FileLock {
            start: lock.start(),
            end: if lock.len() == 0 { LAST_BYTE } else { lock.start() + lock.len() - 1 },
            kind: if lock.is_shared() { libc::F_RDLCK } else { libc::F_WRLCK },
            pid: lock.pid(),
        });
        Ok(self.reply(request, reply.as_bytes()))
    }

    pub(super) fn set_lock(
        &self,
        inode: &Arc<Inode>,
        request: &mut Request<'_>,
    ) -> Result<Replied> {
        let asked: LkIn = request.arguments.take()?;
        let (open, owner) = (self.opens.get(asked.fh)?, Owner::of(&asked));
        let lock = owner.lock(&asked.lk);
        if asked.lk.kind == libc::F_UNLCK {
            open.handle.unlock(&lock)?;
            if owner.flock || (lock.start(), lock.len()) == (0, 0) {
                inode.state.lock().holders.0.remove(&owner);
            }
            return Ok(self.reply(request, &[]));
        }
        self.process(&request.header)?.note_lock();
        let holder = || {
            let closing = if open.reports_closes { Closing::NotYet } else { Closing::Unreported };
            Holder { fh: asked.fh, closing }
        };
        take_over(inode, owner, holder());
        if request.header.opcode == opcode::SETLKW {
            self.wait_for_lock(&open, &lock, request.header.unique)?;
        } else {
            let closing = closing_holders(inode, owner);
            open.handle.lock(&lock, None).or_else(|error| {
                let freed = error.errno() == libc::EAGAIN && await_release(inode, &closing);
                if freed { open.handle.lock(&lock, None) } else { Err(error) }
            })?;
        }
        inode.state.lock().holders.0.insert(owner, holder());
        let replied = self.reply(request, &[]);
        if replied == Replied::Lost {
            open.handle.unlock(&lock)?;
        }
        Ok(replied)
    }

    fn wait_for_lock(&self, open: &Open, lock: &Lock, unique: u64) -> Result<()> {
        let result = if self.lock_waiters.fetch_add(1, Relaxed) < MAX_WAITERS {
            open.handle.lock(lock, Some(&|| self.calls.is_patient(unique)))
        } else {
            fail(libc::ENOLCK)
        };
        self.lock_waiters.fetch_sub(1, Relaxed);
        result
    }

    /// A process loses its `fcntl` locks when it closes any descriptor of the file.
    pub(super) fn unlock_at_close(
        &self,
        inode: &Inode,
        open: &Open,
        fh: u64,
        process: u64,
    ) -> Result<()> {
        let owner = Owner { number: process, flock: false };
        let mut state = inode.state.lock();
        for holder in state.holders.0.values_mut().filter(|holder| holder.fh == fh) {
            holder.closing = Closing::At(Instant::now());
        }
        let held = state.holders.0.remove(&owner).is_some();
        drop(state);
        if held { open.handle.unlock(&owner.everything()) } else { Ok(()) }
    }

    /// The locks that are left belong to the open file itself.
    pub(super) fn unlock_at_release(&self, inode: &Inode, open: &Open, fh: u64) {
        let mut owners = Vec::new();
        for (&owner, holder) in inode.state.lock().holders.0.iter_mut().filter(|it| it.1.fh == fh) {
            holder.closing = Closing::Releasing;
            owners.push(owner);
        }
        for owner in owners {
            if let Err(error) = open.handle.unlock(&owner.everything()) {
                tracing::warn!("cannot release the lock of a closed file: {error}");
            }
            inode.state.lock().holders.0.remove(&owner);
            inode.changed.notify_all();
        }
    }
}

/// Comes before `owner` takes a lock, which the late release of an earlier open must not end. That
/// open may have had the same owner: a process, or a number that the kernel has used again.
fn take_over(inode: &Inode, owner: Owner, new: Holder) {
    let mut state = inode.state.lock();
    while state.holders.0.get(&owner).is_some_and(|it| it.closing == Closing::Releasing) {
        state = inode.changed.wait(state);
    }
    state.holders.0.entry(owner).and_modify(|holder| *holder = new);
}

/// The other owners whose locks may be about to end with a close that has returned already.
fn closing_holders(inode: &Inode, asking: Owner) -> Vec<(Owner, Instant)> {
    let state = inode.state.lock();
    let others = state.holders.0.iter().filter(|(owner, _)| **owner != asking);
    let closed = |holder: &Holder| match holder.closing {
        Closing::NotYet => None,
        Closing::At(time) => Some(time),
        Closing::Unreported | Closing::Releasing => Some(Instant::now()),
    };
    others.filter_map(|(&owner, holder)| Some((owner, closed(holder)? + RELEASE_LAG))).collect()
}

/// Whether any of them did end.
fn await_release(inode: &Inode, closing: &[(Owner, Instant)]) -> bool {
    let mut state = inode.state.lock();
    for (owner, until) in closing {
        while state.holders.0.contains_key(owner) && Instant::now() < *until {
            state = inode.changed.wait_for(state, until.saturating_duration_since(Instant::now()));
        }
    }
    closing.iter().any(|(owner, _)| !state.holders.0.contains_key(owner))
}
