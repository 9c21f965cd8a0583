//! Records hits without a lock, for the pool to apply before it next decides anything.
//!
//! A hit stamps its frame with a logical time. The first hit since the pool last looked also puts
//! the frame on a stack. Sorting that stack by stamp gives the order that moving each frame at
//! once would have given. While nothing misses, nobody empties the stack, so a hit is one store;
//! and while several threads hit, they skip even that for a frame whose stamp is recent.

use std::alloc::{self, Layout};
use std::cell::Cell;
use std::io;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicU32, AtomicU64};

use crate::Manager;
use crate::frame::Index;

/// A stamp is a time, which wraps, with a manager in its low bits.
pub(crate) const MAX_MANAGERS: usize = 1 << 12;
const TICK: u64 = MAX_MANAGERS as u64;
/// A thread moves the shared clock once in this many hits, and counts by itself in between.
const STRIDE: u64 = 256 * TICK;
/// Strides for which a thread remembers that it saw another move the clock.
const CROWDED_STRIDES: u8 = 4;
/// Among threads, a stamp is recent for this many hits per block that the cache can hold.
const RECENT_HITS_PER_BLOCK: u64 = 16;
const OFF_STACK: Index = 0;
const BOTTOM: Index = Index::MAX;

/// The part of a frame that is used without the pool's lock. All zeros is its first state.
#[derive(Debug)]
pub(crate) struct Marks {
    stamp: AtomicU64,
    below: AtomicU32,
    /// How many [`Buffer`](crate::Buffer) handles exist.
    pub handles: AtomicU32,
    /// Tells apart the buffers that use this frame one after another.
    pub generation: AtomicU32,
}

/// One frame's latest hit.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Hit {
    pub index: Index,
    stamp: u64,
}

impl Hit {
    pub fn manager(self) -> Manager {
        Manager((self.stamp % TICK) as u16)
    }
}

#[derive(Debug)]
pub(crate) struct Hits {
    marks: Box<[Marks]>,
    identity: u64,
    recent: u64,
    clock: Apart<AtomicU64>,
    top: Apart<AtomicU32>,
}

/// On a cache line of its own.
#[derive(Debug)]
#[repr(align(128))]
pub(crate) struct Apart<T>(pub T);

/// A thread's place in the current stride of the cache that it last hit.
#[derive(Clone, Copy)]
struct Pace {
    identity: u64,
    left_clock_at: u64,
    crowded: u8,
}

thread_local! {
    static PACE: (Cell<Pace>, Cell<u64>) =
        const { (Cell::new(Pace { identity: 0, left_clock_at: 0, crowded: 0 }), Cell::new(0)) };
}

impl Hits {
    pub fn new(frames: usize, blocks: usize) -> io::Result<Self> {
        static IDENTITIES: AtomicU64 = AtomicU64::new(1);
        Ok(Self {
            marks: zeroed_marks(frames + 1).ok_or(io::ErrorKind::OutOfMemory)?,
            identity: IDENTITIES.fetch_add(1, Relaxed),
            recent: (blocks as u64 * RECENT_HITS_PER_BLOCK * TICK).max(16 * STRIDE),
            clock: Apart(AtomicU64::new(0)),
            top: Apart(AtomicU32::new(BOTTOM)),
        })
    }

    #[inline]
    pub fn marks(&self, index: Index) -> &Marks {
        &self.marks[index as usize]
    }

    /// Whether anyone but the client's index holds the buffer.
    pub fn is_shared(&self, index: Index) -> bool {
        self.marks(index).handles.load(Relaxed) > 1
    }

    #[inline]
    pub fn record(&self, index: Index, manager: Manager) {
        let marks = self.marks(index);
        let (now, crowded) = self.tick();
        let stamp = now | u64::from(manager.0);
        if marks.below.load(Relaxed) == OFF_STACK {
            marks.stamp.store(stamp, Relaxed);
            self.push(index);
        } else if !crowded || !self.is_recent(marks.stamp.load(Relaxed), now) {
            marks.stamp.store(stamp, Relaxed);
        }
    }

    pub fn any(&self) -> bool {
        self.top.0.load(Relaxed) != BOTTOM
    }

    /// Appends the hits since the last call, oldest first.
    pub fn drain(&self, hits: &mut Vec<Hit>) {
        let mut index = self.top.0.swap(BOTTOM, Acquire);
        while index != BOTTOM {
            let marks = self.marks(index);
            hits.push(Hit { index, stamp: marks.stamp.load(Relaxed) });
            index = marks.below.load(Relaxed);
            marks.below.store(OFF_STACK, Release);
        }
        let future = self.clock.0.load(Relaxed).wrapping_add(2 * STRIDE);
        hits.sort_unstable_by_key(|hit| hit.stamp.wrapping_sub(future));
    }

    #[inline]
    fn is_recent(&self, stamp: u64, now: u64) -> bool {
        // Another thread can be up to a stride ahead.
        now.wrapping_add(STRIDE).wrapping_sub(stamp) < self.recent
    }

    /// A time later than any that this thread has had, and whether other threads are hitting too.
    #[inline]
    fn tick(&self) -> (u64, bool) {
        PACE.with(|(pace, ahead)| {
            ahead.set(ahead.get() + TICK);
            if ahead.get() == STRIDE || pace.get().identity != self.identity {
                pace.set(self.stride(pace.get()));
                ahead.set(0);
            }
            (self.clock.0.load(Relaxed).wrapping_add(ahead.get()), pace.get().crowded > 0)
        })
    }

    #[cold]
    fn stride(&self, pace: Pace) -> Pace {
        let found = self.clock.0.fetch_add(STRIDE, Relaxed);
        let crowded = if pace.identity != self.identity {
            0
        } else if found != pace.left_clock_at {
            CROWDED_STRIDES
        } else {
            pace.crowded.saturating_sub(1)
        };
        Pace { identity: self.identity, left_clock_at: found.wrapping_add(STRIDE), crowded }
    }

    fn push(&self, index: Index) {
        let below = &self.marks(index).below;
        let mut top = self.top.0.load(Relaxed);
        // Of the threads that hit this frame at once, one stacks it.
        if below.compare_exchange(OFF_STACK, top, Acquire, Relaxed).is_ok() {
            while let Err(moved) = self.top.0.compare_exchange_weak(top, index, Release, Relaxed) {
                top = moved;
                below.store(top, Relaxed);
            }
        }
    }
}

/// Zeroed by the allocator, so that frames that are never used take no memory.
fn zeroed_marks(count: usize) -> Option<Box<[Marks]>> {
    let layout = Layout::array::<Marks>(count).ok().filter(|layout| layout.size() > 0)?;
    // SAFETY: the layout is not empty.
    let start = unsafe { alloc::alloc_zeroed(layout) }.cast::<Marks>();
    let slice = std::ptr::slice_from_raw_parts_mut(start, count);
    // SAFETY: the global allocator gave this slice's layout, and zeros are valid atomics.
    (!start.is_null()).then(|| unsafe { Box::from_raw(slice) })
}
