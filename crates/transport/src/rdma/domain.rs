//! A protection domain, and memory registered in it.

use std::ops::Range;
use std::ptr::NonNull;
use std::sync::Arc;

use dafs_os::memory::{Memory, Sharing};
use dafs_verbs_sys as sys;

use super::cm::Id;
use super::library::{Size, done, failure, made};
use crate::{Access, Error, Registration};

/// The protection domain of one connection, so that its peer's keys reach no other's memory.
pub(super) struct Domain {
    raw: NonNull<sys::ibv_pd>,
    pub limits: sys::ibv_device_attr,
    pub id: Id,
}

// SAFETY: verbs objects may be used from any thread.
unsafe impl Send for Domain {}
// SAFETY: as for `Send`.
unsafe impl Sync for Domain {}

impl Domain {
    pub fn new(mut id: Id) -> Result<Arc<Self>, Error> {
        id.leave_inherited_context()?;
        let verbs = id.library.verbs;
        let mut limits = sys::ibv_device_attr::default();
        // SAFETY: the identifier holds its device open, and `limits` is valid for writing.
        let raw = unsafe {
            done((verbs.ibv_query_device)(id.context(), &mut limits), "query the RDMA device")?;
            made((verbs.ibv_alloc_pd)(id.context()), "allocate a protection domain")?
        };
        Ok(Arc::new(Self { raw, limits, id }))
    }

    pub fn raw(&self) -> *mut sys::ibv_pd {
        self.raw.as_ptr()
    }

    /// Registers memory that the peer may reach.
    pub fn expose(
        self: &Arc<Self>,
        memory: &Arc<Memory>,
        range: Range<usize>,
        access: Access,
    ) -> Result<Region, Error> {
        let write = match access {
            Access::Read => 0,
            Access::ReadWrite => sys::IBV_ACCESS_LOCAL_WRITE | sys::IBV_ACCESS_REMOTE_WRITE,
        };
        self.register(Arc::clone(memory), range, sys::IBV_ACCESS_REMOTE_READ | write)
    }

    /// Maps and registers `len` bytes that the peer cannot reach.
    pub fn buffer(self: &Arc<Self>, len: usize) -> Result<Region, Error> {
        let memory = Memory::new(len, Sharing::Private).map_err(|error| {
            failure(error.raw_os_error().unwrap_or(libc::ENOMEM), "map a transfer buffer")
        })?;
        self.register(Arc::new(memory), 0..len, sys::IBV_ACCESS_LOCAL_WRITE)
    }

    fn register(
        self: &Arc<Self>,
        memory: Arc<Memory>,
        range: Range<usize>,
        access: sys::ibv_access_flags,
    ) -> Result<Region, Error> {
        if range.is_empty() || range.end > memory.size() {
            return Err(failure(libc::EINVAL, format_args!("register the range {range:?}")));
        }
        let register = self.id.library.verbs.ibv_reg_mr;
        // SAFETY: the range lies in `memory`, which the region keeps mapped.
        let raw = unsafe {
            register(
                self.raw(),
                memory.start().add(range.start).as_ptr().cast(),
                range.len(),
                access as _,
            )
        };
        let raw = made(raw, format_args!("register {}", Size(range.len() as u64)))?;
        Ok(Region { raw, domain: Arc::clone(self), _memory: memory })
    }
}

impl Drop for Domain {
    fn drop(&mut self) {
        if !self.id.library.is_inherited() {
            // SAFETY: whatever was made in the domain holds it, and so is gone.
            unsafe { (self.id.library.verbs.ibv_dealloc_pd)(self.raw()) };
        }
    }
}

/// Registered memory.
pub(super) struct Region {
    raw: NonNull<sys::ibv_mr>,
    domain: Arc<Domain>,
    _memory: Arc<Memory>,
}

// SAFETY: verbs objects may be used from any thread, and a region hands out pointers only.
unsafe impl Send for Region {}
// SAFETY: as for `Send`.
unsafe impl Sync for Region {}

impl Region {
    fn fields(&self) -> &sys::ibv_mr {
        // SAFETY: the structure is alive, and the library does not change it.
        unsafe { self.raw.as_ref() }
    }

    pub fn size(&self) -> usize {
        self.fields().length
    }

    /// The bytes of `range`.
    pub fn at(&self, range: Range<usize>) -> *mut [u8] {
        assert!(range.start <= range.end && range.end <= self.size());
        let start = self.fields().addr.cast::<u8>().wrapping_add(range.start);
        std::ptr::slice_from_raw_parts_mut(start, range.len())
    }

    /// The bytes of `range`, as the adapter names them.
    pub fn entry(&self, range: Range<usize>) -> sys::ibv_sge {
        let length = range.len() as u32;
        sys::ibv_sge { addr: self.at(range).addr() as u64, length, lkey: self.fields().lkey }
    }
}

impl Registration for Region {
    fn key(&self) -> u32 {
        self.fields().rkey
    }
}

impl Drop for Region {
    fn drop(&mut self) {
        let library = self.domain.id.library;
        if !library.is_inherited() {
            // SAFETY: the region is alive. Work that still names it fails and touches nothing.
            unsafe { (library.verbs.ibv_dereg_mr)(self.raw.as_ptr()) };
        }
    }
}
