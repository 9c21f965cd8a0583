//! Background threads.

use std::io;
use std::mem::MaybeUninit;
use std::time::Duration;

use crate::simulation::simulator;

/// A running thread. Dropping the handle detaches it.
#[derive(Debug)]
pub struct Thread(Handle);

#[derive(Debug)]
enum Handle {
    Real(std::thread::JoinHandle<()>),
    Simulated(usize),
}

impl Thread {
    /// Waits for the thread to end, unless it is the calling one.
    pub fn join(self) {
        match (self.0, simulator()) {
            (Handle::Real(handle), _) if handle.thread().id() != std::thread::current().id() => {
                // The panic hook has already reported a panic.
                let _ = handle.join();
            }
            (Handle::Simulated(thread), Some(simulator)) => simulator.join(thread),
            _ => {}
        }
    }
}

/// Starts a thread with every signal blocked, so that signals stay with the application's threads.
pub fn spawn(name: &str, work: impl FnOnce() + Send + 'static) -> io::Result<Thread> {
    if let Some(simulator) = simulator() {
        return Ok(Thread(Handle::Simulated(simulator.spawn(name, Box::new(work)))));
    }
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
    thread.map(Handle::Real).map(Thread)
}

/// Sleeps for `time`.
pub fn sleep(time: Duration) {
    match simulator() {
        Some(simulator) => simulator.wait(0, time),
        None => std::thread::sleep(time),
    }
}

/// Lets another thread run.
pub fn yield_now() {
    match simulator() {
        Some(simulator) => simulator.wait(0, Duration::from_micros(1)),
        None => std::thread::yield_now(),
    }
}
