//! Remembers, for a block that a manager gave up, which block it kept instead.
//!
//! The kept block stands where plain LRU would still have the other. Each frame stands for at most
//! one block, which bounds the table.

use rustc_hash::FxHashMap;

use crate::BlockId;
use crate::frame::Index;

#[derive(Debug, Default)]
pub(crate) struct Placeholders {
    kept_for: FxHashMap<BlockId, Index>,
    stands_for: FxHashMap<Index, BlockId>,
}

impl Placeholders {
    pub fn insert(&mut self, gone: BlockId, kept: Index) {
        self.remove_for(gone);
        self.remove_at(kept);
        self.kept_for.insert(gone, kept);
        self.stands_for.insert(kept, gone);
    }

    /// Ends the placeholder for a block, and returns the frame that was kept.
    pub fn remove_for(&mut self, gone: BlockId) -> Option<Index> {
        if self.kept_for.is_empty() {
            return None;
        }
        let kept = self.kept_for.remove(&gone)?;
        self.stands_for.remove(&kept);
        Some(kept)
    }

    /// Ends the placeholder that points to a frame, and returns the block that it stood for.
    pub fn remove_at(&mut self, kept: Index) -> Option<BlockId> {
        if self.stands_for.is_empty() {
            return None;
        }
        let gone = self.stands_for.remove(&kept)?;
        self.kept_for.remove(&gone);
        Some(gone)
    }
}
