//! Internal to dafs: the client's buffer pool and its replacement policies.
//!
//! A buffer is EMPTY, CLEAN or DIRTY. The pool keeps no index from blocks to buffers: the client
//! does, and so eviction takes two steps. [`Cache::take`] names a victim, and the client drops it.
//!
//! Lock order: the client's locks, then the pool's one mutex. A hit takes neither.

mod buffer;
mod cache;
mod frame;
mod hits;
mod level;
mod manager;
mod placeholder;
mod pool;
mod replacement;
mod space;
pub mod trace;

pub use buffer::Buffer;
pub use cache::{COUNTERS, Cache};
pub use dafs_os::memory::Sharing;

/// The shape of a cache.
#[derive(Clone, Copy, Debug)]
pub struct Config {
    /// Bytes of buffer memory: a multiple of `block`, and at least one.
    pub size: usize,
    /// The largest buffer: a power of two from 4 KiB to 1 MiB.
    pub block: usize,
    /// Whether a server on this host can map the buffers.
    pub sharing: Sharing,
}

/// One block of one file.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct BlockId {
    /// The client's number for the file.
    pub file: u64,
    /// The offset in the file, in blocks.
    pub block: u64,
}

/// One tenant of a cache, with hints of its own. The default one needs no set-up.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Manager(u16);

/// Which block goes first among those of one manager and priority.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Policy {
    /// The least recently used.
    #[default]
    Lru,
    /// The most recently used.
    Mru,
    /// One that has not shown that it is reused soon, such as a block of a scan or a long loop.
    Auto,
}

/// The answer to [`Cache::take`].
#[derive(Debug)]
pub enum Take {
    /// An EMPTY buffer.
    Ready(Buffer),
    /// This buffer has left CLEAN. If the index still holds it ([`Buffer::is`]) and it is not
    /// dirty, drop it; or else give it back with [`Cache::spare`]. Then ask again.
    Evict(Victim),
    /// Everything is dirty, borrowed or in flight.
    Full,
}

/// Names a buffer that should make room, without keeping it alive.
#[derive(Clone, Copy, Debug)]
pub struct Victim {
    /// The block that it caches.
    pub id: BlockId,
    index: frame::Index,
    generation: u32,
}
