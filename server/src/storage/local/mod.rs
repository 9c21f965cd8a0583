//! Directories of this host, through Linux's system calls.
//!
//! Every step down from a root is one name, opened by `openat2` without following a link. It is
//! opened as `O_PATH`, and the server reopens it for I/O only once it is known to be a regular file
//! or a directory, so no device or FIFO is ever opened.

mod apply;
mod file_systems;
mod handle;
mod inotify;

use std::io::{self, IoSliceMut};
use std::mem::MaybeUninit;
use std::num::NonZeroU64;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::path::Path;
use std::sync::OnceLock;

use dafs_proto::limits::MAX_XATTR;
use dafs_proto::{Rights, Usage};
use rustix::buffer::spare_capacity;
use rustix::fs::{
    self, Access, Advice, AtFlags, Mode, OFlags, RawDir, ResolveFlags, SeekFrom, Statx, StatxFlags,
};
use rustix::io::{Errno, ReadWriteFlags, Result, pread, preadv, preadv2};
use rustix::path::DecInt;

use super::{
    Applied, Change, DirEntry, File, FileSystemInfo, Handle, HandleKind, Mount, Stat, Storage,
    Visit, Watcher,
};

const BENEATH: ResolveFlags = ResolveFlags::BENEATH.union(ResolveFlags::NO_SYMLINKS);

/// The storage of a server that exports directories of its own host.
#[derive(Debug, Default)]
pub struct Local {
    /// `/proc/self/fd`, for the calls that do not take an `O_PATH` descriptor.
    own_descriptors: OnceLock<OwnedFd>,
}

/// What is inside a [`File`] of this storage.
struct Opened {
    fd: OwnedFd,
    /// False for `O_PATH`.
    has_access: bool,
}

impl Local {
    /// The descriptor of a file that a `Local` has opened.
    pub fn fd(file: &File) -> BorrowedFd<'_> {
        file.inner::<Opened>().fd.as_fd()
    }

    /// [`Storage::stat`], in the kernel's form.
    pub fn statx(dir: &File, name: &[u8]) -> Result<Statx> {
        let flags = AtFlags::EMPTY_PATH | AtFlags::SYMLINK_NOFOLLOW | AtFlags::NO_AUTOMOUNT;
        fs::statx(fd(dir), name, flags, StatxFlags::BASIC_STATS | StatxFlags::BTIME)
    }

    /// A directory and a name in it that lead to `file`, and no further.
    fn link_to(&self, file: &File) -> (BorrowedFd<'_>, DecInt) {
        let dir = self.own_descriptors.get().expect("every file descends from a root");
        (dir.as_fd(), DecInt::new(fd(file).as_raw_fd()))
    }
}

fn fd(file: &File) -> BorrowedFd<'_> {
    Local::fd(file)
}

fn wrap(fd: OwnedFd, flags: OFlags) -> File {
    File::new(Opened { fd, has_access: !flags.contains(OFlags::PATH) })
}

fn open_in(dir: &File, name: &[u8], flags: OFlags, mode: u32) -> Result<File> {
    let flags = flags | OFlags::NOFOLLOW | OFlags::CLOEXEC;
    Ok(wrap(fs::openat2(fd(dir), name, flags, Mode::from_raw_mode(mode), BENEATH)?, flags))
}

/// For the calls that take neither an `O_PATH` descriptor nor a directory. The path ends at the
/// file, even if that is a symbolic link.
fn path_of(file: &File) -> String {
    format!("/proc/self/fd/{}", fd(file).as_raw_fd())
}

impl Storage for Local {
    fn open_root(&self, path: &Path) -> io::Result<File> {
        let flags = OFlags::PATH | OFlags::DIRECTORY | OFlags::CLOEXEC;
        let root = fs::open(path, flags, Mode::empty())?;
        let needs = |what: &str, error| io::Error::other(format!("it needs {what}: {error}"));
        fs::openat2(&root, c".", flags, Mode::empty(), BENEATH).map_err(|error| match error {
            Errno::NOSYS => needs("openat2, of Linux 5.6", error),
            _ => error.into(),
        })?;
        if self.own_descriptors.get().is_none() {
            let opened = fs::open(c"/proc/self/fd", flags, Mode::empty())
                .map_err(|error| needs("/proc to be mounted", error))?;
            self.own_descriptors.get_or_init(|| opened);
        }
        Ok(wrap(root, flags))
    }

    fn open(&self, dir: &File, name: &[u8]) -> Result<File> {
        open_in(dir, name, OFlags::PATH, 0)
    }

    fn reopen(&self, file: &File, access: Rights) -> Result<File> {
        let flags = match access {
            Rights::WRITE => OFlags::WRONLY,
            _ if access.contains(Rights::WRITE) => OFlags::RDWR,
            _ => OFlags::RDONLY,
        } | OFlags::CLOEXEC;
        let (dir, name) = self.link_to(file);
        Ok(wrap(fs::openat(dir, name.as_c_str(), flags, Mode::empty())?, flags))
    }

    fn stat(&self, dir: &File, name: &[u8]) -> Result<Stat> {
        Self::statx(dir, name).map(Stat::from)
    }

    fn handle(&self, dir: &File, name: &[u8], kind: HandleKind) -> Option<Handle> {
        handle::of(fd(dir), name, kind)
    }

    fn list(&self, dir: &File, cookie: u64, visit: &mut Visit<'_>) -> Result<bool> {
        if cookie != 0 {
            fs::seek(fd(dir), SeekFrom::Start(cookie))?;
        }
        let mut buffer = [MaybeUninit::uninit(); 8 << 10];
        let mut entries = RawDir::new(fd(dir), &mut buffer);
        while let Some(entry) = entries.next() {
            let entry = match entry {
                // The directory was removed.
                Err(Errno::NOENT) => break,
                entry => entry?,
            };
            let entry = DirEntry {
                name: entry.file_name().to_bytes(),
                cookie: entry.next_entry_cookie(),
                inode: entry.ino(),
                format: entry.file_type(),
            };
            if !matches!(entry.name, b"." | b"..") && visit(entry)?.is_break() {
                return Ok(false);
            }
        }
        Ok(true)
    }

    fn read(
        &self,
        file: &File,
        offset: u64,
        into: &mut [IoSliceMut<'_>],
        may_wait: bool,
    ) -> Result<usize> {
        match into {
            _ if !may_wait => match preadv2(fd(file), into, offset, ReadWriteFlags::NOWAIT) {
                // A file system that cannot tell whether it would wait counts as one that would.
                Err(Errno::AGAIN | Errno::OPNOTSUPP) => Ok(0),
                result => result,
            },
            [buffer] => pread(fd(file), &mut **buffer, offset),
            _ => preadv(fd(file), into, offset),
        }
    }

    fn seek(&self, file: &File, offset: u64, hole: bool) -> Result<Option<u64>> {
        // Every read and write names its own offset, so the descriptor's is free to move.
        let to = if hole { SeekFrom::Hole(offset) } else { SeekFrom::Data(offset) };
        match fs::seek(fd(file), to) {
            Err(Errno::NXIO) => Ok(None),
            found => found.map(Some),
        }
    }

    fn advise(&self, file: &File, offset: u64, len: Option<NonZeroU64>, how: Advice) -> Result<()> {
        fs::fadvise(fd(file), offset, len, how)
    }

    fn read_link(&self, link: &File) -> Result<Vec<u8>> {
        Ok(fs::readlinkat(fd(link), c"", Vec::new())?.into_bytes())
    }

    fn get_xattr(&self, file: &File, name: &[u8]) -> Result<Vec<u8>> {
        let path = path_of(file);
        let within = |room| {
            let mut value = Vec::with_capacity(room);
            fs::getxattr(&path, name, spare_capacity(&mut value)).map(|_| value)
        };
        // The kernel clears as many bytes as there is room for.
        match within(1024) {
            Err(Errno::RANGE) => within(MAX_XATTR),
            result => result,
        }
    }

    fn list_xattrs(&self, file: &File) -> Result<Vec<u8>> {
        let mut names = Vec::with_capacity(MAX_XATTR);
        fs::listxattr(path_of(file), spare_capacity(&mut names)).map(|_| names)
    }

    fn apply(&self, change: Change<'_>) -> Result<Applied> {
        apply::apply(self, change)
    }

    fn sync(&self, file: &File) -> Result<()> {
        fs::fsync(fd(file))
    }

    fn sync_file_system(&self, file: &File) -> Result<()> {
        fs::syncfs(fd(file))
    }

    fn file_system(&self, file: &File) -> Result<FileSystemInfo> {
        file_systems::describe(file)
    }

    fn usage(&self, file: &File) -> Result<Usage> {
        file_systems::usage(file)
    }

    fn is_read_only(&self, file: &File) -> bool {
        let (dir, name) = self.link_to(file);
        fs::accessat(dir, name.as_c_str(), Access::WRITE_OK, AtFlags::empty()) == Err(Errno::ROFS)
    }

    fn mounts(&self, root: &File) -> io::Result<Vec<Mount>> {
        file_systems::mounted_beneath(&std::fs::read_link(path_of(root))?)
    }

    fn boot(&self) -> u64 {
        let id = std::fs::read("/proc/sys/kernel/random/boot_id");
        id.map_or_else(|_| dafs_os::random(), |id| crate::hash::mix(id.into_iter().map(u64::from)))
    }

    fn has_outside_writers(&self) -> bool {
        true
    }

    fn watcher(&self) -> Result<Box<dyn Watcher>> {
        Ok(Box::new(inotify::Inotify::new()?))
    }
}
