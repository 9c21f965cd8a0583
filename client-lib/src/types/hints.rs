//! What an application can tell the cache, and blocks that it can borrow from it.

use std::ops::{Deref, Range};

use dafs_cache::Buffer;

use crate::types::owned::Owned;

/// Which block leaves the cache first, among those of one priority.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Policy {
    /// The least recently used.
    #[default]
    Lru,
    /// The most recently used: right for a loop that is larger than the cache.
    Mru,
    /// The cache recognises loops and scans by itself.
    Auto,
}

/// How a range will be read, as for `posix_fadvise`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Advice {
    /// Undoes `Sequential`, `Random` and `NoReuse`.
    Normal,
    /// Read ahead with the largest window from the start.
    Sequential,
    /// Do not read ahead.
    Random,
    /// Start fetching the range now.
    WillNeed,
    /// The cached blocks of the range leave first.
    DontNeed,
    /// Blocks leave first once they have been read through this open file.
    NoReuse,
}

/// Bytes of a file, borrowed from the cache. They never change, whatever happens to the file.
/// In a forked child, which does not inherit the cache, the view is empty.
#[derive(Debug)]
pub struct View(Bytes);

#[derive(Debug)]
enum Bytes {
    Cached(Owned<Buffer>, Range<usize>),
    Copied(Vec<u8>),
}

impl View {
    pub(crate) fn of(buffer: Buffer, range: Range<usize>) -> Self {
        Self(Bytes::Cached(Owned::new(buffer), range))
    }
}

impl From<Vec<u8>> for View {
    fn from(bytes: Vec<u8>) -> Self {
        Self(Bytes::Copied(bytes))
    }
}

impl Deref for View {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        match &self.0 {
            Bytes::Cached(buffer, range) => {
                buffer.get().map_or(&[], |buffer| &buffer.bytes()[range.clone()])
            }
            Bytes::Copied(bytes) => bytes,
        }
    }
}
