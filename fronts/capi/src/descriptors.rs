//! Opening, closing and duplicating.

use std::ffi::{CStr, OsStr, c_char, c_int};
use std::mem;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;

use dafs_client::{Error, File, OpenOptions, Result};
use libc::mode_t;

use crate::at::resolve;
use crate::boundary::{Text, invalid, null, number, status};
use crate::connection::ConnectionId;
use crate::delegations::Watch;
use crate::locks;
use crate::process::process;
use crate::table::CAPACITY;

/// No other open may read.
pub const CDAFS_DENY_READ: c_int = 1;
/// No other open may write.
pub const CDAFS_DENY_WRITE: c_int = 2;

/// Programs take 0, 1 and 2 for the standard streams.
const FIRST: usize = 3;

/// What a descriptor stands for.
pub struct Open {
    file: Arc<File>,
    connection: ConnectionId,
    watch: Option<Watch>,
}

/// Runs `work` on the file. A close of `fd` waits for it.
#[inline]
pub fn with_file<T>(fd: c_int, work: impl FnOnce(&File) -> Result<T>) -> Result<T> {
    process().files.with(fd as usize, |open| work(&open.file)).unwrap_or_else(|| Err(not_open(fd)))
}

/// The file, for work that may wait for ever or outlast the descriptor.
pub fn file(fd: c_int) -> Result<Arc<File>> {
    entry(fd).map(|open| open.file)
}

pub fn connection_and_file(fd: c_int) -> Result<(ConnectionId, Arc<File>)> {
    entry(fd).map(|open| (open.connection, open.file))
}

pub fn set_watch(fd: c_int, watch: Option<Watch>) -> Result<()> {
    // The old one is dropped after the slot's lock, which its callback may be waiting for.
    let old = process().files.change(fd as usize, |open| mem::replace(&mut open.watch, watch));
    old.map(drop).ok_or_else(|| not_open(fd))
}

/// What a duplicate of `fd` stands for.
fn entry(fd: c_int) -> Result<Open> {
    let copy = |open: &Open| Open {
        file: Arc::clone(&open.file),
        connection: open.connection,
        watch: None,
    };
    process().files.with(fd as usize, copy).ok_or_else(|| not_open(fd))
}

#[cold]
fn not_open(fd: c_int) -> Error {
    let why = if process().files.is_taken(fd as usize) {
        "was opened before fork: call cdafs_init in the child, and open the file again"
    } else {
        "is not open: it must come from cdafs_open"
    };
    Error::new(libc::EBADF, format!("descriptor {fd} {why}"))
}

/// Gives a descriptor to the file that `open` opens.
#[inline]
pub fn add(connection: ConnectionId, open: impl FnOnce() -> Result<File>) -> Result<c_int> {
    // The number comes first, so that a full table creates and truncates nothing.
    let fd = process().files.reserve(FIRST)?;
    Ok(fd.fill(Open { file: Arc::new(open()?), connection, watch: None }) as c_int)
}

#[inline]
fn open(path: &Path, options: &OpenOptions) -> Result<c_int> {
    let connection = ConnectionId::in_use();
    add(connection, || connection.client()?.open_with(path, options))
}

pub fn open_root(connection: ConnectionId) -> Result<c_int> {
    let options = OpenOptions::from_flags(libc::O_PATH | libc::O_DIRECTORY, 0)?;
    add(connection, || connection.client()?.open_with("/", &options))
}

/// Drops the descriptors of a connection that has ended.
pub fn close_all(connection: ConnectionId) {
    process().files.drain(|open| open.connection == connection).for_each(drop);
}

/// # Safety
/// `pattern` is NULL, or a string that may be written.
unsafe fn open_temporary(dirfd: c_int, pattern: *mut c_char) -> Result<c_int> {
    if pattern.is_null() {
        return Err(null("the template"));
    }
    // SAFETY: by the caller's promise.
    let template = Path::new(OsStr::from_bytes(unsafe { CStr::from_ptr(pattern) }.to_bytes()));
    let ((connection, client), template) = (resolve(dirfd, template)?, template.to_owned());
    add(connection, || {
        let (file, path) = client.create_temporary(template)?;
        let path = path.as_os_str().as_bytes();
        // SAFETY: the path is as long as its template.
        unsafe { pattern.copy_from(path.as_ptr().cast(), path.len()) };
        Ok(file)
    })
}

#[inline]
fn close(Open { file, connection, .. }: Open) -> Result<()> {
    let unlocked = process().locked.release(connection, &file);
    file.check().and(unlocked)
}

fn duplicate(fd: c_int, least: usize) -> Result<c_int> {
    let open = entry(fd)?;
    Ok(process().files.reserve(least.max(FIRST))?.fill(open) as c_int)
}

/// The descriptor is the library's own: only cdafs_ calls understand it.
#[unsafe(no_mangle)]
pub extern "C" fn cdafs_open(path: Text, flags: c_int, mode: mode_t) -> c_int {
    number("open", || open(path.path()?, &OpenOptions::from_flags(flags, mode)?))
}

/// Opens with a share reservation: `deny` is a set of CDAFS_DENY_ flags. A conflict is EBUSY.
#[unsafe(no_mangle)]
pub extern "C" fn cdafs_open_deny(path: Text, flags: c_int, mode: mode_t, deny: c_int) -> c_int {
    number("open_deny", || {
        if deny & !(CDAFS_DENY_READ | CDAFS_DENY_WRITE) != 0 {
            return Err(invalid("deny takes only CDAFS_DENY_READ and CDAFS_DENY_WRITE"));
        }
        let options = OpenOptions::from_flags(flags, mode)?
            .deny_read(deny & CDAFS_DENY_READ != 0)
            .deny_write(deny & CDAFS_DENY_WRITE != 0);
        open(path.path()?, &options)
    })
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn cdafs_mkstemp(pattern: *mut c_char) -> c_int {
    // SAFETY: the caller lends a string that may be written.
    number("mkstemp", || unsafe { open_temporary(libc::AT_FDCWD, pattern) })
}

/// As cdafs_mkstemp, relative to `dirfd`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn cdafs_mkstempat(dirfd: c_int, pattern: *mut c_char) -> c_int {
    // SAFETY: the caller lends a string that may be written.
    number("mkstempat", || unsafe { open_temporary(dirfd, pattern) })
}

/// Reports a delayed write that has failed. It waits for the others only under close=flush.
#[unsafe(no_mangle)]
pub extern "C" fn cdafs_close(fd: c_int) -> c_int {
    status("close", || {
        close(process().files.remove_if(fd as usize, |_| true).ok_or_else(|| not_open(fd))?)
    })
}

#[unsafe(no_mangle)]
pub extern "C" fn cdafs_dup(fd: c_int) -> c_int {
    number("dup", || duplicate(fd, FIRST))
}

#[unsafe(no_mangle)]
pub extern "C" fn cdafs_dup2(fd: c_int, to: c_int) -> c_int {
    number("dup2", || {
        let open = entry(fd)?;
        if to as usize >= CAPACITY {
            return Err(Error::new(libc::EBADF, format!("descriptor {to} is out of range")));
        }
        let busy = |_| Error::new(libc::EBUSY, format!("descriptor {to} is reserved"));
        if fd != to
            && let Some(replaced) = process().files.replace(to as usize, open).map_err(busy)?
        {
            // Closing it here would use up an error that nobody sees. The next sync reports it.
            process().locked.release(replaced.connection, &replaced.file)?;
        }
        Ok(to)
    })
}

/// The header declares it with `...`, which stable Rust cannot define. On Linux, an integer or a
/// pointer is passed in the same way to either.
///
/// cbindgen:ignore
#[unsafe(no_mangle)]
pub unsafe extern "C" fn cdafs_fcntl(fd: c_int, command: c_int, arg: *mut libc::flock) -> c_int {
    let integer = arg.addr() as c_int;
    number("fcntl", || {
        let file = file(fd)?;
        match command {
            libc::F_DUPFD | libc::F_DUPFD_CLOEXEC if (integer as usize) < CAPACITY => {
                return duplicate(fd, integer as usize);
            }
            libc::F_GETFL => return Ok(file.flags()),
            libc::F_SETFL => {
                file.set_direct(integer & libc::O_DIRECT != 0)?;
                file.set_append(integer & libc::O_APPEND != 0);
            }
            libc::F_GETFD => return Ok(libc::FD_CLOEXEC),
            libc::F_SETFD => {}
            libc::F_GETLK
            | libc::F_SETLK
            | libc::F_SETLKW
            | libc::F_OFD_GETLK..=libc::F_OFD_SETLKW => {
                // SAFETY: these commands take a pointer to a `flock`.
                locks::control(fd, command, unsafe { arg.as_mut() })?;
            }
            _ => return Err(invalid(format!("command {command} is unknown, or out of range"))),
        }
        Ok(0)
    })
}
