//! What processes share about an open file: a memfd, which every descriptor of the file refers to.
//!
//! The program's descriptors have access mode 3, which Linux defines as neither read nor write.

use std::ffi::CStr;
use std::os::fd::{AsRawFd, OwnedFd, RawFd};
use std::ptr::NonNull;
use std::sync::atomic::{AtomicI32, AtomicU64};

use dafs_client::Result;
use rustix::fs::{self, MemfdFlags, Mode, OFlags, SealFlags};
use rustix::mm::{self, MapFlags, ProtFlags};

use crate::inside::{fail, system};
use crate::location::Identity;

/// The number is that of the layout. A shim with another layout leaves the descriptor unusable.
const NAME: &CStr = c"dafs-file-1";
const LINK: &[u8] = b"/memfd:dafs-file-1 (deleted)";
const SIZE: usize = size_of::<Layout>();

/// What changes after the open.
#[derive(Default)]
#[repr(C)]
pub struct Cursor {
    pub position: AtomicU64,
    /// As `F_GETFL` gives them.
    pub flags: AtomicI32,
}

#[repr(C)]
struct Layout {
    cursor: Cursor,
    identity: Identity,
    /// Ends with a NUL.
    path: [u8; libc::PATH_MAX as usize + 1],
}

/// The memfd, mapped.
pub struct Record(NonNull<Layout>);

// SAFETY: after `create` only the atomics change.
unsafe impl Send for Record {}
// SAFETY: as above.
unsafe impl Sync for Record {}

impl Record {
    /// A new record, and a descriptor of it for the program.
    pub fn create(cursor: Cursor, identity: Identity, path: &[u8]) -> Result<(Self, OwnedFd)> {
        let memory = memory(SIZE)?;
        let mut layout = Layout { cursor, identity, path: [0; _] };
        let len = path.len().min(libc::PATH_MAX as usize);
        layout.path[..len].copy_from_slice(&path[..len]);
        let record = Self::map(&memory)?;
        // SAFETY: nobody else has the memory yet.
        unsafe { record.0.write(layout) };
        Ok((record, without_access(&memory)?))
    }

    /// The record behind an inherited descriptor.
    pub fn of(fd: RawFd) -> Result<Self> {
        let flags = OFlags::RDWR | OFlags::CLOEXEC;
        let memory = fs::open(link(fd), flags, Mode::empty()).map_err(system)?;
        if fs::fstat(&memory).map_err(system)?.st_size != SIZE as i64 {
            return fail(libc::EBADF);
        }
        Self::map(&memory)
    }

    fn map(memory: &OwnedFd) -> Result<Self> {
        let access = ProtFlags::READ | ProtFlags::WRITE;
        // SAFETY: the mapping is new, and the size of the memory is sealed.
        let start =
            unsafe { mm::mmap(std::ptr::null_mut(), SIZE, access, MapFlags::SHARED, memory, 0) };
        NonNull::new(start.map_err(system)?.cast()).map_or(fail(libc::ENOMEM), |at| Ok(Self(at)))
    }

    fn layout(&self) -> &Layout {
        // SAFETY: it is mapped, and any bytes make a `Layout`.
        unsafe { self.0.as_ref() }
    }

    pub fn cursor(&self) -> &Cursor {
        &self.layout().cursor
    }

    pub fn identity(&self) -> Identity {
        self.layout().identity
    }

    pub fn path(&self) -> &[u8] {
        CStr::from_bytes_until_nul(&self.layout().path).unwrap_or_default().to_bytes()
    }
}

impl Drop for Record {
    fn drop(&mut self) {
        // SAFETY: nothing borrows the mapping any more.
        let _ = unsafe { mm::munmap(self.0.as_ptr().cast(), SIZE) };
    }
}

/// A descriptor with no record behind it, to stand for files that no other process knows of.
pub fn blank() -> Result<OwnedFd> {
    // A program that the shim does not reach must not take the file for an empty one.
    without_access(&memory(1)?)
}

/// Whether `fd` is a descriptor that a shim made.
pub fn is_ours(fd: RawFd) -> bool {
    fs::readlink(link(fd), Vec::new()).is_ok_and(|target| target.as_bytes() == LINK)
}

pub fn link(fd: RawFd) -> String {
    format!("/proc/self/fd/{fd}")
}

fn memory(size: usize) -> Result<OwnedFd> {
    let flags = MemfdFlags::CLOEXEC | MemfdFlags::ALLOW_SEALING;
    let memory = fs::memfd_create(NAME, flags).map_err(system)?;
    fs::ftruncate(&memory, size as u64).map_err(system)?;
    fs::fcntl_add_seals(&memory, SealFlags::SHRINK | SealFlags::GROW).map_err(system)?;
    Ok(memory)
}

fn without_access(memory: &OwnedFd) -> Result<OwnedFd> {
    let flags = OFlags::from_bits_retain(libc::O_ACCMODE as u32) | OFlags::CLOEXEC;
    fs::open(link(memory.as_raw_fd()), flags, Mode::empty()).map_err(system)
}
