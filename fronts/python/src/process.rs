//! How Python processes begin and end: by `fork`, `os._exit`, and the SIGTERM that ends a pool.

use std::cell::UnsafeCell;
use std::ffi::c_int;
use std::mem::MaybeUninit;
use std::ptr::null;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::SeqCst};

use pyo3::prelude::*;

static FORKS: AtomicU32 = AtomicU32::new(0);
static IS_TERMINATING: AtomicBool = AtomicBool::new(false);
/// Posted by the handler of SIGTERM, which can do nothing that takes a lock.
static TERMINATE: Semaphore = Semaphore(UnsafeCell::new(MaybeUninit::uninit()));

struct Semaphore(UnsafeCell<MaybeUninit<libc::sem_t>>);

// SAFETY: only the `sem_` calls touch it, and they are made for sharing.
unsafe impl Sync for Semaphore {}

fn semaphore() -> *mut libc::sem_t {
    TERMINATE.0.get().cast()
}

pub fn watch_forks() {
    // SAFETY: the handler does only what is safe after a fork.
    unsafe { libc::pthread_atfork(None, None, Some(in_child)) };
}

extern "C" fn in_child() {
    FORKS.fetch_add(1, SeqCst);
    IS_TERMINATING.store(false, SeqCst);
    // The thread that answers the handler has stayed with the parent.
    if sigterm_handler() == on_sigterm as *const () as usize {
        // SAFETY: the default is always a valid action.
        unsafe { libc::signal(libc::SIGTERM, libc::SIG_DFL) };
    }
}

/// Differs between a process and each of its forked descendants.
#[inline]
pub fn forks() -> u32 {
    FORKS.load(SeqCst)
}

pub fn is_main_thread() -> bool {
    // SAFETY: neither call takes an argument. Old C libraries have no `gettid`.
    unsafe { libc::syscall(libc::SYS_gettid) == libc::c_long::from(libc::getpid()) }
}

/// Keeps a thread from acting on a failure that only the end of its process has caused.
pub fn halt_if_terminating(py: Python<'_>) {
    while IS_TERMINATING.load(SeqCst) {
        py.detach(std::thread::park);
    }
}

fn sigterm_handler() -> libc::sighandler_t {
    let mut action = MaybeUninit::<libc::sigaction>::zeroed();
    // SAFETY: zeros are a valid action, and the call only fills it in.
    unsafe {
        libc::sigaction(libc::SIGTERM, null(), action.as_mut_ptr());
        action.assume_init().sa_sigaction
    }
}

extern "C" fn on_sigterm(_: c_int) {
    IS_TERMINATING.store(true, SeqCst);
    // SAFETY: the semaphore is made before the handler is set, and a handler may post.
    unsafe { libc::sem_post(semaphore()) };
}

#[pyfunction]
pub fn is_forked() -> bool {
    forks() > 0
}

#[pyfunction]
pub fn disconnect_all(py: Python<'_>) {
    py.detach(dafs_client::disconnect_all);
}

/// Has SIGTERM disconnect every client before it ends the process, unless the program handles it.
#[pyfunction]
pub fn disconnect_on_sigterm() -> PyResult<()> {
    if sigterm_handler() != libc::SIG_DFL || IS_TERMINATING.load(SeqCst) {
        return Ok(());
    }
    // One thread for each process is enough, also if the program has put the default back.
    static STARTED_AFTER_FORKS: AtomicU32 = AtomicU32::new(u32::MAX);
    if STARTED_AFTER_FORKS.load(SeqCst) != forks() {
        // SAFETY: no thread of this process uses the semaphore yet.
        unsafe { libc::sem_init(semaphore(), 0, 0) };
        dafs_os::thread::spawn("dafs-sigterm", || {
            // SAFETY: the semaphore is made.
            while unsafe { libc::sem_wait(semaphore()) } != 0 {}
            dafs_client::disconnect_all();
            // SAFETY: both calls take plain numbers.
            unsafe {
                libc::signal(libc::SIGTERM, libc::SIG_DFL);
                libc::kill(libc::getpid(), libc::SIGTERM);
            }
        })?;
        STARTED_AFTER_FORKS.store(forks(), SeqCst);
    }
    // SAFETY: zeros are a valid action, and the handler does only what a handler may.
    unsafe {
        let mut action: libc::sigaction = std::mem::zeroed();
        action.sa_sigaction = on_sigterm as *const () as usize;
        // A second SIGTERM ends the process at once.
        action.sa_flags = libc::SA_RESTART | libc::SA_RESETHAND;
        libc::sigaction(libc::SIGTERM, &action, std::ptr::null_mut());
    }
    Ok(())
}
