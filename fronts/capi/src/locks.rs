//! Advisory locks.

use std::collections::BTreeSet;
use std::ffi::{c_int, c_short};
use std::io::SeekFrom;
use std::time::Duration;

use dafs_client::{Error, File, Lock, Recovery, Result};
use dafs_os::sync::RwLock;
use libc::{flock, off_t};

use crate::boundary::{invalid, limit, null, status, unsigned};
use crate::connection::ConnectionId;
use crate::descriptors::{connection_and_file, file};
use crate::process::process;

/// Others may hold it shared too.
pub const CDAFS_LOCK_SHARED: c_int = 1;
/// Wait in turn. Without it, a conflict is EAGAIN.
pub const CDAFS_LOCK_WAIT: c_int = 2;
/// If the holder fails, others get ENOTRECOVERABLE until the range is repaired.
pub const CDAFS_LOCK_PERSIST: c_int = 4;
/// If the holder fails, the range is rolled back to where it stood at locking, and freed.
pub const CDAFS_LOCK_AUTORECOVER: c_int = 8;
/// Take over a broken PERSIST lock. Unlocking declares the range repaired.
pub const CDAFS_LOCK_REPAIR: c_int = 16;

/// The owner of `F_SETLK` locks: the process, which has a session of its own.
const PROCESS: u64 = u64::MAX;

/// The files on which the process may hold `F_SETLK` locks, which any close of the file releases.
#[derive(Default)]
pub struct LockedFiles(RwLock<BTreeSet<(ConnectionId, u64)>>);

impl LockedFiles {
    #[inline]
    pub fn release(&self, connection: ConnectionId, file: &File) -> Result<()> {
        let node = &(connection, file.node()?.id());
        // On Linux too, closing an `O_PATH` descriptor releases nothing.
        if !self.0.read().contains(node) || file.flags() & libc::O_PATH != 0 {
            return Ok(());
        }
        self.0.write().remove(node);
        file.unlock(&of_process(Lock::range(0, 0)))
    }

    pub fn clear(&self, connection: ConnectionId) {
        self.0.write().retain(|locked| locked.0 != connection);
    }
}

fn of_process(lock: Lock) -> Lock {
    lock.owned_by(PROCESS, std::process::id())
}

fn take(file: &File, lock: &Lock, wait: bool) -> Result<()> {
    if wait { file.lock(lock) } else { file.try_lock(lock) }
}

/// The lock commands of `fcntl`.
pub fn control(fd: c_int, command: c_int, request: Option<&mut flock>) -> Result<()> {
    let (connection, file) = connection_and_file(fd)?;
    let file = &*file;
    let request = request.ok_or_else(|| null("the struct flock"))?;
    let by_process = matches!(command, libc::F_GETLK | libc::F_SETLK | libc::F_SETLKW);
    let tests = matches!(command, libc::F_GETLK | libc::F_OFD_GETLK);
    let lock = match range(file, request)? {
        range if by_process => of_process(range),
        range if request.l_pid == 0 => range,
        _ => return Err(invalid("l_pid must be 0 for an F_OFD_ command")),
    };
    let (lock, wrong_mode) = match request.l_type.into() {
        libc::F_RDLCK => (lock.shared(), libc::O_WRONLY),
        libc::F_WRLCK => (lock, libc::O_RDONLY),
        libc::F_UNLCK if !tests => return file.unlock(&lock),
        _ => return Err(invalid("l_type must be F_RDLCK or F_WRLCK, or F_UNLCK to unlock")),
    };
    if tests {
        describe(file.test_lock(&lock)?, request);
        return Ok(());
    }
    if file.flags() & libc::O_ACCMODE == wrong_mode {
        return Err(Error::new(libc::EBADF, "the file is not open for that kind of lock"));
    }
    take(file, &lock, matches!(command, libc::F_SETLKW | libc::F_OFD_SETLKW))?;
    if by_process {
        process().locked.0.write().insert((connection, file.node()?.id()));
    }
    Ok(())
}

fn range(file: &File, request: &flock) -> Result<Lock> {
    let base = match request.l_whence.into() {
        libc::SEEK_SET => 0,
        libc::SEEK_CUR => file.seek_to(SeekFrom::Current(0))?,
        libc::SEEK_END => file.metadata()?.len(),
        _ => return Err(invalid("l_whence must be SEEK_SET, SEEK_CUR or SEEK_END")),
    };
    // A negative length reaches backwards.
    let start = i128::from(base) + i128::from(request.l_start) + i128::from(request.l_len.min(0));
    let start = start.try_into().map_err(|_| invalid("the lock starts before the file"))?;
    Ok(Lock::range(start, request.l_len.unsigned_abs()))
}

fn describe(conflict: Option<Lock>, result: &mut flock) {
    result.l_type = libc::F_UNLCK as c_short;
    if let Some(lock) = conflict {
        result.l_type = if lock.is_shared() { libc::F_RDLCK } else { libc::F_WRLCK } as c_short;
        (result.l_whence, result.l_pid) = (libc::SEEK_SET as c_short, lock.pid().cast_signed());
        (result.l_start, result.l_len) = (lock.start().cast_signed(), lock.len().cast_signed());
    }
}

#[unsafe(no_mangle)]
pub extern "C" fn cdafs_flock(fd: c_int, operation: c_int) -> c_int {
    status("flock", || {
        let (file, wait) = (file(fd)?, operation & libc::LOCK_NB == 0);
        match operation & !libc::LOCK_NB {
            libc::LOCK_SH => take(&file, &Lock::whole_file().shared(), wait),
            libc::LOCK_EX => take(&file, &Lock::whole_file(), wait),
            libc::LOCK_UN => file.unlock(&Lock::whole_file()),
            _ => Err(invalid("the operation must be LOCK_SH, LOCK_EX or LOCK_UN")),
        }
    })
}

#[unsafe(no_mangle)]
pub extern "C" fn cdafs_lockf(fd: c_int, operation: c_int, len: off_t) -> c_int {
    status("lockf", || {
        let (command, kind) = match operation {
            libc::F_LOCK => (libc::F_SETLKW, libc::F_WRLCK),
            libc::F_TLOCK => (libc::F_SETLK, libc::F_WRLCK),
            libc::F_ULOCK => (libc::F_SETLK, libc::F_UNLCK),
            libc::F_TEST => (libc::F_GETLK, libc::F_RDLCK),
            _ => return Err(invalid("the operation must be F_LOCK, F_TLOCK, F_ULOCK or F_TEST")),
        };
        let (l_type, l_whence) = (kind as c_short, libc::SEEK_CUR as c_short);
        let mut request = flock { l_type, l_whence, l_start: 0, l_len: len, l_pid: 0 };
        control(fd, command, Some(&mut request))?;
        if operation == libc::F_TEST && c_int::from(request.l_type) != libc::F_UNLCK {
            return Err(Error::new(libc::EACCES, "another process holds a lock there"));
        }
        Ok(())
    })
}

/// Locks a range for the open file, like F_OFD_SETLK; a `len` of 0 reaches to any end. `flags` is a
/// set of CDAFS_LOCK_ flags, of which all but WAIT exclude each other.
#[unsafe(no_mangle)]
pub extern "C" fn cdafs_lock(fd: c_int, start: off_t, len: off_t, flags: c_int) -> c_int {
    status("lock", || {
        take(&*file(fd)?, &described(start, len, flags)?, flags & CDAFS_LOCK_WAIT != 0)
    })
}

/// As cdafs_lock with CDAFS_LOCK_WAIT, but it gives up with ETIMEDOUT after `timeout_ms`, rounded up
/// to 50 ms. -1 sets no limit.
#[unsafe(no_mangle)]
pub extern "C" fn cdafs_lock_timed(
    fd: c_int,
    start: off_t,
    len: off_t,
    flags: c_int,
    timeout_ms: c_int,
) -> c_int {
    status("lock_timed", || {
        let limit = limit(timeout_ms).unwrap_or(Duration::MAX);
        file(fd)?.lock_within(&described(start, len, flags)?, limit)
    })
}

fn described(start: off_t, len: off_t, flags: c_int) -> Result<Lock> {
    let range = Lock::range(unsigned("start", start)?, unsigned("length", len)?);
    Ok(match flags & !CDAFS_LOCK_WAIT {
        0 => range,
        CDAFS_LOCK_SHARED => range.shared(),
        CDAFS_LOCK_PERSIST => range.recovery(Recovery::Persist),
        CDAFS_LOCK_AUTORECOVER => range.recovery(Recovery::AutoRecover),
        CDAFS_LOCK_REPAIR => range.recovery(Recovery::Repair),
        _ => {
            return Err(invalid("pass at most one of SHARED, PERSIST, AUTORECOVER and REPAIR"));
        }
    })
}

/// Releases what cdafs_lock took of a range.
#[unsafe(no_mangle)]
pub extern "C" fn cdafs_unlock(fd: c_int, start: off_t, len: off_t) -> c_int {
    status("unlock", || {
        file(fd)?.unlock(&Lock::range(unsigned("start", start)?, unsigned("length", len)?))
    })
}
