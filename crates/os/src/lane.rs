//! A small number that belongs to one running thread, to index per-thread slots with.

use std::cell::Cell;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};

/// How many threads can have a lane at once.
pub(crate) const LANES: usize = 512;
/// The lane of a thread that found none free, or is ending.
const NONE: usize = LANES;
const UNASKED: usize = usize::MAX;

static TAKEN: [AtomicBool; LANES] = [const { AtomicBool::new(false) }; LANES];
static EVER_USED: AtomicUsize = AtomicUsize::new(0);

thread_local! {
    // It has no destructor, so it can be read in other destructors and in `atexit` handlers.
    static LANE: Cell<usize> = const { Cell::new(UNASKED) };
    static RETURN: ReturnAtExit = const { ReturnAtExit };
}

/// This thread's lane; [`LANES`] if it has none.
#[inline]
pub(crate) fn current() -> usize {
    match LANE.get() {
        UNASKED => claim(),
        lane => lane,
    }
}

/// No thread has ever had this lane or a higher one.
#[inline]
pub(crate) fn bound() -> usize {
    EVER_USED.load(Ordering::SeqCst)
}

#[cold]
fn claim() -> usize {
    // Registering the destructor allocates, and an allocator may call back into this code.
    LANE.set(NONE);
    if RETURN.try_with(|_| ()).is_ok()
        && let Some(lane) = TAKEN.iter().position(|taken| {
            !taken.load(Ordering::Relaxed) && !taken.swap(true, Ordering::Acquire)
        })
    {
        EVER_USED.fetch_max(lane + 1, Ordering::SeqCst);
        LANE.set(lane);
    }
    LANE.get()
}

struct ReturnAtExit;

impl Drop for ReturnAtExit {
    fn drop(&mut self) {
        if let Some(taken) = TAKEN.get(LANE.replace(NONE)) {
            taken.store(false, Ordering::Release);
        }
    }
}
