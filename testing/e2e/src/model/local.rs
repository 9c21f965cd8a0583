//! The reference: the same calls, made on a local directory.

use std::ffi::OsString;
use std::fs::{self, File, Metadata, Permissions};
use std::io::{self, IoSlice, IoSliceMut, Read, Write};
use std::os::fd::AsRawFd;
use std::os::unix::ffi::OsStringExt;
use std::os::unix::fs::{self as unix, DirBuilderExt, FileExt, MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};

use rustix::fs::{self as sys, AtFlags, CWD, FlockOperation, Mode, OFlags, Timespec, Timestamps};

use super::call::{Call, Change, FileCall, Hold, Outcome, PathCall, SLOTS, Span, Stat, Value};

/// One client's counterpart.
pub struct Local {
    root: PathBuf,
    files: [Option<File>; SLOTS],
}

impl Local {
    pub fn new(root: &Path) -> Self {
        Self { root: root.to_owned(), files: Default::default() }
    }

    pub fn is_open(&self, slot: usize) -> bool {
        self.files[slot].is_some()
    }

    pub fn is_dir(&self, slot: usize) -> bool {
        self.file(slot).metadata().expect("an open file").is_dir()
    }

    pub fn apply(&mut self, call: &Call) -> Outcome {
        self.run(call).map_err(|error| error.raw_os_error().expect("an errno"))
    }

    fn run(&mut self, call: &Call) -> io::Result<Value> {
        match call {
            Call::Open { slot, path, flags, mode } => {
                // A local O_DIRECT wants aligned buffers. Ours does not, and changes no result.
                let flags = OFlags::from_bits_retain((flags & !libc::O_DIRECT).cast_unsigned());
                let mode = Mode::from_raw_mode(*mode);
                let file = sys::open(self.root.join(path), flags | OFlags::CLOEXEC, mode)?;
                self.files[*slot] = Some(file.into());
            }
            Call::Close { slot } => self.files[*slot] = None,
            Call::Dup { slot, to } => self.files[*to] = Some(self.file(*slot).try_clone()?),
            Call::OnFile(slot, call) => return on_file(self.file(*slot), call),
            Call::OnPath(path, call) => return self.on_path(&self.root.join(path), call),
            Call::Usage => return Ok(Value::Number(sys::statvfs(&self.root)?.f_namemax)),
            Call::Reconnect => self.files = Default::default(),
        }
        Ok(Value::Done)
    }

    fn file(&self, slot: usize) -> &File {
        self.files[slot].as_ref().expect("an open descriptor")
    }

    fn on_path(&self, path: &Path, call: &PathCall) -> io::Result<Value> {
        let mut buffer = [0; 4096];
        match call {
            PathCall::Stat => return Ok(Value::Stat(stat(&fs::metadata(path)?))),
            PathCall::Lstat => return Ok(Value::Stat(stat(&fs::symlink_metadata(path)?))),
            PathCall::Access(mode) => {
                sys::access(path, sys::Access::from_bits_retain(*mode as _))?;
            }
            PathCall::Truncate(len) => truncate(path, *len)?,
            PathCall::Change(Change::Mode(mode)) => {
                fs::set_permissions(path, Permissions::from_mode(*mode))?;
            }
            PathCall::Change(Change::Owner(uid, gid)) => unix::chown(path, Some(*uid), Some(*gid))?,
            PathCall::Change(Change::Times(seconds)) => {
                sys::utimensat(CWD, path, &times(*seconds), AtFlags::empty())?;
            }
            PathCall::Mkdir(mode) => fs::DirBuilder::new().mode(*mode).create(path)?,
            PathCall::Mknod(mode) => {
                let kind = sys::FileType::from_raw_mode(*mode);
                sys::mknodat(CWD, path, kind, Mode::from_raw_mode(*mode), 0)?;
            }
            PathCall::Rmdir => fs::remove_dir(path)?,
            PathCall::Unlink => fs::remove_file(path)?,
            PathCall::Rename { to, flags } => {
                let flags = sys::RenameFlags::from_bits_retain(*flags);
                sys::renameat_with(CWD, path, CWD, self.root.join(to), flags)?;
            }
            PathCall::Link { to } => fs::hard_link(path, self.root.join(to))?,
            PathCall::Symlink { target } => unix::symlink(target, path)?,
            PathCall::ReadLink => {
                return Ok(Value::bytes(fs::read_link(path)?.into_os_string().into_vec()));
            }
            PathCall::List => return Ok(Value::listing(list(path)?)),
            PathCall::GetXattr(name) => {
                let len = sys::getxattr(path, *name, &mut buffer)?;
                return Ok(Value::bytes(&buffer[..len]));
            }
            PathCall::SetXattr { name, value, flags } => {
                let flags = sys::XattrFlags::from_bits_retain(flags.cast_unsigned());
                sys::setxattr(path, *name, &value.0, flags)?;
            }
            PathCall::RemoveXattr(name) => sys::removexattr(path, *name)?,
            PathCall::ListXattrs => {
                let len = sys::listxattr(path, &mut buffer)?;
                return Ok(Value::names(buffer[..len].split(|&b| b == 0).map(Vec::from).collect()));
            }
        }
        Ok(Value::Done)
    }
}

fn on_file(mut file: &File, call: &FileCall) -> io::Result<Value> {
    match call {
        FileCall::Read { len } => {
            let mut buffer = vec![0; *len];
            let len = file.read(&mut buffer)?;
            return Ok(Value::bytes(&buffer[..len]));
        }
        FileCall::Write(data) => return file.write(&data.0).map(Value::count),
        FileCall::ReadAt { offset, lens } => {
            let mut buffers: Vec<_> = lens.iter().map(|&len| vec![0; len]).collect();
            let len = if let [buffer] = &mut buffers[..] {
                file.read_at(buffer, *offset)?
            } else {
                let mut slices: Vec<_> = buffers.iter_mut().map(|b| IoSliceMut::new(b)).collect();
                rustix::io::preadv(file, &mut slices, *offset)?
            };
            return Ok(Value::bytes(&buffers.concat()[..len]));
        }
        FileCall::WriteAt { offset, pieces } => {
            let slices: Vec<_> = pieces.iter().map(|piece| IoSlice::new(&piece.0)).collect();
            return Ok(Value::count(rustix::io::pwritev(file, &slices, *offset)?));
        }
        FileCall::View { offset, len } => {
            return on_file(file, &FileCall::ReadAt { offset: *offset, lens: vec![*len] });
        }
        // As on tmpfs. On ext4 the end of a directory is the largest hash of a name.
        FileCall::Seek { whence: libc::SEEK_END, .. } if file.metadata()?.is_dir() => {
            return Err(io::Error::from_raw_os_error(libc::EINVAL));
        }
        FileCall::Seek { offset, whence } => {
            // SAFETY: the call takes no pointer.
            let at = unsafe { libc::lseek(file.as_raw_fd(), *offset, *whence) };
            return at.try_into().map(Value::Number).map_err(|_| io::Error::last_os_error());
        }
        FileCall::Truncate(len) => file.set_len(*len)?,
        FileCall::Allocate { mode, offset, len } => {
            let mode = sys::FallocateFlags::from_bits_retain(mode.cast_unsigned());
            sys::fallocate(file, mode, *offset, *len)?;
        }
        // Neither changes what a later call sees, and both are slow.
        FileCall::Sync | FileCall::SyncData => {}
        FileCall::Advise { advice, .. } => {
            // SAFETY: the call takes no pointer.
            match unsafe { libc::posix_fadvise(file.as_raw_fd(), 0, 1, *advice) } {
                0 => {}
                errno => return Err(io::Error::from_raw_os_error(errno)),
            }
        }
        FileCall::Stat => return Ok(Value::Stat(stat(&file.metadata()?))),
        FileCall::Change(Change::Mode(mode)) => {
            file.set_permissions(Permissions::from_mode(*mode))?
        }
        FileCall::Change(Change::Owner(uid, gid)) => unix::fchown(file, Some(*uid), Some(*gid))?,
        FileCall::Change(Change::Times(seconds)) => sys::futimens(file, &times(*seconds))?,
        FileCall::Lock(span, hold) => drop(lock(file, libc::F_OFD_SETLK, *span, *hold)?),
        FileCall::TestLock(span, hold) => {
            let conflict = lock(file, libc::F_OFD_GETLK, *span, Some(*hold))?;
            return Ok(Value::Number(conflict.into()));
        }
        FileCall::LockWhole(hold) => {
            let operation = match hold {
                None => FlockOperation::Unlock,
                Some(Hold::Shared) => FlockOperation::NonBlockingLockShared,
                Some(Hold::Exclusive) => FlockOperation::NonBlockingLockExclusive,
            };
            sys::flock(file, operation)?;
        }
    }
    Ok(Value::Done)
}

/// Runs a lock command, and tells whether it left anything but `F_UNLCK` in its argument.
fn lock(file: &File, command: i32, span: Span, hold: Option<Hold>) -> io::Result<bool> {
    let kind = match hold {
        None => libc::F_UNLCK,
        Some(Hold::Shared) => libc::F_RDLCK,
        Some(Hold::Exclusive) => libc::F_WRLCK,
    };
    let (l_start, l_len) = (span.start.cast_signed(), span.len.cast_signed());
    let mut lock = libc::flock { l_type: kind as i16, l_whence: 0, l_start, l_len, l_pid: 0 };
    // SAFETY: the lock commands take a pointer to a `flock`.
    match unsafe { libc::fcntl(file.as_raw_fd(), command, &raw mut lock) } {
        0 => Ok(i32::from(lock.l_type) != libc::F_UNLCK),
        _ => Err(io::Error::last_os_error()),
    }
}

fn truncate(path: &Path, len: u64) -> io::Result<()> {
    let path = std::ffi::CString::new(path.as_os_str().as_encoded_bytes())?;
    // SAFETY: `path` is a C string.
    match unsafe { libc::truncate(path.as_ptr(), len.cast_signed()) } {
        0 => Ok(()),
        _ => Err(io::Error::last_os_error()),
    }
}

/// The names in a directory, with their attributes.
pub fn list(path: &Path) -> io::Result<Vec<(OsString, Stat)>> {
    let entry = |entry: fs::DirEntry| Ok((entry.file_name(), stat(&entry.metadata()?)));
    fs::read_dir(path)?.map(|found| entry(found?)).collect()
}

fn stat(of: &Metadata) -> Stat {
    Stat::new(of.mode(), of.nlink(), (of.uid(), of.gid()), of.size(), of.mtime())
}

fn times(seconds: i64) -> Timestamps {
    let time = Timespec { tv_sec: seconds, tv_nsec: 0 };
    Timestamps { last_access: time, last_modification: time }
}
