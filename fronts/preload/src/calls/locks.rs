//! `fcntl`, `lockf` and `flock` locks.
//!
//! The server gives a lock to one client, and each process is a client. So a lock cannot pass to
//! another process with its descriptor, and a call that would rely on that fails with `ENOLCK`.

use std::ffi::c_int;
use std::sync::Mutex;
use std::sync::atomic::Ordering::Relaxed;

use dafs_client::{Error, File, Lock, Result};
use libc::{F_GETLK, F_OFD_GETLK, F_OFD_SETLK, F_OFD_SETLKW, F_SETLK, F_SETLKW, off_t};
use rustc_hash::FxHashSet;

use crate::description::{Description, unsigned};
use crate::inside::{self, fail, failed, tell};
use crate::session::{self, lock};
use crate::{signals, table};

/// The owner of the process's `F_SETLK` locks, which no open file has as its number.
const PROCESS: u64 = u64::MAX;
/// Not an errno: the wait starts again once the signal's handler has run.
const RESTART: c_int = 512;

/// The nodes on which the process may hold `F_SETLK` locks.
#[derive(Default)]
pub struct Locked(Mutex<FxHashSet<u64>>);

fn of_process(wanted: Lock) -> Lock {
    wanted.owned_by(PROCESS, std::process::id())
}

/// Closing any descriptor of a file ends the process's locks on it.
pub fn release_for_close(file: &File) -> Result<()> {
    let is_open = file.flags() & libc::O_PATH == 0;
    if is_open && lock(&session::current().locked.0).remove(&file.node()?.id()) {
        file.unlock(&of_process(Lock::range(0, 0)))?;
    }
    Ok(())
}

/// Refuses an `exec` whose program would believe that it holds a lock.
pub fn check_exec() -> Result<()> {
    let nodes = lock(&session::current().locked.0).clone();
    let locked = |open: &Description| {
        let node = open.opened().and_then(|file| file.node().ok());
        open.locked.load(Relaxed) || node.is_some_and(|node| nodes.contains(&node.id()))
    };
    match table::in_use().iter().any(|(fd, open)| locked(open) && table::survives_exec(*fd)) {
        true => refuse("a lock on the volume cannot be kept over exec"),
        false => Ok(()),
    }
}

fn refuse<T>(why: &str) -> Result<T> {
    tell(format_args!("{why}: use `flock FILE COMMAND`, or dafs mount"));
    fail(libc::ENOLCK)
}

/// A lock that belongs to the open file is only for the process that opened it.
fn check_opener(open: &Description) -> Result<()> {
    if open.is_inherited() {
        return refuse("a lock on an inherited descriptor would end with this process");
    }
    Ok(())
}

fn take(file: &File, wanted: &Lock, wait: bool) -> Result<c_int> {
    let taken = match wait {
        true => file.lock_while(wanted, || !signals::interrupted()),
        false => file.try_lock(wanted),
    };
    taken.map(|()| 0).map_err(|error| match error.errno() {
        libc::EINTR if signals::restarts() => Error::from_errno(RESTART),
        _ => error,
    })
}

fn serve_restarting(fd: c_int, mut call: impl FnMut(&Description) -> Result<c_int>) -> c_int {
    loop {
        match inside::attempt(|| call(&*table::get(fd)?)) {
            Err(error) if error.errno() == RESTART => {}
            result => return inside::answer(result),
        }
    }
}

fn range(open: &Description, request: &libc::flock) -> Result<Lock> {
    let origin = match c_int::from(request.l_whence) {
        libc::SEEK_SET => 0,
        libc::SEEK_CUR => open.seek(0, libc::SEEK_CUR)?,
        libc::SEEK_END => open.file()?.metadata()?.len() as off_t,
        _ => return fail(libc::EINVAL),
    };
    let Some(start) = origin.checked_add(request.l_start) else { return fail(libc::EOVERFLOW) };
    let start = unsigned(start.saturating_add(request.l_len.min(0)))?;
    let range = Lock::range(start, request.l_len.unsigned_abs());
    match c_int::from(request.l_type) {
        libc::F_RDLCK => Ok(range.shared()),
        libc::F_WRLCK | libc::F_UNLCK => Ok(range),
        _ => fail(libc::EINVAL),
    }
}

fn lock_range(open: &Description, command: c_int, request: &mut libc::flock) -> Result<c_int> {
    let (file, kind) = (open.file()?, c_int::from(request.l_type));
    let by_process = matches!(command, F_GETLK | F_SETLK | F_SETLKW);
    let wanted = range(open, request)?;
    let wanted = if by_process { of_process(wanted) } else { wanted };
    if matches!(command, F_GETLK | F_OFD_GETLK) {
        request.l_type = libc::F_UNLCK as _;
        if let Some(held) = file.test_lock(&wanted)? {
            request.l_type = if held.is_shared() { libc::F_RDLCK } else { libc::F_WRLCK } as _;
            (request.l_whence, request.l_pid) = (libc::SEEK_SET as _, held.pid() as _);
            (request.l_start, request.l_len) = (held.start() as off_t, held.len() as off_t);
        }
        return Ok(0);
    }
    if !by_process {
        check_opener(open)?;
    }
    let everything = (wanted.start(), wanted.len()) == (0, 0);
    let (nodes, node) = (&session::current().locked.0, file.node()?.id());
    match (kind, open.flags() & libc::O_ACCMODE) {
        (libc::F_RDLCK, libc::O_WRONLY) | (libc::F_WRLCK, libc::O_RDONLY) => fail(libc::EBADF),
        (libc::F_UNLCK, _) => {
            file.unlock(&wanted)?;
            match (everything, by_process) {
                (true, true) => _ = lock(nodes).remove(&node),
                (true, false) => open.locked.store(false, Relaxed),
                (false, _) => {}
            }
            Ok(0)
        }
        _ => {
            take(file, &wanted, matches!(command, F_SETLKW | F_OFD_SETLKW))?;
            match by_process {
                true => _ = lock(nodes).insert(node),
                false => open.locked.store(true, Relaxed),
            }
            Ok(0)
        }
    }
}

/// `fcntl` on the volume with a command that is not about the descriptor or its flags.
///
/// # Safety
/// `request` is what the command takes.
pub unsafe fn control(fd: c_int, command: c_int, request: *mut libc::flock) -> c_int {
    if !matches!(command, F_GETLK | F_SETLK | F_SETLKW | F_OFD_GETLK | F_OFD_SETLK | F_OFD_SETLKW) {
        return failed(libc::EINVAL);
    }
    // SAFETY: each of those takes a `flock`.
    let Some(mut copy) = unsafe { request.as_ref() }.copied() else { return failed(libc::EFAULT) };
    let result = serve_restarting(fd, |open| lock_range(open, command, &mut copy));
    if matches!(command, F_GETLK | F_OFD_GETLK) {
        // SAFETY: and these two write to it.
        unsafe { request.write(copy) };
    }
    result
}

fn lock_whole(open: &Description, operation: c_int) -> Result<c_int> {
    check_opener(open)?;
    let (file, whole, wait) = (open.file()?, Lock::whole_file(), operation & libc::LOCK_NB == 0);
    match operation & !libc::LOCK_NB {
        libc::LOCK_SH => take(file, &whole.shared(), wait)?,
        libc::LOCK_EX => take(file, &whole, wait)?,
        libc::LOCK_UN => file.unlock(&whole).map(|()| 0)?,
        _ => return fail(libc::EINVAL),
    };
    open.locked.store(operation & libc::LOCK_UN == 0, Relaxed);
    Ok(0)
}

hooks! {
    fn flock(fd: c_int, operation: c_int) -> c_int = |next| {
        if !table::serves(fd) {
            return next(fd, operation);
        }
        serve_restarting(fd, |open| lock_whole(open, operation))
    };

    fn lockf | lockf64(fd: c_int, operation: c_int, len: off_t) -> c_int = |next| {
        if !table::serves(fd) {
            return next(fd, operation, len);
        }
        let (command, kind) = match operation {
            libc::F_LOCK => (F_SETLKW, libc::F_WRLCK),
            libc::F_TLOCK => (F_SETLK, libc::F_WRLCK),
            libc::F_ULOCK => (F_SETLK, libc::F_UNLCK),
            libc::F_TEST => (F_GETLK, libc::F_RDLCK),
            _ => return failed(libc::EINVAL),
        };
        let (l_type, l_whence) = (kind as _, libc::SEEK_CUR as _);
        let mut request = libc::flock { l_type, l_whence, l_start: 0, l_len: len, l_pid: 0 };
        match control(fd, command, &mut request) {
            0 if command == F_GETLK && request.l_type != libc::F_UNLCK as _ => failed(libc::EACCES),
            result => result,
        }
    };
}
