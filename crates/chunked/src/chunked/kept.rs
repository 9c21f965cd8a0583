//! Opened chunks, kept so that a repeated read neither decrypts nor decompresses.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use quick_cache::Weighter;
use quick_cache::sync::Cache;

use super::codec::Digest;

/// Enough for a few readers and writers that each stay within a chunk for a while.
const LEAST: usize = 1 << 20;
/// What an entry takes besides its bytes.
const ENTRY: u64 = 128;

/// One reading of a file's index. What was opened under an earlier one is checked again.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct Reading(u64);

/// A digest names one version of one chunk, so no write has to remove an entry.
pub(super) struct Kept {
    chunks: Cache<(Reading, Digest), Arc<Vec<u8>>, ByLength>,
    readings: AtomicU64,
}

#[derive(Clone)]
struct ByLength;

impl<K> Weighter<K, Arc<Vec<u8>>> for ByLength {
    fn weight(&self, _: &K, chunk: &Arc<Vec<u8>>) -> u64 {
        ENTRY + chunk.capacity() as u64
    }
}

impl Kept {
    pub fn new(bytes: usize) -> Self {
        let bytes = bytes.max(LEAST);
        let chunks = Cache::with_weighter(bytes >> 16, bytes as u64, ByLength);
        Self { chunks, readings: AtomicU64::new(0) }
    }

    pub fn new_reading(&self) -> Reading {
        Reading(self.readings.fetch_add(1, Relaxed))
    }

    pub fn get(&self, reading: Reading, digest: Digest) -> Option<Arc<Vec<u8>>> {
        self.chunks.get(&(reading, digest))
    }

    pub fn keep(&self, reading: Reading, digest: Digest, chunk: Vec<u8>) -> Arc<Vec<u8>> {
        let chunk = Arc::new(chunk);
        self.chunks.insert((reading, digest), Arc::clone(&chunk));
        chunk
    }
}
