//! Where each chunk lies. It is stored in pages, so that a checkpoint writes only what changed.

use std::collections::BTreeMap;
use std::ops::Range;

use borsh::{BorshDeserialize, BorshSerialize};

use super::codec::Digest;

/// The chunks that one page covers.
const PAGE: u64 = 256;

/// A sealed piece in the stored file. With its digest, no older version of it can stand in.
#[derive(Clone, Copy, Default, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub(super) struct Extent {
    pub offset: u64,
    pub len: u32,
    pub digest: Digest,
}

impl Extent {
    pub fn end(&self) -> u64 {
        self.offset + u64::from(self.len)
    }
}

/// A stored page or root: chunk or page numbers, and where each lies.
pub(super) type Table = Vec<(u64, Extent)>;

/// The bytes of one entry of a [`Table`].
pub(super) const ENTRY: u64 = 8 + 28;

#[derive(Default)]
pub(super) struct Index {
    chunks: BTreeMap<u64, Extent>,
    /// None for a page that has changed since it was stored.
    pub pages: BTreeMap<u64, Option<Extent>>,
    /// The stored length of all chunks.
    bytes: u64,
}

impl Index {
    pub fn get(&self, chunk: u64) -> Option<Extent> {
        self.chunks.get(&chunk).copied()
    }

    /// The first stored chunk that is not before `chunk`.
    pub fn first_from(&self, chunk: u64) -> Option<u64> {
        self.chunks.range(chunk..).next().map(|(&chunk, _)| chunk)
    }

    pub fn set(&mut self, chunk: u64, extent: Option<Extent>) {
        let old = match extent {
            Some(extent) => self.chunks.insert(chunk, extent),
            None => self.chunks.remove(&chunk),
        };
        let len = |extent: Option<Extent>| extent.map_or(0, |extent| u64::from(extent.len));
        self.bytes = self.bytes + len(extent) - len(old);
        self.pages.insert(chunk / PAGE, None);
    }

    pub fn chunks(&self, range: Range<u64>) -> Table {
        self.chunks.range(range).map(|(&chunk, &extent)| (chunk, extent)).collect()
    }

    pub fn page(&self, page: u64) -> Table {
        self.chunks(page.saturating_mul(PAGE)..page.saturating_add(1).saturating_mul(PAGE))
    }

    /// At least the stored length of the pages and the root.
    pub fn table_bytes(&self, overhead: usize) -> u64 {
        let (chunks, pages) = (self.chunks.len() as u64, self.pages.len() as u64);
        (chunks + pages) * ENTRY + (pages + 1) * (4 + overhead as u64)
    }

    pub fn chunk_bytes(&self) -> u64 {
        self.bytes
    }
}
