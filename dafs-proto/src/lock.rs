//! Advisory locks.

use borsh::{BorshDeserialize, BorshSerialize};

use crate::{Mode, Range};

/// Locks of different families never conflict.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, BorshSerialize, BorshDeserialize,
)]
pub enum LockFamily {
    /// As `fcntl`: a range, which merges with and splits the owner's others.
    Range,
    /// As `flock`: the whole file.
    Whole,
}

/// What becomes of a lock whose holder fails.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, BorshSerialize, BorshDeserialize)]
pub enum LockRecovery {
    /// It is freed.
    Release,
    /// It is broken: the range is refused with `ENOTRECOVERABLE` until it is repaired.
    Persist,
    /// The range is rolled back to where it stood at locking, and then freed.
    AutoRecover,
    /// Takes over the broken locks in the range, and is then held as `Persist`.
    Repair,
}

/// A lock, or a request for one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, BorshSerialize, BorshDeserialize)]
pub struct Lock {
    /// The client's number for the holder within its session.
    pub owner: u64,
    /// The holder's process, for others to show.
    pub pid: u32,
    /// Its family.
    pub family: LockFamily,
    /// Its bytes.
    pub range: Range,
    /// Its mode.
    pub mode: Mode,
    /// Anything but `Release` needs an exclusive lock on a file that the session may write.
    pub recovery: LockRecovery,
}
