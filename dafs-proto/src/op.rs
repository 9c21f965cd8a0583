//! The operations that a client asks for.

use borsh::{BorshDeserialize, BorshSerialize};

use crate::{Held, Lock, LockFamily, Mode, NodeId, Opens, Range, Rights, Time};

/// One step of a request. Each names the [`Outcome`](crate::Outcome) that it gives.
///
/// A name is one component: not empty, `.` or `..`, and without `/` or NUL. The server never
/// follows a symbolic link.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
#[allow(missing_docs)]
pub enum Op {
    /// Stands for an operation that this build does not know. Fails with `EOPNOTSUPP`.
    Unknown,
    /// `Named`, with no entry if there is no such name.
    Lookup { dir: NodeId, name: Vec<u8> },
    /// `Named`. Only a regular file or a directory is opened; anything else comes back with
    /// `opened` false, or as `EEXIST` if `exclusive`. No entry if it is missing and not created.
    Open { dir: NodeId, name: Vec<u8>, flags: OpenFlags },
    /// `Entry`. As `Open`, of a node that the session refers to.
    Reopen { node: NodeId, flags: OpenFlags },
    /// `Done`. Tells of closes while the client does not hold the attributes.
    Close { node: NodeId, opens: Opens },
    /// `Named`. `mode` is a [`NewMode`](crate::NewMode).
    Create { dir: NodeId, name: Vec<u8>, mode: u32, what: NewNode },
    /// `Named`.
    Link { node: NodeId, dir: NodeId, name: Vec<u8> },
    /// `Removed`. `closed` is a node that the client has not open, with the serial of its latest
    /// entry: if that is what loses its last name, no later entry has opened it, and no other
    /// session has it open, the server drops it without waiting for `Forget`.
    Remove { dir: NodeId, name: Vec<u8>, directory: bool, closed: Option<(NodeId, u64)> },
    /// `Renamed`. `flags` are those of `renameat2`; `closed` is as for `Remove`.
    Rename {
        from_dir: NodeId,
        from: Vec<u8>,
        to_dir: NodeId,
        to: Vec<u8>,
        flags: u32,
        closed: Option<(NodeId, u64)>,
    },
    /// `Listing`: the page after `cookie`, which is 0 at first, without `.` and `..`.
    List { dir: NodeId, cookie: u64 },
    /// `Bytes`.
    ReadLink { node: NodeId },
    /// `State`, always exact: the server asks the sessions that may have delayed writes.
    GetAttr { node: NodeId },
    /// `State`.
    SetAttr { node: NodeId, changes: Changes },
    /// `State`. Recalls what conflicts, and grants at least `range`, as a tail if it reaches past
    /// the last whole block. Unless the client must `insist`, a range that ping-pongs is withheld.
    Acquire { node: NodeId, range: Range, mode: Mode, insist: bool },
    /// `Read`. Short only at the end of the file.
    Read { node: NodeId, offset: u64, into: Destination },
    /// `Inline` with the whole file if it has at most `limit` bytes and the session holds all of
    /// it, and otherwise `Done`. It never waits.
    ReadSmall { node: NodeId, limit: u32 },
    /// `Wrote`.
    Write { node: NodeId, offset: u64, data: Data },
    /// `Wrote`, at the end of the file. If `total` is more than the data, the file first grows by
    /// that much, and the client writes the rest in place.
    Append { node: NodeId, data: Data, total: u64 },
    /// `Done`, once every byte is written. It needs the exclusive delegation, or fails with
    /// `NOT_HELD`; it passes all waiters, and counts as progress on a recall.
    WriteBack { node: NodeId, offset: u64, data: Data },
    /// `State`, once the node is on stable storage; a file that this server created, with its
    /// name. `mtime` is when the delayed writes were made. It waits for no recall.
    Commit { node: NodeId, mtime: Option<Time> },
    /// `State`. `mode` is that of `fallocate`.
    Allocate { node: NodeId, mode: u32, offset: u64, len: u64 },
    /// `Done`. `advice` is that of `posix_fadvise`, for the server's own cache.
    Advise { node: NodeId, range: Range, advice: u32 },
    /// `Bytes`.
    GetXattr { node: NodeId, name: Vec<u8> },
    /// `Bytes`: the names, each ended by NUL.
    ListXattrs { node: NodeId },
    /// `State`. No value removes the attribute; `flags` are those of `setxattr`.
    SetXattr { node: NodeId, name: Vec<u8>, value: Option<Vec<u8>>, flags: u32 },
    /// `Usage`.
    Usage,
    /// `Done`, or `EAGAIN`. With a `ticket` it gives `Queued` instead of `EAGAIN`, and the
    /// `Locked` callback follows. In the grace period, only a `reclaim` is served.
    Lock { node: NodeId, lock: Lock, ticket: Option<u64>, reclaim: bool },
    /// `Done`. If the lock was granted first, its `Locked` callback precedes the reply.
    CancelLock { ticket: u64 },
    /// `Done`. If `failed`, the locks end as they would with the session's lease.
    Unlock { node: NodeId, owner: u64, family: LockFamily, range: Range, failed: bool },
    /// `Conflict`.
    TestLock { node: NodeId, lock: Lock },
    /// `Reclaimed`: validates nodes, parents first, and takes back what was held where that needs
    /// no recall. `last` ends the client's part of a grace period.
    Reclaim { nodes: Vec<Reclaim>, last: bool },
    /// `Done`, with a shared delegation of the whole volume, if its stamp is still `stamp`; else
    /// `ESTALE`.
    HoldVolume { stamp: u64 },
    /// `Bytes`: a JSON document on the server's clients, delegations, locks and recalls.
    Status,
    /// `Done`. Ends the session in good order: all that it holds is freed at once.
    Goodbye,
    /// `Bytes`: the address of the standby to which the server now gives the volume. That is the
    /// one at `to`, or any if that is empty.
    HandOver { to: String },
    /// `Offset`: where the next hole starts, or the next data, as `lseek` finds it.
    Seek { node: NodeId, offset: u64, hole: bool },
    /// `Wrote`, with the state of `to`. As `copy_file_range`: it may be short, and copies nothing
    /// only at the end of `from`.
    Copy { from: NodeId, from_offset: u64, to: NodeId, to_offset: u64, len: u64 },
    /// `Entry`: a new, open file with no name, as from `O_TMPFILE`. Unless it is `exclusive`, `Link`
    /// can give it one.
    OpenUnnamed { dir: NodeId, flags: OpenFlags },
    /// `Bytes`: as `Status`, of the file at `path` from the root, which has no `..` or symbolic link.
    StatusOf { path: Vec<u8> },
    /// `Bytes`: a JSON document that counts the requests of each client and kind.
    Activity,
    /// `Bytes`: a JSON document on what the session held, once it has ended as if its lease had.
    Evict { session: u64 },
}

impl Op {
    /// Whether running it twice does no harm, even with others' operations in between.
    pub fn is_repeatable(&self) -> bool {
        match self {
            Self::Open { flags, .. } | Self::Reopen { flags, .. } => {
                !flags.exclusive && !flags.truncate
            }
            Self::Create { .. }
            | Self::Link { .. }
            | Self::Remove { .. }
            | Self::Rename { .. }
            | Self::SetAttr { .. }
            | Self::Write { .. }
            | Self::Append { .. }
            | Self::Allocate { .. }
            | Self::Copy { .. }
            | Self::SetXattr { .. }
            | Self::Evict { .. }
            | Self::HandOver { .. } => false,
            _ => true,
        }
    }

    /// The client memory that it names, and whether the server reads that memory.
    pub fn segments_mut(&mut self) -> Option<(&mut Vec<Segment>, bool)> {
        match self {
            Self::Read { into: Destination::Direct(segments), .. } => Some((segments, false)),
            Self::Write { data: Data::Direct(segments), .. }
            | Self::Append { data: Data::Direct(segments), .. }
            | Self::WriteBack { data: Data::Direct(segments), .. } => Some((segments, true)),
            _ => None,
        }
    }
}

/// A piece of the client's registered memory.
#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Segment {
    /// The client's virtual address.
    pub address: u64,
    /// Length in bytes.
    pub len: u32,
    /// The registration's key.
    pub key: u32,
}

/// Where the bytes of a read go.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub enum Destination {
    /// Up to this many, in the reply, whose outcome is then `Inline`.
    Inline(u32),
    /// Into these, in order, by one-sided writes.
    Direct(Vec<Segment>),
}

/// Where the bytes of a write are.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub enum Data {
    /// In the request.
    Inline(Vec<u8>),
    /// In these, in order, for one-sided reads.
    Direct(Vec<Segment>),
}

/// How to open.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct OpenFlags {
    /// `READ`, `WRITE` or both. Whoever creates the file gets them whatever its mode.
    pub access: Rights,
    /// A share reservation: what other sessions may not open it for. A conflict is `EBUSY`.
    pub deny: Rights,
    /// Create it if it is missing, with this [`NewMode`](crate::NewMode).
    pub create: Option<u32>,
    /// `O_EXCL`.
    pub exclusive: bool,
    /// `O_TRUNC`.
    pub truncate: bool,
    /// Whether the client wants the file's bytes delegated, as far as that needs no recall:
    /// exclusively if it opens for writing.
    pub cache: bool,
}

/// What `Create` makes.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub enum NewNode {
    /// A directory.
    Directory,
    /// A symbolic link to this target.
    Symlink(Vec<u8>),
    /// What `mknod` makes of the mode and this device number.
    Special(u64),
}

/// A new timestamp.
#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub enum NewTime {
    /// The server's time.
    Now,
    /// This time.
    At(Time),
}

/// Attributes to change, in this order.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
#[allow(missing_docs)]
pub struct Changes {
    pub uid: Option<u32>,
    pub gid: Option<u32>,
    pub mode: Option<u32>,
    /// Needs the right to write, or the file open for writing.
    pub size: Option<u64>,
    pub atime: Option<NewTime>,
    pub mtime: Option<NewTime>,
}

/// What a client knew of a node before its lease ran out or the server restarted.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Reclaim {
    /// The node.
    pub node: NodeId,
    /// The directory in which the client last saw it; for the root, the root.
    pub parent: NodeId,
    /// Its name there. It may have been renamed since.
    pub name: Vec<u8>,
    /// Its version, which counts while the server still has the session's reference.
    pub version: u64,
    /// Its change time, which counts otherwise.
    pub ctime: Time,
    /// What it is open for.
    pub access: Rights,
    /// What its share reservations deny.
    pub deny: Rights,
    /// The ranges that were held. The attributes are granted wherever they can be.
    pub held: Vec<Held>,
}
