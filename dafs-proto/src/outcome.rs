//! What operations give.

use borsh::{BorshDeserialize, BorshSerialize};

use crate::{Entry, Lock, State, Update};

/// The result of an [`Op`](crate::Op) that succeeded.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
#[allow(missing_docs)]
pub enum Outcome {
    Done,
    State(State),
    Entry(Entry),
    /// What a name leads to, and its directory afterwards.
    Named {
        dir: State,
        entry: Option<Entry>,
        created: bool,
        opened: bool,
    },
    /// `dropped`: the server has dropped the session's reference to the victim.
    Removed {
        dir: State,
        victim: Update,
        dropped: bool,
    },
    /// `other` is what had the new name: `moved` itself if the two names were links to one file,
    /// in which case nothing has changed. `dropped` is as for `Removed`.
    Renamed {
        from_dir: State,
        to_dir: State,
        moved: Update,
        other: Option<Update>,
        dropped: bool,
    },
    Listing {
        dir: State,
        names: Vec<Listed>,
        end: bool,
    },
    /// This many bytes were placed in the segments.
    Read(u32),
    /// File data.
    Inline(Vec<u8>),
    /// `count` is short only if an error stopped the write.
    Wrote {
        offset: u64,
        count: u32,
        state: State,
    },
    Bytes(Vec<u8>),
    Usage(Usage),
    Queued,
    /// A lock that stands in the way, if any does.
    Conflict(Option<Lock>),
    /// One for each node, in order; none if the node is gone.
    Reclaimed(Vec<Option<Reclaimed>>),
    /// None if the file ends first.
    Offset(Option<u64>),
}

/// One name of a directory.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Listed {
    /// The name.
    pub name: Vec<u8>,
    /// Where the listing goes on after it.
    pub cookie: u64,
    /// What it leads to. In a directory that may be read but not searched, the serial is 0, no
    /// reference is made, and only the inode number and the format are filled in.
    pub entry: Entry,
}

/// A node that is still there.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Reclaimed {
    /// The new reference, with what was granted again.
    pub entry: Entry,
    /// Whether nobody else has changed its data or names.
    pub unchanged: bool,
}

/// The fields of `struct statvfs`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
#[allow(missing_docs)]
pub struct Usage {
    pub block_size: u64,
    pub blocks: u64,
    pub blocks_free: u64,
    pub blocks_available: u64,
    pub files: u64,
    pub files_free: u64,
    pub read_only: bool,
}
