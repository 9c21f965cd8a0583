//! The process's client, from its first use to fork, exec and exit.

use std::cell::Cell;
use std::ffi::{c_int, c_void};
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicPtr};
use std::sync::{Mutex, MutexGuard, OnceLock, PoisonError};
use std::time::Duration;

use dafs_client::{Client, Error, Result};

use crate::inside::{self, fail, tell};
use crate::{calls, cwd, settings, signals, streams, table};

/// `EX_IOERR`: the exit status of a program whose writes did not all reach the server.
const LOST_WRITES: c_int = 74;

static CURRENT: AtomicPtr<Session> = AtomicPtr::new(std::ptr::null_mut());
/// One thread is ending the process, or replacing its program.
static ENDING: AtomicBool = AtomicBool::new(false);

thread_local! {
    static IS_ENDER: Cell<bool> = const { Cell::new(false) };
}

/// All that the shim keeps behind locks. A forked child leaves its parent's untouched, since other
/// threads may have held those locks, and starts one of its own.
#[derive(Default)]
pub struct Session {
    pid: u32,
    client: OnceLock<Client>,
    /// Held while connecting; true once a failure has been told.
    connecting: Mutex<bool>,
    /// A write was lost, and the call that learnt of it could not say so.
    lost: AtomicBool,
    pub table: table::Table,
    pub cwd: cwd::Cwd,
    pub locked: calls::locks::Locked,
    pub spawns: calls::spawn::Prepared,
}

pub fn start() {
    renew();
    unsafe extern "C" {
        fn __cxa_at_quick_exit(handler: extern "C" fn(), library: *mut c_void) -> c_int;
    }
    // SAFETY: the handlers are plain functions, and a preloaded library is never unloaded.
    unsafe {
        libc::pthread_atfork(Some(before_fork), None, Some(renew));
        __cxa_at_quick_exit(at_quick_exit, std::ptr::null_mut());
    }
}

#[inline]
pub fn current() -> &'static Session {
    // SAFETY: a session is never freed.
    unsafe { CURRENT.load(Acquire).as_ref() }.expect("the shim has started")
}

/// Whether the shim serves this process. A child made by `clone` has its parent's session.
pub fn is_ours() -> bool {
    !CURRENT.load(Acquire).is_null() && current().pid == std::process::id()
}

/// The client, which connects on first use.
#[inline]
pub fn client() -> Result<&'static Client> {
    let session = current();
    session.client.get().map_or_else(|| connect(session), Ok)
}

#[cold]
fn connect(session: &'static Session) -> Result<&'static Client> {
    let mut told = lock(&session.connecting);
    if let Some(client) = session.client.get() {
        return Ok(client);
    }
    if ENDING.load(Relaxed) {
        return fail(libc::ESHUTDOWN);
    }
    // The kernel grows the table of descriptors far faster before the client has threads.
    table::placeholder()?;
    signals::catch_fatal();
    match Client::connect(&settings::loaded().url) {
        Ok(client) => {
            client.disconnect_by_hand();
            Ok(session.client.get_or_init(|| client))
        }
        Err(error) => {
            if !std::mem::replace(&mut *told, true) {
                tell(&error);
            }
            // Its errno, such as ENOENT for a key, would pass for a fact about the program's file.
            fail(libc::EIO)
        }
    }
}

/// Starts afresh: descriptors and the working directory are found again as after `exec`.
extern "C" fn renew() {
    let session = Session { pid: std::process::id(), ..Session::default() };
    CURRENT.store(Box::into_raw(Box::new(session)), Release);
    IS_ENDER.set(false);
    ENDING.store(false, Release);
}

/// Readies the descriptors and the working directory for another process.
pub fn bequeath() {
    if !inside::now() && is_ours() {
        inside::run(|| {
            table::publish_all();
            cwd::publish();
        });
    }
}

extern "C" fn before_fork() {
    bequeath();
}

/// Flushes and disconnects. From here on, the program's other threads stop at the shim's door.
fn end() -> Result<()> {
    IS_ENDER.set(true);
    ENDING.store(true, Release);
    current().client.get().map_or(Ok(()), Client::disconnect)
}

/// As [`end`], and fails too if writes were lost earlier.
pub fn end_for_exec() -> Result<()> {
    end().unwrap_or_else(note_loss);
    if current().lost.load(Relaxed) { fail(libc::EIO) } else { Ok(()) }
}

/// Carries on after an `exec` that failed.
pub fn resume() {
    let lost = current().lost.load(Relaxed);
    renew();
    current().lost.store(lost, Relaxed);
}

#[inline]
pub fn wait_if_ending() {
    while ENDING.load(Relaxed) && !IS_ENDER.get() {
        std::thread::sleep(Duration::from_millis(10));
    }
}

/// Tells of a failed write that no call can report, and has the exit status show it.
pub fn note_loss(error: Error) {
    inside::run(|| tell(error));
    current().lost.store(true, Relaxed);
}

/// Ends the session for good. False if writes were lost.
pub fn finish() -> bool {
    if !is_ours() {
        return true;
    }
    inside::attempt(end).unwrap_or_else(note_loss);
    !current().lost.load(Relaxed)
}

/// A poisoned lock guards nothing half done here: every change under one is a single assignment.
pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

#[used]
// SAFETY: the section holds pointers to functions that take no argument.
#[unsafe(link_section = ".fini_array")]
static AT_UNLOAD: extern "C" fn() = at_unload;

/// Other libraries' destructors run after this one and may write, as Fortran's does. A handler that
/// is registered now runs after them all.
extern "C" fn at_unload() {
    unsafe extern "C" {
        fn on_exit(handler: extern "C" fn(c_int, *mut c_void), argument: *mut c_void) -> c_int;
    }
    // SAFETY: the handler is a plain function.
    if is_ours() && unsafe { on_exit(at_exit, std::ptr::null_mut()) } != 0 {
        at_exit(0, std::ptr::null_mut());
    }
}

extern "C" fn at_exit(status: c_int, _: *mut c_void) {
    streams::flush_for_exit();
    if !finish() && status == 0 {
        // SAFETY: the streams are flushed, and nothing else was left to do.
        unsafe { libc::_exit(LOST_WRITES) }
    }
}

extern "C" fn at_quick_exit() {
    if !finish() {
        // SAFETY: this is the last handler, after which `quick_exit` does the same.
        unsafe { libc::_exit(LOST_WRITES) }
    }
}

hooks! {
    fn _exit | _Exit(status: c_int) -> () = |next| {
        let kept = inside::now() || finish();
        next(if kept || status != 0 { status } else { LOST_WRITES })
    };
}
