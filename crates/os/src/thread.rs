//! Background threads.

use std::io;
use std::mem::MaybeUninit;
use std::time::Duration;

/// A running thread. Dropping the handle detaches it.
#[derive(Debug)]
pub struct Thread(std::thread::JoinHandle<()>);

impl Thread {
    /// Waits for the thread to end, unless it is the calling one.
    pub fn join(self) {
        if self.0.thread().id() != std::thread::current().id() {
            // The panic hook has already reported a panic.
            let _ = self.0.join();
        }
    }
}

/// Starts a thread with every signal blocked, so that signals stay with the application's threads.
pub fn spawn(name: &str, work: impl FnOnce() + Send + 'static) -> io::Result<Thread> {
    let mut all = MaybeUninit::uninit();
    let mut before = MaybeUninit::uninit();
    // SAFETY: `sigfillset` initialises `all`, and `before` is valid for writing.
    unsafe {
        libc::sigfillset(all.as_mut_ptr());
        libc::pthread_sigmask(libc::SIG_SETMASK, all.as_ptr(), before.as_mut_ptr());
    }
    let thread = std::thread::Builder::new().name(name.to_owned()).spawn(work);
    // SAFETY: the call above initialised `before`.
    unsafe { libc::pthread_sigmask(libc::SIG_SETMASK, before.as_ptr(), std::ptr::null_mut()) };
    thread.map(Thread)
}

/// Sleeps for `time`.
pub fn sleep(time: Duration) {
    std::thread::sleep(time);
}

/// Lets another thread run.
pub fn yield_now() {
    std::thread::yield_now();
}
