//! Advisory locks, as the application names them.

use dafs_proto::limits::MAX_OFFSET;
use dafs_proto::{LockFamily, LockRecovery, Mode, Range};

use crate::{Error, Result};

/// A lock to take, test or release. It is exclusive unless [`shared`](Self::shared).
///
/// It belongs to the open file that takes it, like an `F_OFD_SETLK` lock, and ends with its close.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Lock {
    pub(crate) family: LockFamily,
    pub(crate) range: Range,
    mode: Mode,
    recovery: LockRecovery,
    pub(crate) owner: Option<u64>,
    pid: u32,
}

/// What becomes of an exclusive lock whose holder fails.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Recovery {
    /// It is freed.
    Release,
    /// It is refused to others, with `ENOTRECOVERABLE`, until it is repaired.
    Persist,
    /// The range is rolled back to where it stood at locking, and then freed.
    AutoRecover,
    /// Takes over a broken `Persist` lock. Unlocking it declares the range repaired.
    Repair,
}

#[allow(clippy::len_without_is_empty, reason = "a length of 0 means to the end")]
impl Lock {
    /// `len` bytes from `start`, as `fcntl`. A `len` of 0 reaches to any end of the file.
    pub fn range(start: u64, len: u64) -> Self {
        Self {
            family: LockFamily::Range,
            range: if len == 0 { Range::from(start) } else { Range::at(start, len) },
            mode: Mode::Exclusive,
            recovery: LockRecovery::Release,
            owner: None,
            pid: 0,
        }
    }

    /// The whole file, as `flock`. It never conflicts with a range.
    pub fn whole_file() -> Self {
        Self { family: LockFamily::Whole, ..Self::range(0, 0) }
    }

    /// Others may hold it shared too.
    pub fn shared(self) -> Self {
        Self { mode: Mode::Shared, ..self }
    }

    /// What becomes of it if this client fails.
    pub fn recovery(self, recovery: Recovery) -> Self {
        let recovery = match recovery {
            Recovery::Release => LockRecovery::Release,
            Recovery::Persist => LockRecovery::Persist,
            Recovery::AutoRecover => LockRecovery::AutoRecover,
            Recovery::Repair => LockRecovery::Repair,
        };
        Self { recovery, ..self }
    }

    /// Gives it to an owner of the caller's numbering, in process `pid`, instead of the open file.
    /// It then lasts until it is unlocked, or the client closes the file for the last time.
    pub fn owned_by(self, owner: u64, pid: u32) -> Self {
        Self { owner: Some(owner), pid, ..self }
    }

    /// The first byte.
    pub fn start(&self) -> u64 {
        self.range.start
    }

    /// The number of bytes; 0 if it reaches to any end.
    pub fn len(&self) -> u64 {
        if self.range.is_tail() { 0 } else { self.range.end.saturating_sub(self.range.start) }
    }

    /// Whether it is shared.
    pub fn is_shared(&self) -> bool {
        self.mode == Mode::Shared
    }

    /// Of a lock that a test found: the holder's process on its own host.
    pub fn pid(&self) -> u32 {
        self.pid
    }

    /// Whether its holder's failure puts some bytes of the file back, and not all.
    pub(crate) fn rolls_back_a_part(&self) -> bool {
        self.recovery == LockRecovery::AutoRecover && self.is_partial()
    }

    /// Whether it leaves out some bytes of the file.
    pub(crate) fn is_partial(&self) -> bool {
        self.range != Range::ALL
    }

    /// The lock for the server; `owner` is the open file's own number.
    pub(crate) fn on_wire(&self, owner: u64) -> Result<dafs_proto::Lock> {
        let Self { family, range, mode, recovery, .. } = *self;
        if range.start > MAX_OFFSET || (!range.is_tail() && range.end > MAX_OFFSET + 1) {
            return Err(Error::new(libc::EOVERFLOW, "the lock reaches past the largest offset"));
        }
        let pid = if self.owner.is_some() { self.pid } else { std::process::id() };
        let owner = self.owner.unwrap_or(owner);
        Ok(dafs_proto::Lock { owner, pid, family, range, mode, recovery })
    }

    pub(crate) fn from_wire(lock: dafs_proto::Lock) -> Self {
        let dafs_proto::Lock { family, range, mode, recovery, pid, .. } = lock;
        Self { family, range, mode, recovery, owner: None, pid }
    }
}
