//! An open file, as one layer shows it.

use std::any::Any;
use std::ops::Range;

use super::unsupported;
use crate::{Advice, Extent, Lock, Result, View};

fn next<H: Handle + ?Sized>(handle: &H) -> Result<&dyn Handle> {
    handle.below().ok_or_else(unsupported)
}

/// An open file or directory, with no position. Dropping it closes it.
///
/// A layer that changes bytes overrides `read_at`, `write_at`, `append`, `set_len`, `allocate`
/// and `view`.
pub trait Handle: Any + Send + Sync {
    /// The same file in the next layer down; none in the lowest.
    fn below(&self) -> Option<&dyn Handle>;

    /// Reads. It is short only at the end of the file.
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> Result<usize> {
        next(self)?.read_at(buffer, offset)
    }

    /// Writes. It is short only if an error stopped it.
    fn write_at(&self, data: &[u8], offset: u64) -> Result<usize> {
        next(self)?.write_at(data, offset)
    }

    /// Writes at the end, atomically among all clients, and tells where that was.
    fn append(&self, data: &[u8]) -> Result<Range<u64>> {
        next(self)?.append(data)
    }

    /// As `ftruncate`.
    fn set_len(&self, len: u64) -> Result<()> {
        next(self)?.set_len(len)
    }

    /// As `fallocate`.
    fn allocate(&self, mode: i32, offset: u64, len: u64) -> Result<()> {
        next(self)?.allocate(mode, offset, len)
    }

    /// Where the next data or hole starts, at `offset` or later; none if the file ends first.
    ///
    /// Unlike the other calls it is not passed down, because a layer may move bytes. After
    /// `EOPNOTSUPP`, callers take the whole file for data.
    fn find_extent(&self, _offset: u64, _what: Extent) -> Result<Option<u64>> {
        Err(unsupported())
    }

    /// Has the server copy some of `bytes` of `source` to `offset` of this file, and tells how many.
    /// That is 0 only at the end of `source`.
    ///
    /// It is not passed down either. After `EOPNOTSUPP` or `EXDEV`, callers read and write.
    fn copy_from(&self, _source: &dyn Handle, _bytes: Range<u64>, _offset: u64) -> Result<u64> {
        Err(unsupported())
    }

    /// Borrows the bytes from `offset` to the end of its block, or of the file.
    fn view(&self, offset: u64) -> Result<View> {
        next(self)?.view(offset)
    }

    /// As `fsync`.
    fn sync(&self) -> Result<()> {
        next(self)?.sync()
    }

    /// Sends the delayed writes to the server, without waiting for its disk.
    fn write_back(&self) -> Result<()> {
        next(self)?.write_back()
    }

    /// What a close does besides closing: it flushes under `close=flush`, and reports a delayed
    /// write that has failed.
    fn check(&self) -> Result<()> {
        next(self)?.check()
    }

    /// Takes a lock. With no `patience` a conflict is `EAGAIN`. With it, the call waits its turn,
    /// and gives `EINTR` if `patience`, which it asks several times a second, says false.
    fn lock(&self, lock: &Lock, patience: Option<&dyn Fn() -> bool>) -> Result<()> {
        next(self)?.lock(lock, patience)
    }

    /// A lock that would stand in the way.
    fn test_lock(&self, lock: &Lock) -> Result<Option<Lock>> {
        next(self)?.test_lock(lock)
    }

    /// Releases what the owner holds of the lock's range.
    fn unlock(&self, lock: &Lock) -> Result<()> {
        next(self)?.unlock(lock)
    }

    /// As `posix_fadvise`.
    fn advise(&self, range: Range<u64>, advice: Advice) -> Result<()> {
        next(self)?.advise(range, advice)
    }

    /// Turns `O_DIRECT` on or off. A lowest layer with no cache to bypass has nothing to do.
    fn set_direct(&self, on: bool) -> Result<()> {
        self.below().map_or(Ok(()), |below| below.set_direct(on))
    }

    /// Gives the cached blocks of a range of bytes a priority until their next reference.
    fn set_temporary_priority(&self, range: Range<u64>, priority: i32) -> Result<()> {
        next(self)?.set_temporary_priority(range, priority)
    }

    /// Gets the delegation of `range`, and keeps other clients from what conflicts with it until
    /// the result is dropped. That makes several reads and writes one step; it does not keep out
    /// this client's other threads. Hold it briefly, one at a time, and meanwhile call only this
    /// handle, within the range: anything else may queue behind a client that waits for the hold.
    ///
    /// If an exclusive hold of `0..u64::MAX` outlasts the lease and another client changes the
    /// file, writes fail with `EIO` until it is dropped.
    fn hold(&self, range: Range<u64>, exclusive: bool) -> Result<Hold> {
        next(self)?.hold(range, exclusive)
    }
}

/// Puts off the recalls of a file until it is dropped.
pub struct Hold {
    pub(crate) version: u64,
    len: u64,
    /// Goes up when completed writes may have been lost, which no other client's change implies.
    pub(crate) losses: u32,
    guard: Box<dyn Guard>,
}

/// What keeps a hold.
pub(crate) trait Guard: Send + Sync {
    /// Whether no other client can have changed the range since the hold began.
    fn is_intact(&self) -> bool;
}

/// Any value, kept along with a guard or with none.
impl<T: Send + Sync> Guard for (Option<Box<dyn Guard>>, T) {
    fn is_intact(&self) -> bool {
        self.0.as_ref().is_none_or(|guard| guard.is_intact())
    }
}

#[allow(clippy::len_without_is_empty, reason = "it is the file's")]
impl Hold {
    /// A hold that ends when `guard` is dropped.
    pub fn new(version: u64, guard: impl Send + Sync + 'static) -> Self {
        Self::guarded(version, (None, guard))
    }

    pub(crate) fn guarded(version: u64, guard: impl Guard + 'static) -> Self {
        Self { version, len: 0, losses: 0, guard: Box::new(guard) }
    }

    pub(crate) fn is_intact(&self) -> bool {
        self.guard.is_intact()
    }

    /// The same, with the size of the file as this layer shows it.
    pub fn with_len(self, len: u64) -> Self {
        Self { len, ..self }
    }

    /// The same hold, which `guard` now ends too.
    pub(crate) fn and(self, guard: impl Send + Sync + 'static) -> Self {
        Self { guard: Box::new((Some(self.guard), guard)), ..self }
    }

    /// The file's size when the hold was taken, if its range ends at `u64::MAX`.
    pub fn len(&self) -> u64 {
        self.len
    }

    /// As [`Delegation::version`](super::Delegation::version).
    pub fn version(&self) -> u64 {
        self.version
    }
}
