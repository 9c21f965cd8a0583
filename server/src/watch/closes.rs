//! Tells a program's close of a file that the server is writing from the server's own.
//!
//! Such a close is the only sign of an outside write that came at the same moment as the server's.
//! But the server closes descriptors too, at any time and on any thread: one that it has evicted,
//! one that it has replaced by a better one, and the second of two that were opened at once.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use super::Watched;

/// The server's writing of one file.
#[derive(Default)]
pub(super) struct Writer {
    /// None until the server opens the file for writing.
    closes: Option<Arc<Closes>>,
    /// The first write since the server's latest close.
    first_write: Option<Write>,
}

/// How many closes of the server's descriptors for writing have begun, and how many have ended.
type Closes = [AtomicU64; 2];
const BEGUN: usize = 0;
const ENDED: usize = 1;

#[derive(Clone, Copy)]
struct Write {
    /// The reading of the queue just before the write.
    reading: u64,
    /// The closes that had ended before that reading, so that it took in their events.
    closes: u64,
}

/// Counts the beginning or the end of a close when it is dropped.
pub(crate) struct CloseCount(Arc<Closes>, usize);

impl Drop for CloseCount {
    fn drop(&mut self) {
        self.0[self.1].fetch_add(1, SeqCst);
    }
}

impl Writer {
    fn count(&self, which: usize) -> u64 {
        self.closes.as_ref().map_or(0, |closes| closes[which].load(SeqCst))
    }
}

impl Watched {
    /// For a new descriptor for writing: what to drop just before its close, and just after.
    pub fn count_close(&self) -> (CloseCount, CloseCount) {
        let closes = self.writer.lock().closes.get_or_insert_default().clone();
        (CloseCount(closes.clone(), BEGUN), CloseCount(closes, ENDED))
    }

    pub(super) fn closes_ended(&self) -> u64 {
        self.writer.lock().count(ENDED)
    }

    /// Notes a write that follows `reading`, before which `closes` had ended.
    pub(super) fn note_write(&self, closes: u64, reading: u64) {
        let mut writer = self.writer.lock();
        if writer.first_write.is_none_or(|write| write.closes != closes) {
            writer.first_write = Some(Write { reading, closes });
        }
    }

    /// Whether a close that `reading` had came after a write of the server's, and cannot be its own.
    pub(super) fn was_closed_by_another(&self, reading: u64) -> bool {
        let writer = self.writer.lock();
        writer
            .first_write
            .is_some_and(|it| reading > it.reading && writer.count(BEGUN) == it.closes)
    }
}
