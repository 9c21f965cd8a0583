//! The server's buffers between a file and the adapter.
//!
//! The connections on a device share one bounded pool of huge pages. It grows with the load and
//! stays registered until the last of them ends. Each connection may hold only a part of it, so
//! one whose client or disk has stalled leaves the rest to the others.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use dafs_os::clock;
use dafs_os::memory::HUGE_PAGE;
use dafs_os::sync::Mutex;
use dafs_verbs_sys as sys;

use super::domain::{Domain, Pinned, map};
use super::library::locked_memory_limit;
use super::profile::Profile;
use crate::waker::Waker;
use crate::{Error, MAX_TRANSFER};

/// Buffers are made of these, and a slab has one bit of a word for each.
const UNIT: usize = HUGE_PAGE / u64::BITS as usize;
/// The most bytes in a shared pool.
const SHARED: usize = 128 << 20;
/// The most bytes that one connection holds.
const QUOTA: usize = 16 << 20;
/// The most bytes in the pool of a connection that cannot share one.
const PRIVATE: usize = 4 << 20;
/// How long a private pool outlasts its use, and how long a refused registration is not tried again.
pub(super) const PATIENCE: Duration = Duration::from_secs(2);

pub(super) struct Pool {
    profile: Profile,
    slabs: Mutex<Slabs>,
}

#[derive(Default)]
struct Slabs {
    all: Vec<Slab>,
    last_used: Duration,
    /// Until when the pool does not try to grow.
    full_until: Duration,
}

struct Slab {
    memory: Pinned,
    /// A bit for each unit that is in a buffer.
    used: u64,
}

/// One connection's use of a pool.
pub(super) struct Account {
    domain: Arc<Domain>,
    held: AtomicUsize,
    /// Whether the connection's poller must hear of the next buffer that comes back.
    is_waiting: AtomicBool,
    waker: Arc<Waker>,
}

/// A buffer, which goes back to its pool when it is dropped. The adapter must be done with it then.
pub(super) struct Staged {
    bytes: *mut [u8],
    entry: sys::ibv_sge,
    slab: usize,
    units: u64,
    account: Arc<Account>,
}

// SAFETY: it owns its bytes, as a box does.
unsafe impl Send for Staged {}

/// The lowest run of `count` clear bits in `used`, as a mask. Runs start at multiples of a power of
/// two, so that small buffers leave room for large ones.
fn free_run(used: u64, count: usize) -> Option<u64> {
    let starts = (0..u64::BITS).step_by(count.next_power_of_two());
    starts.map(|start| ((1 << count) - 1) << start).find(|run| used & run == 0)
}

impl Pool {
    pub fn new(profile: Profile) -> Self {
        Self { profile, slabs: Mutex::default() }
    }

    /// Gives back what an idle connection's private pool has, and tells whether any is left.
    pub fn trim(&self) -> bool {
        if self.profile.shares_staging() {
            return false;
        }
        let mut slabs = self.slabs.lock();
        if clock::coarse() >= slabs.last_used + PATIENCE {
            while slabs.all.pop_if(|slab| slab.used == 0).is_some() {}
        }
        !slabs.all.is_empty()
    }

    /// Adds a slab if the bounds allow one.
    fn grow(&self, slabs: &mut Slabs, domain: &Domain) -> Result<bool, Error> {
        let most = if self.profile.shares_staging() { SHARED } else { PRIVATE };
        let size = (slabs.all.len() + 1) * HUGE_PAGE;
        if size > most {
            return Ok(false);
        }
        // The other half of the locked memory is for new connections.
        if locked_memory_limit().is_some_and(|limit| size as u64 > limit / 2) {
            let reason = "staging memory may take half of the locked-memory limit; raise that \
                          with `ulimit -l` or LimitMEMLOCK=";
            return Err(Error::new(libc::ENOMEM, reason));
        }
        // Pages that are never touched take no room, and some huge page lies within two.
        let memory = map(2 * HUGE_PAGE)?;
        let start = memory.start().align_offset(HUGE_PAGE);
        let access = self.profile.staging_access();
        // SAFETY: the pool is dropped before the protection domain that it belongs to.
        let memory =
            unsafe { domain.protection().register(memory, start..start + HUGE_PAGE, access) }?;
        slabs.all.push(Slab { memory, used: 0 });
        Ok(true)
    }
}

impl Account {
    pub fn new(domain: Arc<Domain>, waker: Arc<Waker>) -> Arc<Self> {
        let (held, is_waiting) = Default::default();
        Arc::new(Self { domain, held, is_waiting, waker })
    }

    /// A buffer of `len` bytes, from 1 to [`MAX_TRANSFER`], if one is to be had now. It may hold
    /// another client's data.
    pub fn take(self: &Arc<Self>, len: usize) -> Option<Staged> {
        assert!((1..=MAX_TRANSFER).contains(&len));
        let (count, pool) = (len.div_ceil(UNIT), self.domain.staging());
        if self.held.load(SeqCst) + count * UNIT > QUOTA {
            return None;
        }
        let mut slabs = pool.slabs.lock();
        slabs.last_used = clock::coarse();
        let (slab, units) = loop {
            let mut all = slabs.all.iter().enumerate();
            match all.find_map(|(index, slab)| Some((index, free_run(slab.used, count)?))) {
                Some(found) => break found,
                None if slabs.last_used < slabs.full_until => return None,
                None => {}
            }
            match pool.grow(&mut slabs, &self.domain) {
                Ok(true) => {}
                Ok(false) => return None,
                Err(error) => {
                    let is_first = slabs.full_until.is_zero();
                    slabs.full_until = slabs.last_used + PATIENCE;
                    drop(slabs);
                    if is_first {
                        tracing::warn!("transfers are slower than they could be: {error}");
                    }
                    return None;
                }
            }
        };
        self.held.fetch_add(count * UNIT, SeqCst);
        let Slab { memory, used } = &mut slabs.all[slab];
        *used |= units;
        let start = units.trailing_zeros() as usize * UNIT;
        let (bytes, entry) = (memory.at(start..start + len), memory.entry(start..start + len));
        Some(Staged { bytes, entry, slab, units, account: Arc::clone(self) })
    }

    /// Whether a buffer of this connection's is still to come back. If so, that wakes its poller.
    /// Ask before the `take` that is to be tried again, so that no wake-up is lost.
    pub fn expects_return(&self) -> bool {
        self.is_waiting.store(true, SeqCst);
        self.held.load(SeqCst) > 0
    }
}

impl Staged {
    /// The whole buffer, as the adapter names it.
    pub fn entry(&self) -> sys::ibv_sge {
        self.entry
    }
}

impl AsRef<[u8]> for Staged {
    fn as_ref(&self) -> &[u8] {
        // SAFETY: the units are this buffer's alone. While the adapter has them, a `Transfer` owns
        // the buffer and does not look at it.
        unsafe { &*self.bytes }
    }
}

impl AsMut<[u8]> for Staged {
    fn as_mut(&mut self) -> &mut [u8] {
        // SAFETY: as for `as_ref`.
        unsafe { &mut *self.bytes }
    }
}

impl Drop for Staged {
    fn drop(&mut self) {
        let Account { domain, held, is_waiting, waker } = &*self.account;
        // A forked child may find the lock held.
        if domain.id.library.is_inherited() {
            return;
        }
        domain.staging().slabs.lock().all[self.slab].used &= !self.units;
        held.fetch_sub(self.units.count_ones() as usize * UNIT, SeqCst);
        if is_waiting.swap(false, SeqCst) {
            waker.wake();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn buffers_never_share_a_unit_and_small_ones_leave_room_for_the_largest() {
        let mut used = 0;
        for count in [1, 3, 1, 8, 5, MAX_TRANSFER / UNIT] {
            let run = free_run(used, count).unwrap();
            assert_eq!((run & used, run.count_ones() as usize), (0, count));
            used |= run;
        }
        assert_eq!(free_run(used, MAX_TRANSFER / UNIT), None);
        assert_eq!(free_run(u64::MAX >> 1, 1), Some(1 << 63));
        assert_eq!(free_run(u64::MAX, 1), None);
    }
}
