//! `/dev/fuse`: requests come out of it; replies and notifications go in.

use std::ffi::OsStr;
use std::io::{self, IoSlice};
use std::num::NonZeroU64;
use std::ops::Range;
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;

use dafs_client::{Error, Result};
use rustix::io::Errno;
use zerocopy::{FromBytes, IntoBytes};

use crate::abi::{self, InHeader, OutHeader};

/// The most data in one read or write.
pub const MAX_TRANSFER: usize = 1 << 20;
/// What the kernel demands of the buffer for a request.
pub const REQUEST_BUFFER: usize = MAX_TRANSFER + 4096;

pub struct Device(pub OwnedFd);

/// The arguments of a request that have not been taken yet.
pub struct Arguments<'a>(&'a [u8]);

impl<'a> Arguments<'a> {
    pub fn take<T: FromBytes>(&mut self) -> Result<T> {
        let (value, rest) = T::read_from_prefix(self.0).map_err(|_| malformed())?;
        self.0 = rest;
        Ok(value)
    }

    pub fn name(&mut self) -> Result<&'a OsStr> {
        let end = self.0.iter().position(|&byte| byte == 0).ok_or_else(malformed)?;
        let name = OsStr::from_bytes(&self.0[..end]);
        self.0 = &self.0[end + 1..];
        Ok(name)
    }

    pub fn rest(&self) -> &'a [u8] {
        self.0
    }
}

fn malformed() -> Error {
    Error::new(libc::EPROTO, "the kernel sent a request that is too short")
}

impl Device {
    /// Waits for a request. There is none once the file system is unmounted.
    pub fn receive<'a>(
        &self,
        buffer: &'a mut [u8],
    ) -> io::Result<Option<(InHeader, Arguments<'a>)>> {
        let len = loop {
            match rustix::io::read(&self.0, &mut *buffer) {
                Ok(len) => break len,
                Err(Errno::INTR | Errno::AGAIN | Errno::NOENT) => {}
                Err(Errno::NODEV | Errno::CONNABORTED) => return Ok(None),
                Err(errno) => return Err(errno.into()),
            }
        };
        let mut arguments = Arguments(&buffer[..len]);
        Ok(Some((arguments.take()?, arguments)))
    }

    /// Whether the kernel took the reply.
    pub fn reply(&self, unique: u64, first: &[u8], second: &[u8]) -> bool {
        self.send(unique, 0, [first, second, &[]])
    }

    pub fn refuse(&self, unique: u64, errno: i32) {
        // The kernel rejects larger numbers, and the caller would wait for ever.
        self.send(unique, -if (1..512).contains(&errno) { errno } else { libc::EIO }, [&[]; 3]);
    }

    /// It never waits. False if the kernel does not have the inode.
    pub fn invalidate_attributes(&self, ino: u64) -> bool {
        self.invalidate(abi::InvalInode { ino, off: -1, len: 0 })
    }

    /// Invalidates the attributes too. It waits for each page that is locked, and until the mount
    /// has answered the write of each page that is dirty.
    pub fn invalidate_pages(&self, ino: u64, range: &Range<u64>) {
        let Ok(off) = i64::try_from(range.start) else { return };
        // A length of 0 reaches to any end.
        let len = i64::try_from(range.end).map_or(0, |end| end - off);
        self.invalidate(abi::InvalInode { ino, off, len });
    }

    fn invalidate(&self, what: abi::InvalInode) -> bool {
        self.send(0, abi::NOTIFY_INVAL_INODE, [what.as_bytes(), &[], &[]])
    }

    /// It waits for the kernel's lock on the directory.
    pub fn invalidate_name(&self, parent: u64, name: &OsStr, flags: u32) {
        let what = abi::InvalEntry { parent, namelen: name.len() as u32, flags };
        self.send(0, abi::NOTIFY_INVAL_ENTRY, [what.as_bytes(), name.as_bytes(), &[0]]);
    }

    /// Raises the kernel's idea of a file's size, and invalidates its attributes. It waits if the
    /// last page is locked.
    ///
    /// The only message that does so stores bytes in the page cache, and sets the size before it
    /// copies them. So this one offers a last byte that cannot be read, and changes no page.
    #[allow(unsafe_code, reason = "no slice may point at nothing")]
    pub fn extend(&self, nodeid: u64, size: NonZeroU64) {
        let what = abi::Store { nodeid, offset: size.get() - 1, size: 1, padding: 0 };
        let len = (size_of::<OutHeader>() + size_of_val(&what) + 1) as u32;
        let header = OutHeader { len, error: abi::NOTIFY_STORE, unique: 0 };
        let part = |bytes: &[u8]| (bytes.as_ptr().cast_mut().cast(), bytes.len());
        let parts = [part(header.as_bytes()), part(what.as_bytes()), (std::ptr::null_mut(), 1)];
        let parts = parts.map(|(iov_base, iov_len)| libc::iovec { iov_base, iov_len });
        // SAFETY: the kernel only reads the parts, and fails with `EFAULT` at the null one.
        unsafe { libc::writev(self.0.as_raw_fd(), parts.as_ptr(), parts.len() as i32) };
    }

    fn send(&self, unique: u64, error: i32, parts: [&[u8]; 3]) -> bool {
        let len = size_of::<OutHeader>() + parts.iter().map(|part| part.len()).sum::<usize>();
        let header = OutHeader { len: len as u32, error, unique };
        let slices = [header.as_bytes(), parts[0], parts[1], parts[2]].map(IoSlice::new);
        match rustix::io::writev(&self.0, &slices) {
            Ok(_) => true,
            // What it is about has left the kernel, or the whole mount has.
            Err(Errno::NOENT | Errno::NODEV) => false,
            Err(errno) => {
                tracing::warn!("the kernel refused a message ({unique}, {error}): {errno}");
                false
            }
        }
    }
}
