//! What the life of the process means for clients: fork, exit and the umask.

use std::io::Write;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex, MutexGuard, Once, PoisonError, Weak};

use crate::layer::Layer;
use crate::types::owned::FORKS;
use crate::volume::Volume;

static SHARED: Mutex<Shared> = Mutex::new(Shared { stacks: Vec::new(), umask: 0o077 });

/// Held across `fork`, so that a child never finds it locked.
struct Shared {
    stacks: Vec<Watched>,
    umask: u32,
}

#[derive(Clone)]
struct Watched {
    top: Weak<dyn Layer>,
    volume: Option<Weak<Volume>>,
}

thread_local! {
    static FORKING: std::cell::Cell<Option<MutexGuard<'static, Shared>>> =
        const { std::cell::Cell::new(None) };
}

fn shared() -> MutexGuard<'static, Shared> {
    SHARED.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Has `stack` disconnected when the process exits, and its volume flushed before each fork.
pub(crate) fn flush_at_exit(stack: &Arc<dyn Layer>, volume: Option<&Arc<Volume>>) {
    static WATCH_FORKS: Once = Once::new();
    // SAFETY: the handlers are plain functions that touch only this module's statics.
    WATCH_FORKS.call_once(|| unsafe {
        libc::pthread_atfork(Some(before_fork), Some(in_parent), Some(in_child));
    });
    // A static library brings in only the objects that are referred to.
    std::hint::black_box(&AT_EXIT);
    let mut shared = shared();
    shared.stacks.retain(|stack| stack.top.strong_count() > 0);
    shared.stacks.push(Watched { top: Arc::downgrade(stack), volume: volume.map(Arc::downgrade) });
}

/// Undoes [`flush_at_exit`].
pub(crate) fn forget_at_exit(stack: &Arc<dyn Layer>) {
    shared().stacks.retain(|other| !Weak::ptr_eq(&other.top, &Arc::downgrade(stack)));
}

/// The parent may end by `_exit`, as in `daemon`, and the child cannot send its writes.
extern "C" fn before_fork() {
    if !dafs_os::thread::FORKS_ONLY_TO_EXEC.get() {
        let stacks = shared().stacks.clone();
        let volumes = stacks.iter().filter_map(|stack| stack.volume.as_ref()?.upgrade());
        volumes.for_each(|volume| volume.flush_for_fork());
    }
    let _ = FORKING.try_with(|held| held.set(Some(shared())));
}

extern "C" fn in_parent() {
    let _ = FORKING.try_with(|held| held.take());
}

extern "C" fn in_child() {
    FORKS.fetch_add(1, Relaxed);
    if let Ok(Some(mut shared)) = FORKING.try_with(|held| held.take()) {
        shared.stacks.clear();
    }
}

/// It runs after `atexit` handlers and the application's destructors, which may still write.
#[used]
// SAFETY: the section holds pointers to functions that take no argument.
#[unsafe(link_section = ".fini_array.00100")]
static AT_EXIT: extern "C" fn() = at_exit;

extern "C" fn at_exit() {
    disconnect_all();
}

/// What an exit does, for a process that is about to end in another way. It also waits for a
/// disconnect that another thread has begun.
pub fn disconnect_all() {
    let stacks = shared().stacks.clone();
    for stack in stacks.iter().filter_map(|stack| stack.top.upgrade()) {
        disconnect_or_tell(&*stack);
    }
}

/// Disconnects where no caller is left to take an error.
pub(crate) fn disconnect_or_tell(stack: &dyn Layer) {
    if let Err(error) = stack.disconnect() {
        let _ = writeln!(std::io::stderr(), "dafs: {error}");
    }
}

/// The process's umask.
pub(crate) fn umask() -> u32 {
    // The mask can be read cheaply only by setting it. Setting the last one seen changes nothing,
    // except for an instant on the first call after the application has changed it.
    let set = |mask| rustix::process::umask(rustix::fs::Mode::from_raw_mode(mask)).bits();
    let mut shared = shared();
    let mask = set(shared.umask);
    if mask != shared.umask {
        set(mask);
        shared.umask = mask;
    }
    mask
}
