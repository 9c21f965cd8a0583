//! Entering and leaving the shim.
//!
//! The client calls the C library too. While a thread is inside, its calls pass through, and the
//! program's signal handlers wait, as they do during a system call on a local disk.

use std::cell::Cell;
use std::ffi::{c_int, c_void};
use std::fmt::Display;
use std::panic::{AssertUnwindSafe, catch_unwind};

use dafs_client::{Error, Result};

use crate::{session, signals};

thread_local! {
    static INSIDE: Cell<bool> = const { Cell::new(false) };
}

/// Whether this thread is inside the shim, or is one of the client's own.
#[inline]
pub fn now() -> bool {
    INSIDE.get()
}

/// Runs `work` inside, and leaves `errno` as it was.
#[inline]
pub fn run<T>(work: impl FnOnce() -> T) -> T {
    if INSIDE.replace(true) {
        return work();
    }
    let errno = errno();
    session::wait_if_ending();
    // The program's own cancellation must not unwind through the client.
    let cancel = set_cancel_state(PTHREAD_CANCEL_DISABLE);
    let result = work();
    set_cancel_state(cancel);
    session::wait_if_ending();
    INSIDE.set(false);
    signals::deliver_deferred();
    set_errno(errno);
    result
}

/// As [`run`], for work that can fail. A panic is a failure.
#[inline]
pub fn attempt<T>(work: impl FnOnce() -> Result<T>) -> Result<T> {
    run(|| catch_unwind(AssertUnwindSafe(work)).unwrap_or_else(|_| fail(libc::EIO)))
}

/// As [`attempt`], with the result as C expects it.
#[inline]
pub fn serve<T: Failure>(work: impl FnOnce() -> Result<T>) -> T {
    answer(attempt(work))
}

/// A result as C expects it.
#[inline]
pub fn answer<T: Failure>(result: Result<T>) -> T {
    result.unwrap_or_else(|error| failed(error.errno()))
}

/// Sets `errno`, and gives the value that tells of it.
pub fn failed<T: Failure>(errno: c_int) -> T {
    set_errno(errno);
    T::FAILURE
}

pub fn fail<T>(errno: c_int) -> Result<T> {
    Err(Error::from_errno(errno))
}

/// The result of a call to the C library.
pub fn checked<T: Failure + PartialEq>(value: T) -> Result<T> {
    if value == T::FAILURE { fail(errno()) } else { Ok(value) }
}

/// The error of a system call.
pub fn system(error: rustix::io::Errno) -> Error {
    Error::from_errno(error.raw_os_error())
}

pub fn errno() -> c_int {
    // SAFETY: the location is this thread's own.
    unsafe { *libc::__errno_location() }
}

pub fn set_errno(errno: c_int) {
    // SAFETY: the location is this thread's own.
    unsafe { *libc::__errno_location() = errno }
}

/// Says on standard error what an errno cannot.
pub fn tell(message: impl Display) {
    let line = format!("dafs: {message}\n");
    // SAFETY: the bytes are the line's. If standard error is gone, nobody is left to tell.
    unsafe { libc::write(libc::STDERR_FILENO, line.as_ptr().cast(), line.len()) };
}

/// A C function's result type.
pub trait Failure {
    const FAILURE: Self;
}

impl Failure for i32 {
    const FAILURE: Self = -1;
}

impl Failure for i64 {
    const FAILURE: Self = -1;
}

impl Failure for isize {
    const FAILURE: Self = -1;
}

impl<T> Failure for *mut T {
    const FAILURE: Self = std::ptr::null_mut();
}

const PTHREAD_CANCEL_DISABLE: c_int = 1;

#[inline]
fn set_cancel_state(state: c_int) -> c_int {
    unsafe extern "C-unwind" {
        fn pthread_setcancelstate(state: c_int, old: *mut c_int) -> c_int;
    }
    let mut old = 0;
    // SAFETY: `old` can be written.
    unsafe { pthread_setcancelstate(state, &mut old) };
    old
}

type Start = unsafe extern "C-unwind" fn(*mut c_void) -> *mut c_void;

unsafe extern "C-unwind" fn start_inside(boxed: *mut c_void) -> *mut c_void {
    INSIDE.set(true);
    // SAFETY: `pthread_create` below made the box for this thread alone, from its own arguments.
    unsafe {
        let (start, argument) = *Box::from_raw(boxed.cast::<(Start, *mut c_void)>());
        start(argument)
    }
}

hooks! {
    fn pthread_create(thread: *mut c_void, options: *const c_void, start: Start, argument: *mut c_void) -> c_int = |next| {
        if !now() {
            return next(thread, options, start, argument);
        }
        let boxed = Box::into_raw(Box::new((start, argument)));
        let error = next(thread, options, start_inside, boxed.cast());
        if error != 0 {
            drop(Box::from_raw(boxed));
        }
        error
    };
}
