//! The requests in progress. Each is answered once: by its worker, or early if its caller dies.
//!
//! The kernel lets no signal end a request that the mount has read, so a process that waits on a
//! dead server could not be killed unless the mount answered for it.

use std::time::{Duration, Instant};

use dafs_os::sync::Mutex;
use rustc_hash::FxHashMap;

use crate::abi::InHeader;
use crate::device::Device;
use crate::process;

/// Younger requests are left to finish, so that only a real wait is cut short.
const LONG_WAIT: Duration = Duration::from_millis(200);

#[derive(Default)]
pub struct Calls(Mutex<FxHashMap<u64, Call>>);

struct Call {
    thread: u32,
    since: Instant,
    interrupted: bool,
}

impl Calls {
    pub fn begin(&self, header: &InHeader) {
        let call = Call { thread: header.pid, since: Instant::now(), interrupted: false };
        self.0.lock().insert(header.unique, call);
    }

    /// Takes the duty to answer. False if the request has been answered.
    pub fn end(&self, unique: u64) -> bool {
        self.0.lock().remove(&unique).is_some()
    }

    /// Notes that the caller got a signal. False if the request is not known, or not yet.
    pub fn interrupt(&self, unique: u64) -> bool {
        self.0.lock().get_mut(&unique).map(|call| call.interrupted = true).is_some()
    }

    /// Whether the caller still waits, and has had no signal.
    pub fn is_patient(&self, unique: u64) -> bool {
        self.0.lock().get(&unique).is_some_and(|call| !call.interrupted)
    }

    /// Answers the callers that a signal is killing. One that a program handles ends nothing,
    /// because programs do not expect `EINTR` from a disk.
    pub fn release_the_dying(&self, device: &Device) {
        let waiting: Vec<_> = (self.0.lock().iter())
            .filter(|(_, call)| call.since.elapsed() > LONG_WAIT)
            .map(|(&unique, call)| (unique, call.thread, call.interrupted))
            .collect();
        for (unique, thread, interrupted) in waiting {
            // A caller in another PID namespace cannot be seen, so any signal counts.
            if process::is_dying(thread).unwrap_or(interrupted) && self.end(unique) {
                device.refuse(unique, libc::EINTR);
            }
        }
    }

    pub fn refuse_all(&self, device: &Device) {
        let all = std::mem::take(&mut *self.0.lock());
        all.into_keys().for_each(|unique| device.refuse(unique, libc::ENOTCONN));
    }
}
