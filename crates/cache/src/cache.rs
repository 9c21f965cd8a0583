//! The cache as the client sees it: each call takes the lock and hands over to the pool.

use std::io;
use std::ops::{Range, RangeInclusive};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};

use dafs_os::memory::{HUGE_PAGE, Memory};
use dafs_os::sync::Mutex;

use crate::frame::{Rank, State};
use crate::hits::{Apart, Hits};
use crate::pool::Pool;
use crate::{BlockId, Buffer, Config, Manager, Policy, Take, Victim};

const BLOCK_SIZES: RangeInclusive<usize> = 4 << 10..=1 << 20;
/// Frames are numbered with 32 bits.
const MAX_SIZE: u64 = 4 << 40;

/// The names that [`Cache::counter`] knows.
pub const COUNTERS: &[&str] =
    &["evictions", "prefetches_unused", "manager_mistakes", "managers_demoted", "cache_bytes_used"];

/// A pool of buffers, and the choice of which to reuse.
///
/// A method that is given a buffer of another cache panics.
#[derive(Debug)]
pub struct Cache {
    shared: Arc<Shared>,
    block: usize,
    /// The last huge page of the memory that has been asked for.
    huge: AtomicUsize,
}

/// What buffers keep alive.
#[derive(Debug)]
pub(crate) struct Shared {
    pub memory: Arc<Memory>,
    pub hits: Hits,
    pool: Apart<Mutex<Pool>>,
    dirty_bytes: AtomicUsize,
    has_priorities: AtomicBool,
}

impl Shared {
    /// Runs `change` under the lock, and publishes what is read without it.
    pub fn change<R>(&self, change: impl FnOnce(&mut Pool) -> R) -> R {
        let mut pool = self.pool.0.lock();
        let dirty_before = pool.dirty_bytes;
        let result = change(&mut pool);
        if pool.dirty_bytes != dirty_before {
            self.dirty_bytes.store(pool.dirty_bytes, Relaxed);
        }
        result
    }

    /// As `change`, for what must come after the hits so far.
    fn in_order<R>(&self, change: impl FnOnce(&mut Pool) -> R) -> R {
        self.change(|pool| {
            pool.apply(&self.hits);
            change(pool)
        })
    }

    /// As `in_order`, for a hint from a manager that may have been dropped.
    fn hint<R>(&self, manager: Manager, change: impl FnOnce(&mut Pool, Manager) -> R) -> R {
        self.in_order(|pool| {
            let result = change(pool, pool.clean.managers.resolve(manager));
            self.has_priorities.store(pool.clean.managers.has_priorities(), Relaxed);
            result
        })
    }
}

impl Cache {
    /// Maps the memory. Its pages, and the records of buffers, take room only once they are used.
    pub fn new(config: Config) -> io::Result<Cache> {
        let Config { size, block, sharing } = config;
        let invalid = |why| Err(io::Error::new(io::ErrorKind::InvalidInput, why));
        if !block.is_power_of_two() || !BLOCK_SIZES.contains(&block) {
            return invalid(format!("a block of {block} bytes: use a power of two from 4K to 1M"));
        }
        if size == 0 || !size.is_multiple_of(block) || size as u64 > MAX_SIZE {
            return invalid(format!(
                "a cache of {size} bytes: use a multiple of the block size ({block}), up to 4T"
            ));
        }
        let memory = Arc::new(Memory::new(size, sharing)?);
        let pool = Pool::new(config);
        let shared = Shared {
            memory,
            hits: Hits::new(pool.frame_limit, size / block)?,
            pool: Apart(Mutex::new(pool)),
            dirty_bytes: AtomicUsize::new(0),
            has_priorities: AtomicBool::new(false),
        };
        Ok(Cache { shared: Arc::new(shared), block, huge: AtomicUsize::new(0) })
    }

    /// The one mapping that holds every buffer.
    pub fn memory(&self) -> &Arc<Memory> {
        &self.shared.memory
    }

    /// Asks for an EMPTY buffer for `id`, of `len` bytes rounded up to a 64th of a block. Its
    /// contents are undefined. This never waits for a buffer.
    ///
    /// # Panics
    /// If `len` is more than a block.
    pub fn take(&self, id: BlockId, len: usize, manager: Manager) -> Take {
        assert!(len <= self.block, "a buffer holds at most one block");
        let taken = self.take_locked(id, len, manager);
        // Memory comes into use from its start. The first huge page's worth stays as it is, so that
        // a client that caches little takes little.
        if let Take::Ready(buffer) = &taken {
            let page = buffer.offset() / HUGE_PAGE;
            if page > self.huge.load(Relaxed) && page > self.huge.fetch_max(page, Relaxed) {
                self.shared.memory.collapse(page * HUGE_PAGE);
            }
        }
        taken
    }

    fn take_locked(&self, id: BlockId, len: usize, manager: Manager) -> Take {
        let hits = &self.shared.hits;
        // Hits on a frame's last buffer must be applied before it holds another block.
        self.shared.in_order(|pool| {
            let granules = pool.granules_for(len);
            if let Some(index) = pool.allocate(id, granules, manager) {
                let generation = &hits.marks(index).generation;
                generation.store(generation.load(Relaxed).wrapping_add(1), Relaxed);
                // SAFETY: the pool has just allotted these bytes to this frame.
                return Take::Ready(unsafe { Buffer::new(&self.shared, index, pool.bytes(index)) });
            }
            pool.evict(hits, id, granules).map_or(Take::Full, |index| {
                let generation = hits.marks(index).generation.load(Relaxed);
                Take::Evict(Victim { id: pool.frames[index].id, index, generation })
            })
        })
    }

    /// Puts back on CLEAN a victim that the caller cannot drop now.
    pub fn spare(&self, victim: &Victim) {
        self.shared.in_order(|pool| {
            if self.shared.hits.marks(victim.index).generation.load(Relaxed) == victim.generation {
                pool.make_clean(victim.index, State::Victim);
            }
        });
    }

    /// The buffer now caches the block that it was taken for, and joins CLEAN.
    ///
    /// That is its first reference, unless it was `prefetched`. Then the first [`touch`] is, and
    /// until then it is the last choice of victim; but if a whole cache of other blocks is admitted
    /// first, it becomes the first choice.
    ///
    /// [`touch`]: Self::touch
    pub fn admit(&self, buffer: &Buffer, prefetched: bool) {
        let index = buffer.index_in(&self.shared);
        self.shared.in_order(|pool| pool.admit(index, prefetched));
    }

    /// `new` takes the queue, place and priority of `old`. If `old` has none, `new` joins CLEAN.
    pub fn replace(&self, old: &Buffer, new: &Buffer) {
        let (old, new) = (old.index_in(&self.shared), new.index_in(&self.shared));
        self.shared.in_order(|pool| pool.replace(old, new));
    }

    /// Takes the buffer off CLEAN or DIRTY, if it is on either.
    pub fn remove(&self, buffer: &Buffer) {
        let index = buffer.index_in(&self.shared);
        self.shared.change(|pool| pool.dequeue(index));
    }

    /// Records a hit, with no lock, allocation or system call.
    #[inline]
    pub fn touch(&self, buffer: &Buffer, manager: Manager) {
        self.shared.hits.record(buffer.index_in(&self.shared), manager);
    }

    /// Moves the buffer to the end of DIRTY, unless it is dirty. It need not have been admitted.
    pub fn mark_dirty(&self, buffer: &Buffer) {
        let index = buffer.index_in(&self.shared);
        self.shared.change(|pool| pool.mark_dirty(index));
    }

    /// Moves the buffer to the end of CLEAN, if it is dirty.
    pub fn mark_clean(&self, buffer: &Buffer) {
        let index = buffer.index_in(&self.shared);
        self.shared.in_order(|pool| pool.make_clean(index, State::Dirty));
    }

    /// The capacity of the buffers on DIRTY. It takes no lock.
    #[inline]
    pub fn dirty_bytes(&self) -> usize {
        self.shared.dirty_bytes.load(Relaxed)
    }

    /// The first blocks on DIRTY, in the order in which they became dirty.
    pub fn oldest_dirty(&self, most: usize) -> Vec<BlockId> {
        self.shared.change(|pool| pool.oldest_dirty(most))
    }

    /// A manager with no hints. While 4,095 exist, this gives the default manager.
    pub fn new_manager(&self) -> Manager {
        self.shared.in_order(|pool| pool.clean.managers.add()).unwrap_or_default()
    }

    /// Forgets a manager's hints, and leaves its blocks to the default manager, which never ends.
    pub fn drop_manager(&self, manager: Manager) {
        self.shared.hint(manager, |pool, manager| {
            if manager != Manager::default() {
                pool.drop_manager(manager);
            }
        });
    }

    /// Sets a file's priority; the lowest goes first. It applies at once to the cached blocks that
    /// belong to this manager or the default one.
    pub fn set_priority(&self, manager: Manager, file: u64, prio: i32) {
        self.shared.hint(manager, |pool, manager| pool.set_priority(manager, file, prio));
    }

    /// A file's priority: 0 unless it was set.
    pub fn priority(&self, manager: Manager, file: u64) -> i32 {
        self.shared.hint(manager, |pool, manager| pool.clean.managers.priority(manager, file))
    }

    /// Forgets every manager's priority for a file. It takes no lock if no file has one.
    pub fn forget_file(&self, file: u64) {
        if self.shared.has_priorities.load(Relaxed) {
            self.shared.hint(Manager::default(), |pool, _| pool.clean.managers.forget_file(file));
        }
    }

    /// Sets the policy of one priority. A change gives a demoted manager control again.
    pub fn set_policy(&self, manager: Manager, prio: i32, policy: Policy) {
        self.shared.hint(manager, |pool, manager| {
            pool.clean.managers.set_policy(&mut pool.frames, manager, prio, policy);
        });
    }

    /// The policy of one priority: LRU unless it was set.
    pub fn policy(&self, manager: Manager, prio: i32) -> Policy {
        self.shared.hint(manager, |pool, manager| pool.clean.managers.policy(manager, prio))
    }

    /// Gives a cached block to `manager`, at a priority that lasts until its next reference.
    pub fn set_temporary_priority(&self, buffer: &Buffer, manager: Manager, prio: i32) {
        let index = buffer.index_in(&self.shared);
        self.shared.hint(manager, |pool, manager| {
            let rank = Rank { manager, priority: prio, temporary: true, cold: false };
            pool.clean.rerank(&mut pool.frames, index, rank);
        });
    }

    /// Gives the kernel the pages of a range of whole blocks of [`memory`](Self::memory), if no
    /// buffer in it is in use, and says whether it did. The range may run past the end. The caller
    /// deregisters it before the next transfer: an adapter would go on using the old pages.
    pub fn release(&self, range: Range<usize>) -> bool {
        let range = range.start..range.end.min(self.shared.memory.size());
        let aligned =
            range.start.is_multiple_of(self.block) && range.end.is_multiple_of(self.block);
        aligned
            && !range.is_empty()
            && self.shared.change(|pool| {
                // SAFETY: the range lies in the memory and holds no buffer, and the lock keeps it so.
                pool.is_unused(&range) && unsafe { self.shared.memory.discard(range) }.is_ok()
            })
    }

    /// The value of one of [`COUNTERS`].
    pub fn counter(&self, name: &str) -> Option<u64> {
        self.shared.change(|pool| match name {
            "evictions" => Some(pool.evictions),
            "prefetches_unused" => Some(pool.clean.unused_prefetches),
            "manager_mistakes" => Some(pool.clean.managers.mistakes),
            "managers_demoted" => Some(pool.clean.managers.demotions),
            "cache_bytes_used" => Some(pool.used_bytes as u64),
            _ => None,
        })
    }
}
