//! Signals. Two things must hold that the program knows nothing of.
//!
//! A handler may write to a file, call `_exit` or jump away, so it must not run while its thread is
//! inside the shim. And a process that a signal kills, as `cat` in `cat file | head`, must flush and
//! disconnect first, or other clients wait a whole lease for its delegations.

use std::cell::Cell;
use std::ffi::{c_int, c_void};
use std::mem::zeroed;
use std::ptr::{null, null_mut};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicI32, AtomicUsize};

use libc::{SA_RESETHAND, SA_SIGINFO, SIG_DFL, SIG_ERR, SIG_IGN, sighandler_t, siginfo_t};

use crate::hook::Next;
use crate::{inside, session, settings};

/// How long a dying process may take to flush.
const LAST_SECONDS: i64 = 5;
/// They end a process by default, and say nothing against the state of its memory.
const FATAL: [c_int; 12] = {
    use libc::*;
    [
        SIGHUP, SIGINT, SIGQUIT, SIGABRT, SIGUSR1, SIGUSR2, SIGPIPE, SIGALRM, SIGTERM, SIGXCPU,
        SIGXFSZ, SIGVTALRM,
    ]
};
/// They belong to the instruction that raised them, so they cannot wait.
const FAULTS: [c_int; 6] =
    [libc::SIGSEGV, libc::SIGBUS, libc::SIGFPE, libc::SIGILL, libc::SIGTRAP, libc::SIGSYS];
/// The flags that the shim changes on the way to the kernel.
const EMULATED: c_int = SA_SIGINFO | SA_RESETHAND;

/// What the program asked for, of each signal that the kernel sends to [`on_signal`].
static ASKED: [(AtomicUsize, AtomicI32); 65] =
    [const { (AtomicUsize::new(SIG_DFL), AtomicI32::new(0)) }; 65];
static CATCH_FATAL: AtomicBool = AtomicBool::new(false);

thread_local! {
    /// Bit N - 1: signal N is blocked and pending until the thread leaves the shim.
    static DEFERRED: Cell<u64> = const { Cell::new(0) };
    /// The signal that kills the process when the thread leaves the shim.
    static DYING: Cell<c_int> = const { Cell::new(0) };
}

type Handler = unsafe extern "C-unwind" fn(c_int, *mut siginfo_t, *mut c_void);

/// The C library's `sigaction`.
fn exchange(signal: c_int, new: Option<&libc::sigaction>) -> Option<libc::sigaction> {
    static NEXT: Next = Next::new("sigaction\0");
    type Function =
        unsafe extern "C" fn(c_int, *const libc::sigaction, *mut libc::sigaction) -> i32;
    // SAFETY: that is its signature, and a `sigaction` may be all zeros.
    unsafe {
        let next = std::mem::transmute::<*mut c_void, Function>(NEXT.get());
        let mut old = zeroed();
        (next(signal, new.map_or(null(), |new| new), &mut old) == 0).then_some(old)
    }
}

fn action(handler: sighandler_t, flags: c_int) -> libc::sigaction {
    // SAFETY: a `sigaction` may be all zeros.
    libc::sigaction { sa_sigaction: handler, sa_flags: flags, ..unsafe { zeroed() } }
}

/// `sigaction` as the program sees it.
fn change(signal: c_int, new: Option<libc::sigaction>) -> Option<libc::sigaction> {
    let ours = on_signal as Handler as sighandler_t;
    let Some((handler, flags)) = ASKED.get(signal as usize) else {
        return exchange(signal, new.as_ref());
    };
    let before = (handler.load(Relaxed), flags.load(Relaxed));
    let new = new.map(|new| {
        let relay = match new.sa_sigaction {
            SIG_DFL => CATCH_FATAL.load(Relaxed) && FATAL.contains(&signal),
            SIG_IGN => false,
            own => own != ours && settings::get().is_some() && !FAULTS.contains(&signal),
        };
        if !relay {
            return new;
        }
        flags.store(new.sa_flags, Relaxed);
        handler.store(new.sa_sigaction, Relaxed);
        let sa_flags = new.sa_flags & !EMULATED | SA_SIGINFO;
        libc::sigaction { sa_sigaction: ours, sa_flags, ..new }
    });
    let mut old = exchange(signal, new.as_ref())?;
    if old.sa_sigaction == ours {
        old.sa_sigaction = before.0;
        old.sa_flags = old.sa_flags & !EMULATED | before.1 & EMULATED;
    }
    Some(old)
}

/// From now on the process has a session to end before it dies.
pub fn catch_fatal() {
    // The first process of a container is spared such signals, unless it has a handler.
    CATCH_FATAL.store(std::process::id() != 1, Relaxed);
    for signal in FATAL {
        if let Some(old) = exchange(signal, None).filter(|old| old.sa_sigaction == SIG_DFL) {
            change(signal, Some(old));
        }
    }
}

unsafe extern "C-unwind" fn on_signal(signal: c_int, info: *mut siginfo_t, context: *mut c_void) {
    let (handler, flags) = &ASKED[signal as usize];
    let handler = handler.load(Relaxed);
    if handler == SIG_DFL {
        return doom(signal);
    }
    if inside::now() {
        // SAFETY: the kernel passed both.
        return unsafe { defer(signal, info, context.cast()) };
    }
    if flags.load(Relaxed) & SA_RESETHAND != 0 {
        change(signal, Some(action(SIG_DFL, 0)));
    }
    // SAFETY: the program gave this handler. One that takes one argument ignores the others.
    unsafe { std::mem::transmute::<usize, Handler>(handler)(signal, info, context) }
}

/// Sends the signal to this thread again, blocked.
unsafe fn defer(signal: c_int, info: *mut siginfo_t, context: *mut libc::ucontext_t) {
    let errno = inside::errno();
    DEFERRED.set(DEFERRED.get() | 1 << (signal - 1));
    mask(libc::SIG_BLOCK, 1 << (signal - 1));
    // SAFETY: the caller passes what the kernel gave its handler.
    unsafe {
        libc::sigaddset(&raw mut (*context).uc_sigmask, signal);
        libc::syscall(libc::SYS_rt_tgsigqueueinfo, libc::getpid(), libc::gettid(), signal, info);
    }
    inside::set_errno(errno);
}

fn mask(how: c_int, signals: u64) {
    // SAFETY: a set of signals may be all zeros.
    unsafe {
        let mut set = zeroed();
        for signal in (1..=64).filter(|signal| signals >> (signal - 1) & 1 != 0) {
            libc::sigaddset(&mut set, signal);
        }
        libc::pthread_sigmask(how, &set, null_mut());
    }
}

/// Has the process die of `signal`: after flushing, after a time limit, or when it comes again.
fn doom(signal: c_int) {
    let errno = inside::errno();
    exchange(signal, Some(&action(SIG_DFL, 0)));
    mask(libc::SIG_UNBLOCK, 1 << (signal - 1));
    // SAFETY: both structures may be all zeros, and the kernel's timer is an `int`.
    unsafe {
        let (mut event, mut when): (libc::sigevent, libc::itimerspec) = (zeroed(), zeroed());
        (event.sigev_notify, event.sigev_signo) = (libc::SIGEV_SIGNAL, signal);
        when.it_value.tv_sec = LAST_SECONDS;
        let mut timer: c_int = 0;
        if libc::syscall(libc::SYS_timer_create, libc::CLOCK_MONOTONIC, &event, &mut timer) == 0 {
            libc::syscall(libc::SYS_timer_settime, timer, 0, &when, null::<c_void>());
        }
    }
    inside::set_errno(errno);
    if inside::now() { DYING.set(signal) } else { die(signal) }
}

fn die(signal: c_int) {
    session::finish();
    // SAFETY: it takes no pointer.
    unsafe { libc::raise(signal) };
}

/// Whether a wait inside the shim should end with `EINTR`.
pub fn interrupted() -> bool {
    DEFERRED.get() != 0 || DYING.get() != 0
}

/// Whether every signal that waits for this thread asks for interrupted calls to start again.
pub fn restarts() -> bool {
    let mut waiting = (1..=64).filter(|signal| DEFERRED.get() >> (signal - 1) & 1 != 0);
    waiting.all(|signal| ASKED[signal].1.load(Relaxed) & libc::SA_RESTART != 0)
}

/// For a thread that has just left the shim.
#[inline]
pub fn deliver_deferred() {
    if interrupted() {
        match DYING.take() {
            0 => mask(libc::SIG_UNBLOCK, DEFERRED.take()),
            signal => die(signal),
        }
    }
}

fn set_handler(signal: c_int, handler: sighandler_t, flags: c_int) -> sighandler_t {
    change(signal, Some(action(handler, flags))).map_or(SIG_ERR, |old| old.sa_sigaction)
}

hooks! {
    fn sigaction(signal: c_int, new: *const libc::sigaction, old: *mut libc::sigaction) -> c_int = |_| {
        let Some(before) = change(signal, new.as_ref().copied()) else { return -1 };
        if !old.is_null() {
            old.write(before);
        }
        0
    };

    fn signal | bsd_signal(signal: c_int, handler: sighandler_t) -> sighandler_t =
        |_| set_handler(signal, handler, libc::SA_RESTART);

    fn sysv_signal | __sysv_signal(signal: c_int, handler: sighandler_t) -> sighandler_t =
        |_| set_handler(signal, handler, SA_RESETHAND | libc::SA_NODEFER);
}
