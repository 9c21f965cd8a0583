//! Blocks that are made of the start of their earlier version and some new bytes.
//!
//! An append or a truncation changes the end of a block whose start the client has only on its disk.
//! Reading that start would make the client wait, so the store notes a *splice*, serves the block
//! from its two parts, and stores it whole later.

use std::ops::Range;
use std::sync::Arc;

use dafs_proto::NodeId;

use super::Store;
use crate::Result;
use crate::packs::{Block, BlockReader};

/// A block that is the first `kept` bytes of `earlier`, and then `tail`.
#[derive(Clone)]
pub(crate) struct Splice {
    pub earlier: Block,
    pub kept: usize,
    pub tail: Arc<[u8]>,
}

/// A splice on its way to being stored whole.
pub struct Joint {
    place: (NodeId, u64),
    /// Tells this splice from a later one of the same block.
    tail: Arc<[u8]>,
    reader: BlockReader,
    bytes: Option<Vec<u8>>,
}

impl Joint {
    /// Reads the block. It needs no store.
    pub fn read(&mut self) {
        let mut bytes = vec![0; self.reader.len()];
        self.bytes = self.reader.read(&mut bytes).then_some(bytes);
    }
}

impl Store {
    /// What [`splice`](Self::splice) needs of a block, before that is discarded.
    ///
    /// The result keeps the block's pack, so it must be passed on.
    #[must_use]
    pub fn take_head(&mut self, node: NodeId, number: u64) -> Option<Head> {
        if let Some(splice) = self.splices.remove(&(node, number)) {
            return Some(Head(splice));
        }
        let earlier = *self.catalog.get(node)?.blocks.get(&number)?;
        self.packs.all.get_mut(&earlier.pack)?.live += u64::from(earlier.len);
        self.discard(node, number..number + 1);
        Some(Head(Splice { earlier, kept: earlier.len as usize, tail: Arc::new([]) }))
    }

    /// Makes a block the first `kept` bytes of `head`, and then `tail`.
    pub fn splice(&mut self, (node, number): (NodeId, u64), head: Head, kept: usize, tail: &[u8]) {
        let Head(old) = head;
        let mut between = old.tail.to_vec();
        between.resize(kept.saturating_sub(old.kept), 0);
        let (kept, tail) = (kept.min(old.kept), [&between, tail].concat().into());
        self.discard(node, number..number + 1);
        self.splices.insert((node, number), Splice { earlier: old.earlier, kept, tail });
        self.spool.wake();
    }

    /// The splices. Read each, and pass it to [`join`](Self::join).
    pub fn joints(&self) -> Vec<Joint> {
        let joint = |(&place, splice): (_, &Splice)| Joint {
            place,
            tail: Arc::clone(&splice.tail),
            reader: BlockReader::spliced(&self.spool, splice),
            bytes: None,
        };
        self.splices.iter().map(joint).collect()
    }

    /// Stores a block whole, unless it has changed since.
    pub fn join(&mut self, joint: Joint) -> Result<()> {
        let Joint { place: (node, number), tail, bytes, .. } = joint;
        if !self.splices.get(&(node, number)).is_some_and(|it| Arc::ptr_eq(&it.tail, &tail)) {
            return Ok(());
        }
        self.discard(node, number..number + 1);
        bytes.map_or(Ok(()), |bytes| self.put_block(node, number, &bytes))
    }

    pub(super) fn discard_splices(&mut self, node: NodeId, numbers: Range<u64>) {
        let places = (node, numbers.start)..(node, numbers.end);
        let dropped: Vec<_> = self.splices.extract_if(places, |_, _| true).collect();
        for (_, Splice { earlier, .. }) in dropped {
            let Some(pack) = self.packs.all.get_mut(&earlier.pack) else { continue };
            pack.live -= u64::from(earlier.len);
            if pack.live == 0 && !self.packs.is_shared_now(earlier.pack) {
                self.packs.remove(earlier.pack);
            }
        }
    }
}

/// The earlier version of a block, taken out of a store.
pub struct Head(Splice);
