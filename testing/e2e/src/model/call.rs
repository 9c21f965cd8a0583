//! The calls that the model makes, and what is compared of their results.

use std::ffi::OsString;
use std::fmt;
use std::path::PathBuf;

/// Descriptors that each client has.
pub const SLOTS: usize = 3;
/// The model sets times below this. Later ones come from a clock, and are not compared.
pub const SET_TIMES_END: i64 = 1_000_000_000;

/// A call on the volume.
#[derive(Clone, Debug)]
pub enum Call {
    Open {
        slot: usize,
        path: PathBuf,
        flags: i32,
        mode: u32,
    },
    Close {
        slot: usize,
    },
    Dup {
        slot: usize,
        to: usize,
    },
    OnFile(usize, FileCall),
    OnPath(PathBuf, PathCall),
    Usage,
    /// Closes every descriptor, disconnects and connects again.
    Reconnect,
}

/// A call on a descriptor.
#[derive(Clone, Debug)]
pub enum FileCall {
    Read {
        len: usize,
    },
    Write(Data),
    ReadAt {
        offset: u64,
        lens: Vec<usize>,
    },
    WriteAt {
        offset: u64,
        pieces: Vec<Data>,
    },
    /// Reads `len` bytes through as many views as that takes.
    View {
        offset: u64,
        len: usize,
    },
    Seek {
        offset: i64,
        whence: i32,
    },
    Truncate(u64),
    Allocate {
        mode: i32,
        offset: u64,
        len: u64,
    },
    Sync,
    SyncData,
    Advise {
        offset: u64,
        len: u64,
        advice: i32,
    },
    Stat,
    Change(Change),
    Lock(Span, Option<Hold>),
    TestLock(Span, Hold),
    LockWhole(Option<Hold>),
}

/// A call on a path.
#[derive(Clone, Debug)]
pub enum PathCall {
    Stat,
    Lstat,
    Access(i32),
    Truncate(u64),
    Change(Change),
    Mkdir(u32),
    Mknod(u32),
    Rmdir,
    Unlink,
    Rename { to: PathBuf, flags: u32 },
    Link { to: PathBuf },
    Symlink { target: PathBuf },
    ReadLink,
    List,
    GetXattr(&'static str),
    SetXattr { name: &'static str, value: Data, flags: i32 },
    RemoveXattr(&'static str),
    ListXattrs,
}

/// A change of attributes.
#[derive(Clone, Copy, Debug)]
pub enum Change {
    Mode(u32),
    Owner(u32, u32),
    /// Both times, in seconds.
    Times(i64),
}

/// The bytes of a lock.
#[derive(Clone, Copy, Debug)]
pub struct Span {
    pub start: u64,
    pub len: u64,
}

/// How a lock is held.
#[derive(Clone, Copy, Debug)]
pub enum Hold {
    Shared,
    Exclusive,
}

/// Bytes, which a log shows only the length and a checksum of.
#[derive(Clone, PartialEq, Eq)]
pub struct Data(pub Vec<u8>);

impl fmt::Debug for Data {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let sum = self.0.iter().fold(0_u32, |sum, &b| sum.wrapping_mul(31).wrapping_add(b.into()));
        write!(f, "<{} bytes, sum {sum:x}>", self.0.len())
    }
}

/// A value, or an errno.
pub type Outcome = Result<Value, i32>;

/// What a call gives.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Value {
    Done,
    Number(u64),
    Bytes(Data),
    Stat(Stat),
    /// Sorted by name.
    Listing(Vec<(OsString, Stat)>),
}

impl Value {
    pub fn bytes(bytes: impl Into<Vec<u8>>) -> Self {
        Self::Bytes(Data(bytes.into()))
    }

    pub fn count(count: usize) -> Self {
        Self::Number(count as u64)
    }

    pub fn listing(mut entries: Vec<(OsString, Stat)>) -> Self {
        entries.sort_by(|a, b| a.0.cmp(&b.0));
        Self::Listing(entries)
    }

    /// Names in no order.
    pub fn names(mut names: Vec<Vec<u8>>) -> Self {
        names.retain(|name| name.starts_with(b"user."));
        names.sort();
        Self::bytes(names.join(&0))
    }
}

/// The attributes that two directories with the same history share.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Stat {
    mode: u32,
    links: u64,
    owner: (u32, u32),
    size: Option<u64>,
    mtime: Option<i64>,
}

impl Stat {
    pub fn new(mode: u32, links: u64, owner: (u32, u32), size: u64, mtime: i64) -> Self {
        let size = (mode & libc::S_IFMT != libc::S_IFDIR).then_some(size);
        Self { mode, links, owner, size, mtime: (mtime < SET_TIMES_END).then_some(mtime) }
    }
}
