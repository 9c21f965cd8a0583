//! Delegations, for an application that keeps a cache of its own.

use std::cell::Cell;
use std::ffi::{c_int, c_void};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicPtr, Ordering::SeqCst};

use dafs_client::direct::Subscription;
use dafs_client::layer::{Delegation, Recalled};
use dafs_client::{File, Result};
use dafs_os::sync::RwLock;
use libc::off_t;

use crate::boundary::{invalid, number, status};
use crate::descriptors::{file, set_watch, with_file};

/// Others may read and write.
pub const CDAFS_DELEGATION_NONE: c_int = 0;
/// Nobody else can write.
pub const CDAFS_DELEGATION_READ: c_int = 1;
/// Nobody else can read or write.
pub const CDAFS_DELEGATION_WRITE: c_int = 2;

/// Told that of `len` bytes from `start`, the client is about to keep only the delegation `kept`. A
/// `len` of 0 reaches to any end, and includes the size.
#[allow(non_camel_case_types)]
pub type cdafs_recall_t =
    Option<unsafe extern "C" fn(context: *mut c_void, start: off_t, len: off_t, kept: c_int)>;

/// Keeps a callback in force. Once this is dropped, the callback does not run.
pub struct Watch {
    _subscription: Subscription,
    gate: Arc<Gate>,
}

#[derive(Default)]
struct Gate {
    closed: AtomicBool,
    /// Read while the callback runs.
    running: RwLock<()>,
}

thread_local! {
    static IN_CALLBACK: Cell<bool> = const { Cell::new(false) };
}

impl Watch {
    fn new(
        file: &File,
        tell: impl Fn(off_t, off_t, c_int) + Send + Sync + 'static,
    ) -> Result<Self> {
        let gate = Arc::<Gate>::default();
        let shared = Arc::clone(&gate);
        let subscription = file.on_recall(move |recalled| {
            let (range, kept) = match recalled {
                Recalled::Data(range) => (range, CDAFS_DELEGATION_NONE),
                Recalled::Writing(range) => (range, CDAFS_DELEGATION_READ),
                _ => return,
            };
            let len = off_t::try_from(range.end).map_or(0, |end| end - range.start.cast_signed());
            let _running = shared.running.read();
            if !shared.closed.load(SeqCst) {
                IN_CALLBACK.set(true);
                tell(range.start.cast_signed(), len, kept);
                IN_CALLBACK.set(false);
            }
        })?;
        Ok(Self { _subscription: subscription, gate })
    }
}

impl Drop for Watch {
    fn drop(&mut self) {
        self.gate.closed.store(true, SeqCst);
        // A callback that closes its own descriptor would wait for itself.
        if !IN_CALLBACK.get() {
            drop(self.gate.running.write());
        }
    }
}

fn kind(held: Delegation) -> c_int {
    match (held.read, held.write) {
        (_, true) => CDAFS_DELEGATION_WRITE,
        (true, _) => CDAFS_DELEGATION_READ,
        _ => CDAFS_DELEGATION_NONE,
    }
}

/// The CDAFS_DELEGATION_ that the client holds of the whole file now, such as the one that came with
/// the open. It sends nothing, and it checks the lease: ask before each use of what you cached.
#[unsafe(no_mangle)]
pub extern "C" fn cdafs_delegation(fd: c_int) -> c_int {
    number("delegation", || with_file(fd, File::delegation).map(kind))
}

/// Gets the whole file delegated, and recalls it from others if need be. Gives what is held then.
#[unsafe(no_mangle)]
pub extern "C" fn cdafs_request_delegation(fd: c_int, wanted: c_int) -> c_int {
    number("request_delegation", || {
        if wanted != CDAFS_DELEGATION_READ && wanted != CDAFS_DELEGATION_WRITE {
            return Err(invalid("ask for CDAFS_DELEGATION_READ or CDAFS_DELEGATION_WRITE"));
        }
        file(fd)?.request_delegation(wanted == CDAFS_DELEGATION_WRITE).map(kind)
    })
}

/// Has `callback` called, on a thread of the library, before a delegation of the file goes back, and
/// when the lease is lost. It may write the range back first. NULL, or closing `fd`, ends that, and
/// waits for a call that is running.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn cdafs_on_recall(
    fd: c_int,
    callback: cdafs_recall_t,
    context: *mut c_void,
) -> c_int {
    status("on_recall", || {
        let Some(callback) = callback else { return set_watch(fd, None) };
        let context = AtomicPtr::new(context);
        // SAFETY: the caller keeps both valid, for any thread, until the watch ends.
        let tell =
            move |start, len, kept| unsafe { callback(context.load(SeqCst), start, len, kept) };
        set_watch(fd, Some(Watch::new(&*file(fd)?, tell)?))
    })
}
