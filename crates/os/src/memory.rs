//! Memory that a transport can register, so that a server reads and writes it directly.

use std::ffi::c_void;
use std::io;
use std::ops::Range;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::ptr::{self, NonNull};

use rustix::fs::{self, MemfdFlags, SealFlags};
use rustix::io::Errno;
use rustix::mm::{self, Advice, MapFlags, ProtFlags};

/// The size of a huge page on x86-64, and on arm64 with 4K pages.
pub const HUGE_PAGE: usize = 2 << 20;

/// Whether another process on this host can map a [`Memory`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Sharing {
    /// Anonymous memory, on huge pages where the kernel has them.
    Private,
    /// A memfd, sealed against a change of size.
    Shared,
}

/// A range of addresses that stays mapped while this value lives.
///
/// It hands out pointers only: whoever divides it into buffers decides who may touch each.
/// A forked child does not inherit memory made by [`Memory::new`].
#[derive(Debug)]
pub struct Memory {
    start: NonNull<u8>,
    len: usize,
    backing: Backing,
}

#[derive(Debug)]
enum Backing {
    Anonymous,
    Memfd(OwnedFd),
    Borrowed,
}

// SAFETY: a `Memory` is only an address range; it never reads or writes the bytes.
unsafe impl Send for Memory {}
// SAFETY: as for `Send`.
unsafe impl Sync for Memory {}

impl Memory {
    /// Maps `len` zeroed, page-aligned bytes. Pages take room when they are first touched.
    pub fn new(len: usize, sharing: Sharing) -> io::Result<Self> {
        let protection = ProtFlags::READ | ProtFlags::WRITE;
        let (start, backing) = match sharing {
            Sharing::Private => {
                // SAFETY: the kernel picks the address, so no mapping is replaced.
                let start = unsafe {
                    mm::mmap_anonymous(ptr::null_mut(), len, protection, MapFlags::PRIVATE)
                }?;
                (start, Backing::Anonymous)
            }
            Sharing::Shared => {
                let fd = fs::memfd_create("dafs", MemfdFlags::CLOEXEC | MemfdFlags::ALLOW_SEALING)?;
                let fd = crate::descriptor::kept(fd);
                fs::ftruncate(&fd, len as u64)?;
                fs::fcntl_add_seals(&fd, SealFlags::SHRINK | SealFlags::GROW | SealFlags::SEAL)?;
                (map_shared(fd.as_fd(), len)?, Backing::Memfd(fd))
            }
        };
        let address = NonNull::new(start.cast()).ok_or(io::ErrorKind::OutOfMemory)?;
        let memory = Self { start: address, len, backing };
        // SAFETY: the range was just mapped, and neither advice changes its contents here.
        unsafe {
            mm::madvise(start, len, Advice::LinuxDontFork)?;
            // Huge pages only save TLB misses; a kernel without them refuses.
            let _ = mm::madvise(start, len, Advice::LinuxHugepage);
        }
        Ok(memory)
    }

    /// Wraps memory that belongs to the application.
    ///
    /// # Safety
    /// The `len` bytes at `start` must stay mapped while the value is registered or accessed.
    pub unsafe fn borrowed(start: NonNull<u8>, len: usize) -> Self {
        Self { start, len, backing: Backing::Borrowed }
    }

    /// The first byte.
    #[inline]
    pub fn start(&self) -> NonNull<u8> {
        self.start
    }

    /// The size in bytes.
    #[inline]
    pub fn size(&self) -> usize {
        self.len
    }

    /// Whether it belongs to the application.
    pub fn is_borrowed(&self) -> bool {
        matches!(self.backing, Backing::Borrowed)
    }

    /// The memfd behind [`Sharing::Shared`] memory.
    pub fn memfd(&self) -> Option<BorrowedFd<'_>> {
        match &self.backing {
            Backing::Memfd(fd) => Some(fd.as_fd()),
            _ => None,
        }
    }

    /// Puts the [`HUGE_PAGE`] bytes at `offset` on one page if the kernel can, and keeps their
    /// contents. By default Linux gives shared memory a huge page in no other way.
    pub fn collapse(&self, offset: usize) {
        const MADV_COLLAPSE: i32 = 25;
        if self.memfd().is_some() && offset.saturating_add(HUGE_PAGE) <= self.len {
            // SAFETY: the range is mapped, and neither advice changes its contents.
            unsafe {
                let start = self.start.as_ptr().add(offset).cast();
                // A range with no page at all is refused.
                let _ = mm::madvise(start, 1, Advice::LinuxPopulateWrite);
                libc::madvise(start, HUGE_PAGE, MADV_COLLAPSE);
            }
        }
    }

    /// Gives the pages of a page-aligned range back to the kernel; they read as zeros afterwards.
    ///
    /// # Safety
    /// The range must lie in the memory, and be neither in use nor registered with an adapter.
    pub unsafe fn discard(&self, range: Range<usize>) -> io::Result<()> {
        let advice = match self.backing {
            Backing::Anonymous => Advice::LinuxDontNeed,
            Backing::Memfd(_) => Advice::LinuxRemove,
            Backing::Borrowed => return Ok(()),
        };
        // SAFETY: the caller vouches for the range.
        Ok(unsafe {
            mm::madvise(self.start.as_ptr().add(range.start).cast(), range.len(), advice)
        }?)
    }
}

/// Maps `len` bytes of a file for reading and writing, at an address that huge pages can have.
pub fn map_shared(fd: BorrowedFd<'_>, len: usize) -> rustix::io::Result<*mut c_void> {
    let len = len.checked_next_multiple_of(rustix::param::page_size()).ok_or(Errno::NOMEM)?;
    let room = len.checked_add(HUGE_PAGE).ok_or(Errno::NOMEM)?;
    // SAFETY: the kernel picks the place of the reservation, and every later call stays within it.
    unsafe {
        let base =
            mm::mmap_anonymous(ptr::null_mut(), room, ProtFlags::empty(), MapFlags::PRIVATE)?;
        let lead = base.addr().next_multiple_of(HUGE_PAGE) - base.addr();
        let (start, protection) = (base.byte_add(lead), ProtFlags::READ | ProtFlags::WRITE);
        let mapped = mm::mmap(start, len, protection, MapFlags::SHARED | MapFlags::FIXED, fd, 0);
        let _ = mm::munmap(base, if mapped.is_ok() { lead } else { lead + len });
        let _ = mm::munmap(start.byte_add(len), HUGE_PAGE - lead);
        mapped
    }
}

impl Drop for Memory {
    fn drop(&mut self) {
        if !matches!(self.backing, Backing::Borrowed) {
            // SAFETY: `new` mapped this range, and pointers into it are valid only while `self` is.
            let _ = unsafe { mm::munmap(self.start.as_ptr().cast(), self.len) };
        }
    }
}
