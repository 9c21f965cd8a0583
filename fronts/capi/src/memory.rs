//! The application's registered memory.

use std::collections::BTreeMap;
use std::ffi::{c_int, c_void};
use std::ptr::{NonNull, null_mut};
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::{self, Relaxed};

use dafs_client::direct::Buffer;
use dafs_client::{Error, Result};
use dafs_os::sync::RwLock;
use libc::{iovec, size_t};

use crate::boundary::{attempt, invalid, null, status};
use crate::connection::client;
use crate::process::process;

/// Regions that do not overlap, by their first address.
#[derive(Default)]
pub struct Regions(RwLock<BTreeMap<usize, Region>>);

struct Region {
    whole: Buffer,
    /// Parts that are in requests whose completions have not been taken.
    lent: AtomicUsize,
}

impl Regions {
    /// The buffers for a request. They must come back through [`take_back`](Self::take_back).
    ///
    /// # Safety
    /// Nothing else writes those bytes until then, or reads them if the request writes them.
    pub unsafe fn lend(&self, parts: &[iovec]) -> Result<Vec<Buffer>> {
        let regions = self.0.read();
        let alias = |part: &iovec| {
            let (start, region) = around(&regions, part.iov_base.addr()).ok_or_else(|| {
                let why = "a buffer is not registered: use cdafs_alloc or cdafs_register";
                Error::new(libc::EFAULT, why)
            })?;
            let from = part.iov_base.addr() - start;
            // SAFETY: by the caller's promise.
            unsafe { region.whole.alias(from..from.saturating_add(part.iov_len)) }
        };
        let parts = parts.iter().filter(|part| part.iov_len > 0);
        let buffers = parts.map(alias).collect::<Result<Vec<_>>>()?;
        count(&regions, &buffers, AtomicUsize::fetch_add);
        Ok(buffers)
    }

    pub fn take_back(&self, buffers: Vec<Buffer>) {
        count(&self.0.read(), &buffers, AtomicUsize::fetch_sub);
    }

    fn insert(&self, mut whole: Buffer) -> Result<*mut c_void> {
        let (start, mut regions) = (whole.as_mut_ptr(), self.0.write());
        let last = regions.range(..start.addr().saturating_add(whole.len())).next_back();
        if last.is_some_and(|(first, region)| first + region.whole.capacity() > start.addr()) {
            return Err(Error::new(libc::EEXIST, "some of that memory is registered already"));
        }
        regions.insert(start.addr(), Region { whole, lent: AtomicUsize::new(0) });
        Ok(start.cast())
    }

    fn remove(&self, start: *mut c_void) -> Result<Region> {
        let mut regions = self.0.write();
        if regions.get(&start.addr()).is_some_and(|region| region.lent.load(Relaxed) > 0) {
            return Err(Error::new(libc::EBUSY, "a request uses that memory: take its completion"));
        }
        regions.remove(&start.addr()).ok_or_else(|| invalid("no registered memory starts there"))
    }
}

fn around(regions: &BTreeMap<usize, Region>, address: usize) -> Option<(usize, &Region)> {
    let (&start, region) = regions.range(..=address).next_back()?;
    (address - start < region.whole.capacity()).then_some((start, region))
}

fn count(
    regions: &BTreeMap<usize, Region>,
    buffers: &[Buffer],
    change: fn(&AtomicUsize, usize, Ordering) -> usize,
) {
    for (_, region) in buffers.iter().filter_map(|buffer| around(regions, buffer.as_ptr().addr())) {
        change(&region.lent, 1, Relaxed);
    }
}

/// Gives `len` zeroed, page-aligned, registered bytes, or NULL. They serve requests until the
/// connection ends, and stay mapped until cdafs_free.
#[unsafe(no_mangle)]
pub extern "C" fn cdafs_alloc(len: size_t) -> *mut c_void {
    attempt("alloc", || process().regions.insert(client()?.register(len)?)).unwrap_or(null_mut())
}

/// Frees what cdafs_alloc gave. It is EBUSY until the completions of its requests have been taken.
#[unsafe(no_mangle)]
pub extern "C" fn cdafs_free(start: *mut c_void) -> c_int {
    status("free", || process().regions.remove(start).map(drop))
}

/// Registers memory that the program has. Over shm its transfers take a copy, unlike those of
/// memory from cdafs_alloc.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn cdafs_register(start: *mut c_void, len: size_t) -> c_int {
    status("register", || {
        let start = NonNull::new(start.cast()).ok_or_else(|| null("the memory"))?;
        // SAFETY: the caller keeps it valid until `cdafs_deregister`, and only requests use it here.
        let whole = unsafe { client()?.register_raw(start, len) }?;
        process().regions.insert(whole).map(drop)
    })
}

/// Undoes cdafs_register. It is EBUSY until the completions of its requests have been taken.
#[unsafe(no_mangle)]
pub extern "C" fn cdafs_deregister(start: *mut c_void) -> c_int {
    status("deregister", || process().regions.remove(start).map(drop))
}
