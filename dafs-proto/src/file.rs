//! What the server says about a file.

use std::time::Duration;

use borsh::{BorshDeserialize, BorshSerialize};

use crate::Range;

/// A file or directory. It stays the same across server restarts and is never used for another.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, BorshSerialize, BorshDeserialize,
)]
pub struct NodeId {
    /// The inode number.
    pub inode: u64,
    /// Tells apart the files that have had this inode number, on any device.
    pub generation: u64,
}

impl NodeId {
    /// In a chain: the node of the latest [`Entry`] that an earlier operation gave.
    pub const CURRENT: Self = Self { inode: 0, generation: 0 };
}

/// A time of day.
#[derive(
    Clone,
    Copy,
    Debug,
    Default,
    PartialEq,
    Eq,
    PartialOrd,
    Ord,
    Hash,
    BorshSerialize,
    BorshDeserialize,
)]
pub struct Time {
    /// Seconds since the Unix epoch.
    pub seconds: i64,
    /// Nanoseconds on top.
    pub nanos: u32,
}

impl Time {
    /// Whether it is so far ahead of `other` that one of the two clocks is plainly wrong. A change
    /// is not dated before an earlier one, unless that holds.
    pub const fn is_far_ahead_of(self, other: Self) -> bool {
        self.seconds.saturating_sub(other.seconds) > 3600
    }
}

impl From<Duration> for Time {
    fn from(since_epoch: Duration) -> Self {
        Self { seconds: since_epoch.as_secs() as i64, nanos: since_epoch.subsec_nanos() }
    }
}

/// The fields of `struct stat`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, BorshSerialize, BorshDeserialize)]
#[allow(missing_docs)]
pub struct Attr {
    pub mode: u32,
    pub links: u32,
    pub uid: u32,
    pub gid: u32,
    /// A regular file has no device. Under the feature `SHOWN_CTIME`, this is then 0 or the
    /// [change time to show](Self::shown_ctime), in nanoseconds since the Unix epoch.
    pub rdev: u64,
    pub size: u64,
    pub blocks: u64,
    pub atime: Time,
    pub mtime: Time,
    pub ctime: Time,
}

impl Attr {
    /// The `S_IFMT` bits of the mode.
    pub const fn format(&self) -> u32 {
        self.mode & libc::S_IFMT
    }

    /// `st_rdev`.
    pub const fn device(&self) -> u64 {
        if self.format() == libc::S_IFREG { 0 } else { self.rdev }
    }

    /// `st_ctime`: when the file was last changed. `ctime` is later if a write-back has moved it.
    pub fn shown_ctime(&self) -> Time {
        match self.rdev - self.device() {
            0 => self.ctime,
            nanos => Duration::from_nanos(nanos).into(),
        }
    }

    /// Sets the change time that a regular file shows.
    pub fn show_ctime(&mut self, Time { seconds, nanos }: Time) {
        let whole = u64::try_from(seconds).ok().and_then(|it| it.checked_mul(1_000_000_000));
        self.rdev = whole.and_then(|whole| whole.checked_add(nanos.into())).unwrap_or(0);
    }

    /// Makes the times and the blocks show delayed writes, of which the last was made at `written`.
    /// The size must show them already.
    pub fn add_delayed_writes(&mut self, written: Time) {
        let before = Some(self.shown_ctime()).filter(|it| !it.is_far_ahead_of(written));
        self.show_ctime(before.map_or(written, |before| before.max(written)));
        (self.mtime, self.ctime) = (written, self.ctime.max(written));
        // Programs take a file with no blocks for one hole. Most file systems allot 4 KiB at a time.
        self.blocks = self.blocks.max(self.size.div_ceil(4096) * 8);
    }
}

/// How a delegation or a lock is held.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, BorshSerialize, BorshDeserialize,
)]
pub enum Mode {
    /// Others may hold it shared too.
    Shared,
    /// Nobody else holds it.
    Exclusive,
}

/// A delegation of bytes, or of a directory's names.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, BorshSerialize, BorshDeserialize)]
pub struct Held {
    /// Whole blocks of the session's block size. Unless it is a tail, it lies within the file.
    pub range: Range,
    /// Names are only ever shared.
    pub mode: Mode,
}

/// A set of `R_OK`, `W_OK` and `X_OK`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, BorshSerialize, BorshDeserialize)]
pub struct Rights(pub u8);

impl Rights {
    /// The empty set.
    pub const NONE: Self = Self(0);
    /// Read a file, or list a directory.
    pub const READ: Self = Self(4);
    /// Write.
    pub const WRITE: Self = Self(2);
    /// Execute a file, or search a directory.
    pub const EXECUTE: Self = Self(1);

    /// Whether it has every right in `other`.
    pub const fn contains(self, other: Self) -> bool {
        self.0 & other.0 == other.0
    }

    /// Whether the two have a right in common.
    pub const fn intersects(self, other: Self) -> bool {
        self.0 & other.0 != 0
    }
}

impl std::ops::BitOr for Rights {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

/// A node as it was after the grants in here were made.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, BorshSerialize, BorshDeserialize)]
pub struct State {
    /// The server's attributes; the session's own delayed writes are not in them.
    pub attr: Attr,
    /// Changes when, and only when, the data or names are changed other than through this session.
    pub version: u64,
    /// False if another session may have delayed writes that the size and times do not show.
    pub exact: bool,
    /// What the session's identity may do to it.
    pub rights: Rights,
    /// Whether this grants the attributes: mode, owner, links, rights and local opens.
    pub attrs_granted: bool,
    /// Ranges that this grants. They add to what is held, and never weaken it.
    pub granted: Vec<Held>,
}

/// A node that the session now refers to, until it says `Forget`.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Entry {
    /// The node.
    pub node: NodeId,
    /// Grows with every entry that the session gets.
    pub serial: u64,
    /// Its state.
    pub state: State,
}

/// A node that the session's own operation changed on the side. It makes no reference.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Update {
    /// The node.
    pub node: NodeId,
    /// Its attributes afterwards.
    pub attr: Attr,
}

/// How a client has a node open, over all its descriptors.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Opens {
    /// Grows with each report of the client; the server ignores one that was overtaken.
    pub turn: u64,
    /// The node's latest entry that the client had seen. If a later one opened the node, the
    /// report only adds to what the server knows; else it replaces it.
    pub serial: u64,
    /// What it is open for. `EXECUTE` stands for an open with no access to the data.
    pub access: Rights,
    /// What its share reservations deny to others.
    pub deny: Rights,
}
