//! An open file with a position.

use std::ffi::{OsStr, OsString};
use std::fmt;
use std::io::{self, IoSlice, IoSliceMut, SeekFrom};
use std::ops::RangeInclusive;
use std::sync::atomic::{AtomicI32, Ordering::Relaxed};
use std::time::Duration;

use dafs_os::clock;
use dafs_os::sync::Mutex;
use dafs_proto::limits::MAX_OFFSET;

use crate::layer::{Delegation, Handle, Node};
use crate::types::error::fail;
use crate::types::owned::Owned;
use crate::{
    Advice, Attributes, Client, Error, Lock, Metadata, OpenOptions, ReadDir, Result, View,
};

/// An open file or directory. Threads may share it.
///
/// Dropping it closes it. A delayed write that fails is then reported by a later call on the same
/// file, or by [`Client::disconnect`].
pub struct File {
    open: Owned<(Option<Box<dyn Handle>>, Node)>,
    /// Held for a whole read or write, so that threads never use one position twice.
    position: Mutex<u64>,
    flags: AtomicI32,
    client: Client,
}

impl File {
    /// A vectored read of more bytes goes part by part, and so needs no buffer of its own.
    #[doc(hidden)]
    pub const MAX_JOINED: usize = 64 << 20;

    #[inline]
    pub(crate) fn new(
        client: Client,
        node: Node,
        handle: Option<Box<dyn Handle>>,
        options: &OpenOptions,
    ) -> Self {
        let at_open_only = libc::O_CREAT | libc::O_EXCL | libc::O_TRUNC | libc::O_CLOEXEC;
        let flags = AtomicI32::new(options.flags() & !at_open_only);
        Self { open: Owned::new((handle, node)), position: Mutex::new(0), flags, client }
    }

    #[inline]
    pub(crate) fn handle(&self) -> Result<&dyn Handle> {
        let opened_as_path = || Error::new(libc::EBADF, "the file was opened with O_PATH");
        self.open.get()?.0.as_deref().ok_or_else(opened_as_path)
    }

    /// The client that opened it.
    pub fn client(&self) -> &Client {
        &self.client
    }

    /// A view of the client in which a relative path starts at this directory, wherever it moves,
    /// as for `openat`: `dir.at()?.open("name")`.
    pub fn at(&self) -> Result<Client> {
        match self.node()? {
            dir if dir.format() == libc::S_IFDIR => self.client.starting_at(dir.clone()),
            _ => fail(libc::ENOTDIR),
        }
    }

    /// The file, as layers name it.
    pub fn node(&self) -> Result<&Node> {
        Ok(&self.open.get()?.1)
    }

    /// The access mode and status flags, as `F_GETFL`.
    pub fn flags(&self) -> i32 {
        self.flags.load(Relaxed)
    }

    /// Turns `O_APPEND` on or off, as `F_SETFL`.
    pub fn set_append(&self, on: bool) {
        self.set_flag(libc::O_APPEND, on);
    }

    /// Turns `O_DIRECT` on or off, as `F_SETFL`. With it, reads and writes bypass the cache.
    pub fn set_direct(&self, on: bool) -> Result<()> {
        self.handle()?.set_direct(on).map(|()| self.set_flag(libc::O_DIRECT, on))
    }

    fn set_flag(&self, flag: i32, on: bool) {
        if on {
            self.flags.fetch_or(flag, Relaxed);
        } else {
            self.flags.fetch_and(!flag, Relaxed);
        }
    }

    /// As `read`.
    #[inline]
    pub fn read_next(&self, buffer: &mut [u8]) -> Result<usize> {
        let handle = self.handle()?;
        let mut position = self.position.lock();
        let count = handle.read_at(buffer, *position)?;
        *position += count as u64;
        Ok(count)
    }

    /// As `write`.
    pub fn write_next(&self, data: &[u8]) -> Result<usize> {
        let handle = self.handle()?;
        let mut position = self.position.lock();
        let written = self.write_through(handle, data, *position)?;
        *position = written.end;
        Ok((written.end - written.start) as usize)
    }

    /// As `pread`.
    #[inline]
    pub fn read_at(&self, buffer: &mut [u8], offset: u64) -> Result<usize> {
        self.handle()?.read_at(buffer, offset)
    }

    /// As `pwrite`. As on Linux, it appends if the file was opened for that.
    pub fn write_at(&self, data: &[u8], offset: u64) -> Result<usize> {
        let written = self.write_through(self.handle()?, data, offset)?;
        Ok((written.end - written.start) as usize)
    }

    fn write_through(
        &self,
        handle: &dyn Handle,
        data: &[u8],
        offset: u64,
    ) -> Result<std::ops::Range<u64>> {
        let written = if self.flags() & libc::O_APPEND != 0 && !data.is_empty() {
            handle.append(data)?
        } else {
            let count = handle.write_at(data, offset)?;
            offset..offset + count as u64
        };
        if self.flags() & libc::O_DSYNC != 0 {
            handle.sync()?;
        }
        Ok(written)
    }

    /// As `preadv`.
    pub fn read_vectored_at(&self, buffers: &mut [IoSliceMut<'_>], offset: u64) -> Result<usize> {
        let total = buffers.iter().map(|buffer| buffer.len()).sum();
        if buffers.len() == 1 || total > Self::MAX_JOINED {
            let mut done = 0;
            for buffer in buffers {
                let count = self.read_at(buffer, offset + done as u64)?;
                done += count;
                if count < buffer.len() {
                    break;
                }
            }
            return Ok(done);
        }
        // One read, so that no write comes between the parts.
        let mut joined = vec![0; total];
        let count = self.read_at(&mut joined, offset)?;
        Ok(io::Read::read_vectored(&mut &joined[..count], buffers)?)
    }

    /// As `pwritev`.
    pub fn write_vectored_at(&self, parts: &[IoSlice<'_>], offset: u64) -> Result<usize> {
        match parts {
            [only] => self.write_at(only, offset),
            _ => self.write_at(&joined(parts)?, offset),
        }
    }

    /// As `lseek`.
    pub fn seek_to(&self, to: SeekFrom) -> Result<u64> {
        self.handle()?;
        let mut position = self.position.lock();
        let target = match to {
            SeekFrom::Start(offset) => Some(offset),
            SeekFrom::Current(delta) => position.checked_add_signed(delta),
            SeekFrom::End(_) if self.node()?.format() == libc::S_IFDIR => {
                return Err(Error::new(libc::EINVAL, "a directory has no end to seek from"));
            }
            SeekFrom::End(delta) => self.metadata()?.len().checked_add_signed(delta),
        };
        *position = target.filter(|&offset| offset <= MAX_OFFSET).ok_or_else(|| {
            Error::new(libc::EINVAL, "the position would be negative, or past the largest offset")
        })?;
        Ok(*position)
    }

    /// Borrows the bytes from `offset` to the end of its block, or of the file, with no copy.
    pub fn view(&self, offset: u64) -> Result<View> {
        self.handle()?.view(offset)
    }

    /// As `fstat`.
    pub fn metadata(&self) -> Result<Metadata> {
        let (layer, caller) = self.client.layer()?;
        layer.metadata(caller, self.node()?)
    }

    /// As `fstatvfs`.
    pub fn usage(&self) -> Result<libc::statvfs> {
        self.client.layer()?.0.usage(self.node()?)
    }

    /// As `ftruncate`.
    pub fn set_len(&self, len: u64) -> Result<()> {
        self.handle()?.set_len(len)
    }

    /// As `fchmod`, `fchown`, `ftruncate` and `futimens`.
    pub fn set_attributes(&self, changes: &Attributes) -> Result<()> {
        let ((layer, caller), handle) = (self.client.layer()?, self.handle()?);
        if let Some(len) = changes.len {
            handle.set_len(len)?;
        }
        layer.set_attributes(caller, self.node()?, &Attributes { len: None, ..*changes })
    }

    /// As `fallocate`.
    pub fn allocate(&self, mode: i32, offset: u64, len: u64) -> Result<()> {
        self.handle()?.allocate(mode, offset, len)
    }

    /// As `fsync`: returns once the file is on the server's stable storage.
    pub fn sync_all(&self) -> Result<()> {
        self.handle()?.sync()
    }

    /// As `fdatasync`.
    pub fn sync_data(&self) -> Result<()> {
        self.sync_all()
    }

    /// What [`close`](Self::close) does besides closing.
    #[inline]
    pub fn check(&self) -> Result<()> {
        self.open.get()?.0.as_ref().map_or(Ok(()), |handle| handle.check())
    }

    /// As `close`. It reports a delayed write that has failed, and waits for the others only under
    /// `close=flush`.
    #[inline]
    pub fn close(self) -> Result<()> {
        self.check()
    }

    /// As `fdopendir`.
    pub fn read_dir(&self) -> Result<ReadDir> {
        match self.node()? {
            dir if dir.format() == libc::S_IFDIR => {
                Ok(ReadDir::new(self.client.clone(), dir.clone()))
            }
            _ => fail(libc::ENOTDIR),
        }
    }

    /// As `fgetxattr`.
    pub fn xattr(&self, name: impl AsRef<OsStr>) -> Result<Vec<u8>> {
        let (layer, caller) = self.client.layer()?;
        layer.xattr(caller, self.node()?, name.as_ref())
    }

    /// As `flistxattr`.
    pub fn xattr_names(&self) -> Result<Vec<OsString>> {
        let (layer, caller) = self.client.layer()?;
        layer.xattr_names(caller, self.node()?)
    }

    /// As `fsetxattr`.
    pub fn set_xattr(&self, name: impl AsRef<OsStr>, value: &[u8], flags: i32) -> Result<()> {
        let (layer, caller) = self.client.layer()?;
        layer.set_xattr(caller, self.node()?, name.as_ref(), Some(value), flags)
    }

    /// As `fremovexattr`.
    pub fn remove_xattr(&self, name: impl AsRef<OsStr>) -> Result<()> {
        let (layer, caller) = self.client.layer()?;
        layer.set_xattr(caller, self.node()?, name.as_ref(), None, 0)
    }

    /// Takes a lock, and waits its turn for it.
    pub fn lock(&self, lock: &Lock) -> Result<()> {
        self.lock_while(lock, || true)
    }

    /// As [`lock`](Self::lock), but fails with `EINTR` once `patience` says false.
    pub fn lock_while(&self, lock: &Lock, patience: impl Fn() -> bool) -> Result<()> {
        self.handle()?.lock(lock, Some(&patience))
    }

    /// As [`lock`](Self::lock), but fails with `ETIMEDOUT` once `limit` has passed.
    pub fn lock_within(&self, lock: &Lock, limit: Duration) -> Result<()> {
        let deadline = clock::now().saturating_add(limit);
        self.lock_while(lock, || clock::now() < deadline).map_err(|error| match error.errno() {
            libc::EINTR => {
                Error::new(libc::ETIMEDOUT, format!("the lock was still held after {limit:?}"))
            }
            _ => error,
        })
    }

    /// Takes a lock, or fails with `EAGAIN`.
    pub fn try_lock(&self, lock: &Lock) -> Result<()> {
        self.handle()?.lock(lock, None)
    }

    /// A lock that would stand in the way of `lock`.
    pub fn test_lock(&self, lock: &Lock) -> Result<Option<Lock>> {
        self.handle()?.test_lock(lock)
    }

    /// Releases what is held of the lock's range.
    pub fn unlock(&self, lock: &Lock) -> Result<()> {
        self.handle()?.unlock(lock)
    }

    /// As `posix_fadvise`. A `len` of 0 reaches to the end.
    pub fn advise(&self, offset: u64, len: u64, advice: Advice) -> Result<()> {
        let end = if len == 0 { u64::MAX } else { offset.saturating_add(len) };
        self.handle()?.advise(offset..end, advice)
    }

    /// Gives those of `blocks` that are cached a priority until their next reference.
    pub fn set_temporary_priority(&self, blocks: RangeInclusive<u64>, priority: i32) -> Result<()> {
        if blocks.is_empty() {
            return Err(Error::new(libc::EINVAL, "the first block comes after the last"));
        }
        let size = self.client.block_size() as u64;
        let start = blocks.start().saturating_mul(size);
        let end = blocks.end().saturating_add(1).saturating_mul(size);
        self.handle()?.set_temporary_priority(start..end, priority)
    }

    /// What the client holds of the whole file now.
    pub fn delegation(&self) -> Result<Delegation> {
        Ok(self.client.layer()?.0.delegation(self.node()?, 0..u64::MAX))
    }
}

fn joined(parts: &[IoSlice<'_>]) -> Result<Vec<u8>> {
    let total = parts.iter().fold(0, |total: usize, part| total.saturating_add(part.len()));
    let mut joined = Vec::new();
    joined.try_reserve_exact(total).map_err(|_| {
        Error::new(libc::ENOMEM, format!("no memory to join {total} bytes: write fewer at once"))
    })?;
    parts.iter().for_each(|part| joined.extend_from_slice(part));
    Ok(joined)
}

impl fmt::Debug for File {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("File").field("node", &self.node().ok()).finish_non_exhaustive()
    }
}

macro_rules! std_io {
    ($file:ty) => {
        impl io::Read for $file {
            fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
                Ok(self.read_next(buffer)?)
            }
        }

        impl io::Write for $file {
            fn write(&mut self, data: &[u8]) -> io::Result<usize> {
                Ok(self.write_next(data)?)
            }

            fn write_vectored(&mut self, parts: &[IoSlice<'_>]) -> io::Result<usize> {
                Ok(self.write_next(&joined(parts)?)?)
            }

            /// Does nothing: every client already sees the writes. See [`File::sync_all`].
            fn flush(&mut self) -> io::Result<()> {
                Ok(())
            }
        }

        impl io::Seek for $file {
            fn seek(&mut self, to: SeekFrom) -> io::Result<u64> {
                Ok(self.seek_to(to)?)
            }
        }
    };
}

std_io!(File);
std_io!(&File);
