//! Protection domains, and memory registered in them.

use std::ops::Range;
use std::ptr::NonNull;
use std::sync::{Arc, Weak};

use dafs_os::memory::{Memory, Sharing};
use dafs_verbs_sys as sys;

use super::cm::Id;
use super::library::{Library, Size, done, failure, made};
use super::profile::Profile;
use super::staging::Pool;
use crate::{Access, Error, Registration};

/// A connection's identifier and the protection domain that it works in.
pub(super) struct Domain {
    // First, because only the identifier holds the device open.
    shared: Arc<Shared>,
    pub limits: sys::ibv_device_attr,
    pub profile: Profile,
    pub id: Id,
}

/// What a server's connections on one device have in common. Only a [`Domain`] holds it.
struct Shared {
    // First, so that its memory is deregistered before the domain goes.
    staging: Pool,
    protection: Protection,
}

/// A listener's shared domains, each with the address of its device's context.
#[derive(Default)]
pub(super) struct SharedDomains(Vec<(usize, Weak<Shared>)>);

pub(super) struct Protection {
    raw: NonNull<sys::ibv_pd>,
    library: Library,
}

// SAFETY: verbs objects may be used from any thread.
unsafe impl Send for Protection {}
// SAFETY: as for `Send`.
unsafe impl Sync for Protection {}

impl Domain {
    /// With a protection domain of its own, so that its peer's keys reach no other's memory.
    pub fn new(id: Id) -> Result<Arc<Self>, Error> {
        let profile = id.profile();
        Self::among(id, profile, &mut SharedDomains::default())
    }

    /// For a server, which registers nothing for remote access where the domain is shared.
    pub fn among(
        mut id: Id,
        profile: Profile,
        others: &mut SharedDomains,
    ) -> Result<Arc<Self>, Error> {
        id.leave_inherited_context()?;
        let (library, context) = (id.library, id.context());
        let mut limits = sys::ibv_device_attr::default();
        // SAFETY: the identifier holds its device open, and `limits` is valid for writing.
        let status = unsafe { (library.verbs.ibv_query_device)(context, &mut limits) };
        done(status, "query the RDMA device")?;
        others.0.retain(|(_, shared)| shared.strong_count() > 0);
        let mut on_device = others.0.iter().filter(|(device, _)| *device == context.addr());
        if let Some(shared) = on_device.find_map(|(_, shared)| shared.upgrade()) {
            return Ok(Arc::new(Self { shared, limits, profile, id }));
        }
        // SAFETY: the identifier holds its device open.
        let raw = unsafe { (library.verbs.ibv_alloc_pd)(context) };
        let protection = Protection { raw: made(raw, "allocate a protection domain")?, library };
        let shared = Arc::new(Shared { staging: Pool::new(profile), protection });
        if profile.shares_staging() {
            others.0.push((context.addr(), Arc::downgrade(&shared)));
        }
        Ok(Arc::new(Self { shared, limits, profile, id }))
    }

    pub fn raw(&self) -> *mut sys::ibv_pd {
        self.shared.protection.raw.as_ptr()
    }

    pub fn protection(&self) -> &Protection {
        &self.shared.protection
    }

    pub fn staging(&self) -> &Pool {
        &self.shared.staging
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
        self.region(Arc::clone(memory), range, sys::IBV_ACCESS_REMOTE_READ | write)
    }

    /// Maps and registers `len` bytes that the peer cannot reach.
    pub fn buffer(self: &Arc<Self>, len: usize) -> Result<Region, Error> {
        self.region(map(len)?, 0..len, sys::IBV_ACCESS_LOCAL_WRITE)
    }

    /// Maps and registers `len` bytes that an RDMA READ can fill.
    pub fn staging_buffer(self: &Arc<Self>, len: usize) -> Result<Region, Error> {
        self.region(map(len)?, 0..len, self.profile.staging_access())
    }

    fn region(
        self: &Arc<Self>,
        memory: Arc<Memory>,
        range: Range<usize>,
        access: sys::ibv_access_flags,
    ) -> Result<Region, Error> {
        // SAFETY: the region holds the domain, and drops it last.
        let pinned = unsafe { self.protection().register(memory, range, access) }?;
        Ok(Region { pinned, _domain: Arc::clone(self) })
    }
}

pub(super) fn map(len: usize) -> Result<Arc<Memory>, Error> {
    Memory::new(len, Sharing::Private).map(Arc::new).map_err(|error| {
        failure(error.raw_os_error().unwrap_or(libc::ENOMEM), "map a transfer buffer")
    })
}

impl Protection {
    /// # Safety
    /// The result must be dropped before `self`.
    pub unsafe fn register(
        &self,
        memory: Arc<Memory>,
        range: Range<usize>,
        access: sys::ibv_access_flags,
    ) -> Result<Pinned, Error> {
        if range.is_empty() || range.end > memory.size() {
            return Err(failure(libc::EINVAL, format_args!("register the range {range:?}")));
        }
        // Nobody looks at the bytes before a completion, so the bus may write them in any order.
        // The library drops the flag where the kernel does not know it.
        let access = access | sys::IBV_ACCESS_RELAXED_ORDERING;
        let register = self.library.verbs.ibv_reg_mr_iova2;
        // SAFETY: the range lies in `memory`, which the result keeps mapped.
        let raw = unsafe {
            let start = memory.start().add(range.start).as_ptr();
            register(self.raw.as_ptr(), start.cast(), range.len(), start.addr() as u64, access)
        };
        let raw = made(raw, format_args!("register {}", Size(range.len() as u64)))?;
        Ok(Pinned { raw, library: self.library, _memory: memory })
    }
}

impl Drop for Protection {
    fn drop(&mut self) {
        if !self.library.is_inherited() {
            // SAFETY: whatever was made in the domain is gone.
            unsafe { (self.library.verbs.ibv_dealloc_pd)(self.raw.as_ptr()) };
        }
    }
}

/// Registered memory that keeps its domain alive.
pub(super) struct Region {
    pinned: Pinned,
    _domain: Arc<Domain>,
}

impl std::ops::Deref for Region {
    type Target = Pinned;

    fn deref(&self) -> &Pinned {
        &self.pinned
    }
}

impl Registration for Region {
    fn key(&self) -> u32 {
        self.fields().rkey
    }
}

/// Registered memory.
pub(super) struct Pinned {
    raw: NonNull<sys::ibv_mr>,
    library: Library,
    _memory: Arc<Memory>,
}

// SAFETY: verbs objects may be used from any thread, and it hands out pointers only.
unsafe impl Send for Pinned {}
// SAFETY: as for `Send`.
unsafe impl Sync for Pinned {}

impl Pinned {
    fn fields(&self) -> &sys::ibv_mr {
        // SAFETY: the structure is alive, and the library does not change it.
        unsafe { self.raw.as_ref() }
    }

    /// The bytes of `range`.
    pub fn at(&self, range: Range<usize>) -> *mut [u8] {
        assert!(range.start <= range.end && range.end <= self.fields().length);
        let start = self.fields().addr.cast::<u8>().wrapping_add(range.start);
        std::ptr::slice_from_raw_parts_mut(start, range.len())
    }

    /// The bytes of `range`, as the adapter names them.
    pub fn entry(&self, range: Range<usize>) -> sys::ibv_sge {
        let length = range.len() as u32;
        sys::ibv_sge { addr: self.at(range).addr() as u64, length, lkey: self.fields().lkey }
    }
}

impl Drop for Pinned {
    fn drop(&mut self) {
        if !self.library.is_inherited() {
            // SAFETY: the region is alive. Work that still names it fails and touches nothing.
            unsafe { (self.library.verbs.ibv_dereg_mr)(self.raw.as_ptr()) };
        }
    }
}
