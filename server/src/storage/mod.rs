//! Internal: the one interface through which the server reaches files.
//!
//! A [`Storage`] has a tree of files, and knows nothing of clients, delegations or node ids; the
//! server's `export` module builds those on top of it. [`Local`] is a directory of this host. The
//! simulator's disk is another implementation.
//!
//! A storage follows no symbolic link, and takes one name at a time. Where a call takes a file and
//! a name, the empty name stands for the file itself.

mod change;
mod local;
mod stat;
mod watcher;

use std::any::Any;
use std::io::{self, IoSliceMut};
use std::num::NonZeroU64;
use std::ops::ControlFlow;
use std::path::{Path, PathBuf};

pub use change::{Applied, Change};
use dafs_proto::{Rights, Usage};
pub use local::Local;
use rustix::fs::{Advice, FileType};
use rustix::io::Result;
pub use stat::{Inode, Stat};
pub use watcher::{Event, Events, Watcher};

/// The files that a server serves.
pub trait Storage: Send + Sync {
    /// Opens the directory that a volume shows, with no access.
    fn open_root(&self, path: &Path) -> io::Result<File>;

    /// Opens `name` in `dir` with no access, whatever its type. The result keeps leading to that
    /// file when its names change.
    fn open(&self, dir: &File, name: &[u8]) -> Result<File>;

    /// Opens a regular file or a directory again, for `access`.
    fn reopen(&self, file: &File, access: Rights) -> Result<File>;

    /// The attributes of `name` in `dir`.
    fn stat(&self, dir: &File, name: &[u8]) -> Result<Stat>;

    /// Bytes that tell `name` in `dir` from the other files that have had its inode number. Without
    /// them, the server goes by the time of birth.
    fn handle(&self, dir: &File, name: &[u8], kind: HandleKind) -> Option<Handle>;

    /// Shows `visit` the names after `cookie`, without `.` and `..`, and tells whether it saw the
    /// last. `dir` was reopened for this one listing.
    fn list(&self, dir: &File, cookie: u64, visit: &mut Visit<'_>) -> Result<bool>;

    /// Reads once, and gives the count of bytes. Unless it `may_wait`, it stops short of the first
    /// byte that is not in memory.
    fn read(
        &self,
        file: &File,
        offset: u64,
        into: &mut [IoSliceMut<'_>],
        may_wait: bool,
    ) -> Result<usize>;

    /// Where the next hole, or the next data, begins. None if `offset` is past them all.
    fn seek(&self, file: &File, offset: u64, hole: bool) -> Result<Option<u64>>;

    /// Passes on a client's `posix_fadvise`. With no `len`, it reaches to the end.
    fn advise(&self, file: &File, offset: u64, len: Option<NonZeroU64>, how: Advice) -> Result<()>;

    /// The target of a symbolic link.
    fn read_link(&self, link: &File) -> Result<Vec<u8>>;

    /// The value of an extended attribute.
    fn get_xattr(&self, file: &File, name: &[u8]) -> Result<Vec<u8>>;

    /// The names of the extended attributes, each ended by a zero byte.
    fn list_xattrs(&self, file: &File) -> Result<Vec<u8>>;

    /// Makes a change visible. An error means that nothing has changed.
    fn apply(&self, change: Change<'_>) -> Result<Applied>;

    /// Makes the changes to a file, or to a directory's names, durable. `file` has some access.
    fn sync(&self, file: &File) -> Result<()>;

    /// Makes all changes durable in the file system that has `file`, which has some access.
    fn sync_file_system(&self, file: &File) -> Result<()>;

    /// Describes the file system that has `file`.
    fn file_system(&self, file: &File) -> Result<FileSystemInfo>;

    /// The space in the file system that has `file`.
    fn usage(&self, file: &File) -> Result<Usage>;

    /// Whether the file is on a read-only mount.
    fn is_read_only(&self, file: &File) -> bool;

    /// The file systems that are mounted beneath `root`, in order of their paths.
    fn mounts(&self, root: &File) -> io::Result<Vec<Mount>>;

    /// A number that differs whenever changes that were not synced may have been lost: after a
    /// reboot, and between hosts.
    fn boot(&self) -> u64;

    /// Whether anyone but this server changes the files. If so, the server delegates only what a
    /// [`Watcher`] covers.
    fn has_outside_writers(&self) -> bool;

    /// A new watcher, with no watches.
    fn watcher(&self) -> Result<Box<dyn Watcher>>;

    /// Whether any file may have changed since the last call, in a way that no watcher reports. The
    /// server then recalls everything.
    fn take_unseen_change(&self) -> bool {
        false
    }

    /// Waits while `area` is known to be stalled. The server calls it before each change there, and
    /// only then checks that it still owns the volume.
    fn await_writable(&self, area: Area) -> Result<()> {
        let _ = area;
        Ok(())
    }
}

/// An open file. Only the storage that opened it knows what is inside. Dropping it closes it.
pub struct File(Box<dyn Any + Send + Sync>);

impl File {
    /// Wraps a storage's own type of open file.
    pub fn new(inner: impl Any + Send + Sync) -> Self {
        Self(Box::new(inner))
    }

    /// What [`new`](Self::new) was given. It panics for the file of another storage.
    pub fn inner<T: Any>(&self) -> &T {
        self.0.downcast_ref().expect("a storage gets only the files that it opened")
    }
}

/// Where the server is about to write.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Area {
    /// The files that it serves.
    Export,
    /// Its state directory, which is always a directory of this host.
    State,
}

/// What a call into a file system may cost, from the least to the most.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Latency {
    /// Nothing waits.
    Memory,
    /// A read that misses the page cache waits, and so does a sync.
    Disk,
    /// Anything may wait.
    Remote,
}

/// What the server needs to know of a file system.
#[derive(Clone, Copy, Debug)]
pub struct FileSystemInfo {
    /// `f_type` of `statfs`.
    pub kind: u32,
    /// `f_fsid` of `statvfs`.
    pub fsid: u64,
    /// What a call may cost.
    pub latency: Latency,
    /// Whether it is an overlayfs on which a copy-up parts one name of a file from its other names.
    pub splits_links: bool,
}

/// A file system that is mounted inside an export.
#[derive(Debug, PartialEq, Eq)]
pub struct Mount {
    /// Its device number.
    pub device: u64,
    /// Its path from the export's root.
    pub point: PathBuf,
}

/// The bytes of a file handle.
pub type Handle = smallvec::SmallVec<[u8; 128]>;

/// Which of a file's handles is wanted.
#[derive(Clone, Copy, Debug)]
pub enum HandleKind {
    /// The one that NFS would use.
    Full,
    /// One that only identifies the file. overlayfs may have no other.
    FileId,
}

/// One name in a directory.
#[derive(Clone, Copy, Debug)]
pub struct DirEntry<'a> {
    /// The name.
    pub name: &'a [u8],
    /// Continues a listing after this name.
    pub cookie: u64,
    /// The inode number, which on some file systems is not the one that `stat` gives.
    pub inode: u64,
    /// The type, which may be `Unknown`.
    pub format: FileType,
}

/// Sees each name of a listing, until it breaks or fails.
pub type Visit<'a> = dyn FnMut(DirEntry<'_>) -> Result<ControlFlow<()>> + 'a;
