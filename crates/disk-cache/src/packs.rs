//! The files that hold cached blocks. A pack only grows, and is evicted whole.
//!
//! A large file has packs of its own. Small ones share a pack, which is what makes creating them
//! cheaper than in a directory tree.

use std::sync::Arc;

use borsh::{BorshDeserialize, BorshSerialize};
use dafs_proto::NodeId;
use rustc_hash::{FxHashMap, FxHashSet};
use xxhash_rust::xxh3::{Xxh3, xxh3_64, xxh3_128};

use super::directory::{Directory, footprint};
use super::spool::{Job, Spool};
use super::store::Splice;
use crate::Result;

pub(super) const SUFFIX: &str = "pack";
const MAX_OWN: u64 = 8 << 20;
const MAX_SHARED: u64 = 1 << 20;

/// A checksum of contents.
pub type Sum = [u8; 16];

/// The checksum of one block.
pub fn block_sum(bytes: &[u8]) -> Sum {
    xxh3_128(bytes).to_le_bytes()
}

/// The checksum of a file, from those of its blocks.
pub fn file_sum(blocks: impl IntoIterator<Item = Sum>) -> Sum {
    let mut hasher = Xxh3::new();
    blocks.into_iter().for_each(|sum| hasher.update(&sum));
    hasher.digest128().to_le_bytes()
}

/// Where a block lies.
#[derive(Clone, Copy, BorshSerialize, BorshDeserialize)]
pub(super) struct Block {
    pub pack: u64,
    pub offset: u32,
    pub len: u32,
    pub sum: Sum,
}

/// Reads one block, without the store.
pub struct BlockReader {
    spool: Arc<Spool>,
    block: Block,
    /// If the block is a splice: how much of `block` it has, and what follows.
    splice: Option<(usize, Arc<[u8]>)>,
}

impl BlockReader {
    pub(super) fn spliced(spool: &Arc<Spool>, splice: &Splice) -> Self {
        let Splice { earlier: block, kept, tail } = splice.clone();
        Self { spool: Arc::clone(spool), block, splice: Some((kept, tail)) }
    }

    pub(super) fn len(&self) -> usize {
        self.splice.as_ref().map_or(self.block.len as usize, |(kept, tail)| kept + tail.len())
    }

    /// Fills `buffer` with the start of the block, and zeros after its end. False if the block is
    /// damaged or evicted, or longer than `buffer`.
    pub fn read(&self, buffer: &mut [u8]) -> bool {
        let Some((bytes, zeros)) = buffer.split_at_mut_checked(self.len()) else {
            return false;
        };
        zeros.fill(0);
        let read = |into: &mut [u8]| {
            self.spool.read(self.block, into) && block_sum(into) == self.block.sum
        };
        let Some((kept, tail)) = &self.splice else { return read(bytes) };
        let mut earlier = vec![0; self.block.len as usize];
        let is_good = read(&mut earlier);
        bytes[..*kept].copy_from_slice(&earlier[..*kept]);
        bytes[*kept..].copy_from_slice(tail);
        is_good
    }
}

#[derive(Default)]
pub(super) struct Pack {
    pub len: u64,
    /// The bytes that some file still has.
    pub live: u64,
    /// When it was last used, as a count of uses.
    pub used: u64,
    /// Every file that has had a block in it.
    pub users: FxHashSet<NodeId>,
}

pub(super) struct Packs {
    spool: Arc<Spool>,
    may_change: bool,
    pub all: FxHashMap<u64, Pack>,
    /// What they take on the disk.
    pub bytes: u64,
    /// The pack that is being filled for a large file, or for the small ones.
    filling: FxHashMap<Option<NodeId>, u64>,
    pub uses: u64,
}

impl Packs {
    pub fn find(directory: &Directory, spool: &Arc<Spool>) -> Result<Self> {
        let files = directory.files(SUFFIX)?;
        Ok(Self {
            spool: Arc::clone(spool),
            may_change: directory.is_locked(),
            bytes: files.iter().map(|&(_, len)| footprint(len)).sum(),
            all: files.into_iter().map(|(id, len)| (id, Pack { len, ..Pack::default() })).collect(),
            filling: FxHashMap::default(),
            uses: 0,
        })
    }

    /// Adds bytes to a pack of at most `limit` bytes.
    pub fn add(&mut self, owner: Option<NodeId>, bytes: &[u8], limit: u64) -> Block {
        let limit = limit.min(if owner.is_some() { MAX_OWN } else { MAX_SHARED });
        let has_room =
            |id: &u64| self.all.get(id).is_some_and(|it| it.len + bytes.len() as u64 <= limit);
        let id = match self.filling.get(&owner).copied().filter(has_room) {
            Some(id) => id,
            None => self.start(owner),
        };
        let pack = self.all.entry(id).or_default();
        let offset = pack.len;
        pack.len += bytes.len() as u64;
        self.bytes += footprint(pack.len) - footprint(offset);
        let (len, sum) = (bytes.len() as u32, block_sum(bytes));
        let block = Block { pack: id, offset: offset as u32, len, sum };
        self.spool.push(Job::Write(block, bytes.into()));
        block
    }

    fn start(&mut self, owner: Option<NodeId>) -> u64 {
        let id = xxh3_64(&crate::encode(&(owner, dafs_os::random())));
        self.filling.insert(owner, id);
        id
    }

    pub fn reader(&self, block: Block) -> BlockReader {
        BlockReader { spool: Arc::clone(&self.spool), block, splice: None }
    }

    /// Whether small files are being added to it.
    pub fn is_shared_now(&self, id: u64) -> bool {
        self.filling.get(&None) == Some(&id)
    }

    /// The next blocks go into new packs.
    pub fn stop_filling(&mut self) {
        self.filling.clear();
    }

    pub fn remove(&mut self, id: u64) -> Option<Pack> {
        let pack = self.all.remove(&id)?;
        self.bytes -= footprint(pack.len);
        for &user in &pack.users {
            if self.filling.get(&Some(user)) == Some(&id) {
                self.filling.remove(&Some(user));
            }
        }
        if self.may_change {
            self.spool.push(Job::Remove(id));
        }
        Some(pack)
    }
}
