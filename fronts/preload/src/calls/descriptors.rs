//! Closing, copying, passing and controlling descriptors.

use std::ffi::{c_int, c_uint, c_ulong};
use std::sync::Arc;

use dafs_client::Result;

use super::locks;
use crate::description::Description;
use crate::inside::{self, checked, fail, failed, tell};
use crate::reserved::RESERVED;
use crate::table::{self, OURS, on_fd, serves};
use crate::{session, settings};

/// The kernel's value, which it sets on every open file of a 64-bit program.
const O_LARGEFILE: c_int = if cfg!(target_arch = "x86_64") { 0o100000 } else { 0o400000 };

/// What closing any descriptor of a file does.
fn closed(open: Option<Arc<Description>>) -> Result<()> {
    let Some(file) = open.as_ref().and_then(|open| open.opened()) else { return Ok(()) };
    let flushed = file.check();
    flushed.and(locks::release_for_close(file))
}

/// The same where the call has no way to report a failure.
fn closed_in_passing(open: Option<Arc<Description>>) {
    if let Err(error) = closed(open) {
        session::note_loss(error);
    }
}

/// Notes that `fd` has just become a local file's, whatever it was before.
#[inline]
pub fn now_local(fd: c_int) -> c_int {
    if serves(fd) {
        inside::run(|| closed_in_passing(table::remove(fd)));
    }
    fd
}

/// Runs a call that copies `fd`, to the number `onto` if it names one.
fn duplicate(fd: c_int, onto: Option<c_int>, next: impl FnOnce() -> c_int) -> c_int {
    if onto.is_some_and(|onto| RESERVED.has(onto)) && !inside::now() {
        return inside::serve(|| {
            tell("the program asked for a descriptor number that the client uses");
            fail(libc::EBUSY)
        });
    }
    if onto == Some(fd) || !(serves(fd) || onto.is_some_and(serves)) {
        return next();
    }
    inside::serve(|| {
        let source = OURS.has(fd).then(|| table::get(fd)).transpose()?;
        let copy = checked(next())?;
        let replaced = OURS.has(copy).then(|| table::remove(copy)).flatten();
        if let Some(source) = source {
            table::set(copy, source);
        }
        closed_in_passing(replaced);
        Ok(copy)
    })
}

/// Closes `first..=last` but for the client's own, with `close` for each stretch between them.
pub fn close_around(
    first: c_uint,
    last: c_uint,
    flags: c_uint,
    close: impl Fn(c_uint, c_uint) -> c_int,
) -> c_int {
    if flags & libc::CLOSE_RANGE_CLOEXEC != 0 || first > last || inside::now() {
        return close(first, last);
    }
    let within = |fd: &c_int| (first..=last).contains(&(*fd as c_uint));
    for fd in OURS.iter().filter(within) {
        // SAFETY: the program asked for it to be closed.
        inside::run(|| unsafe {
            closed_in_passing(table::remove(fd));
            libc::close(fd);
        });
    }
    let mut from = first;
    for kept in RESERVED.iter().filter(within).map(|fd| fd as c_uint) {
        if from < kept && close(from, kept - 1) != 0 {
            return -1;
        }
        from = kept + 1;
    }
    if from <= last { close(from, last) } else { 0 }
}

/// The descriptors that a message carries.
unsafe fn passed(message: *const libc::msghdr, mut each: impl FnMut(c_int)) {
    // SAFETY: the caller passes a message whose control data can be read.
    unsafe {
        let mut header = libc::CMSG_FIRSTHDR(message);
        while let Some(control) = header.as_ref() {
            if (control.cmsg_level, control.cmsg_type) == (libc::SOL_SOCKET, libc::SCM_RIGHTS) {
                let len = control.cmsg_len.saturating_sub(libc::CMSG_LEN(0) as usize);
                let fds = libc::CMSG_DATA(header).cast::<c_int>();
                (0..len / size_of::<c_int>()).for_each(|at| each(fds.add(at).read_unaligned()));
            }
            header = libc::CMSG_NXTHDR(message, header);
        }
    }
}

hooks! {
    fn close | __close(fd: c_int) -> c_int = |next| {
        if RESERVED.has(fd) {
            if !inside::now() {
                return failed(libc::EBADF);
            }
            RESERVED.remove(fd);
        }
        if !serves(fd) {
            return next(fd);
        }
        inside::serve(|| {
            let open = table::remove(fd);
            let freed = checked(next(fd));
            closed(open).and(freed)
        })
    };

    fn close_range(first: c_uint, last: c_uint, flags: c_uint) -> c_int =
        |next| close_around(first, last, flags, |first, last| next(first, last, flags));

    fn closefrom(first: c_int) -> () = |next| {
        close_around(first.max(0) as c_uint, c_uint::MAX, 0, |first, last| {
            match last {
                c_uint::MAX => next(first as c_int),
                _ => (first..=last).for_each(|fd| _ = close(fd as c_int)),
            }
            0
        });
    };

    fn dup(fd: c_int) -> c_int = |next| duplicate(fd, None, || next(fd));

    fn dup2 | __dup2(fd: c_int, onto: c_int) -> c_int =
        |next| duplicate(fd, Some(onto), || next(fd, onto));

    fn dup3(fd: c_int, onto: c_int, flags: c_int) -> c_int =
        |next| duplicate(fd, Some(onto), || next(fd, onto, flags));

    fn fcntl | fcntl64 | __fcntl(fd: c_int, command: c_int, argument: usize) -> c_int = |next| {
        let local = || next(fd, command, argument);
        match command {
            libc::F_DUPFD | libc::F_DUPFD_CLOEXEC => duplicate(fd, None, local),
            libc::F_GETFD | libc::F_SETFD => local(),
            libc::F_GETFL => on_fd(fd, local, |open| Ok(open.flags() | O_LARGEFILE)),
            libc::F_SETFL => on_fd(fd, local, |open| {
                open.file()?.set_direct(argument as c_int & libc::O_DIRECT != 0)?;
                open.set_flags(argument as c_int);
                Ok(0)
            }),
            _ if serves(fd) => locks::control(fd, command, argument as *mut libc::flock),
            _ => local(),
        }
    };

    fn ioctl(fd: c_int, request: c_ulong, argument: *mut c_int) -> c_int = |next| {
        let local = || next(fd, request, argument);
        on_fd(fd, local, |open| match (request as c_uint as c_ulong, argument.is_null()) {
            (libc::FIOCLEX | libc::FIONCLEX, _) => checked(local()),
            (libc::FIONREAD, false) => {
                let left = open.file()?.metadata()?.len() as i64 - open.seek(0, libc::SEEK_CUR)?;
                argument.write(left.clamp(0, c_int::MAX.into()) as c_int);
                Ok(0)
            }
            (libc::FIONBIO, false) => {
                let flag = if argument.read() == 0 { 0 } else { libc::O_NONBLOCK };
                open.set_flags(open.flags() & !libc::O_NONBLOCK | flag);
                Ok(0)
            }
            (libc::FICLONE | libc::FICLONERANGE, _) => fail(libc::EOPNOTSUPP),
            _ => fail(libc::ENOTTY),
        })
    };

    fn sendmsg(socket: c_int, message: *const libc::msghdr, flags: c_int) -> isize = |next| {
        let mut ours = false;
        if !message.is_null() {
            passed(message, |fd| ours |= serves(fd));
        }
        if ours {
            inside::run(table::publish_all);
        }
        next(socket, message, flags)
    };

    fn recvmsg(socket: c_int, message: *mut libc::msghdr, flags: c_int) -> isize = |next| {
        let received = next(socket, message, flags);
        if received >= 0 && settings::get().is_some() && !inside::now() {
            passed(message, |fd| inside::run(|| table::recognise(fd)));
        }
        received
    };
}
