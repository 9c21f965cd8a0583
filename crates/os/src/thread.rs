//! Background threads.

use std::io;
use std::mem::MaybeUninit;
use std::time::Duration;

use crate::simulation::simulator;

thread_local! {
    /// Set by a thread whose forks only start other programs. No delayed write is sent before those.
    pub static FORKS_ONLY_TO_EXEC: std::cell::Cell<bool> = const { std::cell::Cell::new(false) };
}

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
                // It cannot have panicked.
                let _ = handle.join();
            }
            (Handle::Simulated(thread), Some(simulator)) => simulator.join(thread),
            _ => {}
        }
    }
}

/// Runs `work`, and ends the process if it panics.
///
/// It is for work that others wait for, or during which a peer may write to borrowed memory.
/// Unwinding would leave claims taken and free that memory; a crash is a case that peers handle.
#[inline]
pub fn abort_on_panic<T>(work: impl FnOnce() -> T) -> T {
    struct Abort;

    impl Drop for Abort {
        fn drop(&mut self) {
            std::process::abort();
        }
    }

    let abort = Abort;
    let result = work();
    std::mem::forget(abort);
    result
}

/// Starts a thread with every signal blocked, so that signals stay with the application's threads.
/// A panic in it ends the process.
pub fn spawn(name: &str, work: impl FnOnce() + Send + 'static) -> io::Result<Thread> {
    let work = || abort_on_panic(work);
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

#[cfg(test)]
mod tests {
    use std::os::unix::process::ExitStatusExt;
    use std::process::Command;

    #[test]
    fn a_panic_in_a_background_thread_ends_the_process() {
        const IN_CHILD: &str = "DAFS_TEST_PANICS";
        if std::env::var_os(IN_CHILD).is_some() {
            return super::spawn("doomed", || panic!("planted")).unwrap().join();
        }
        let mut child = Command::new("sh");
        child.args(["-c", "ulimit -c 0 && exec \"$0\" a_panic_in_a_background_thread"]);
        let output = child.arg(std::env::current_exe().unwrap()).env(IN_CHILD, "1").output();
        assert_eq!(output.unwrap().status.signal(), Some(libc::SIGABRT));
    }
}
