//! The files that hold cached blocks. A pack only grows, and is evicted whole.
//!
//! A large file has packs of its own. Small ones share a pack, which is what makes creating them
//! cheaper than in a directory tree.

use std::collections::VecDeque;
use std::fs::File;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use borsh::{BorshDeserialize, BorshSerialize};
use dafs_proto::NodeId;
use rustc_hash::{FxHashMap, FxHashSet};
use xxhash_rust::xxh3::{Xxh3, xxh3_64, xxh3_128};

use super::directory::{self, Directory, footprint, private};
use crate::{Error, Result};

const SUFFIX: &str = "pack";
const MAX_OWN: u64 = 8 << 20;
const MAX_SHARED: u64 = 1 << 20;
const MAX_DESCRIPTORS: usize = 16;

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
    file: Arc<File>,
    block: Block,
}

impl BlockReader {
    /// Fills `buffer` with the start of the block, and zeros after its end. False if the block is
    /// damaged, or longer than `buffer`.
    pub fn read(&self, buffer: &mut [u8]) -> bool {
        let Some((bytes, zeros)) = buffer.split_at_mut_checked(self.block.len as usize) else {
            return false;
        };
        zeros.fill(0);
        self.file.read_exact_at(bytes, self.block.offset.into()).is_ok()
            && block_sum(bytes) == self.block.sum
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
    directory: Directory,
    pub all: FxHashMap<u64, Pack>,
    /// What they take on the disk.
    pub bytes: u64,
    /// The pack that is being filled for a large file, or for the small ones.
    filling: FxHashMap<Option<NodeId>, u64>,
    descriptors: VecDeque<(u64, Arc<File>)>,
    pub uses: u64,
}

impl Packs {
    pub fn find(directory: &Directory) -> Result<Self> {
        let files = directory.files(SUFFIX)?;
        Ok(Self {
            directory: directory.clone(),
            bytes: files.iter().map(|&(_, len)| footprint(len)).sum(),
            all: files.into_iter().map(|(id, len)| (id, Pack { len, ..Pack::default() })).collect(),
            filling: FxHashMap::default(),
            descriptors: VecDeque::new(),
            uses: 0,
        })
    }

    /// Adds bytes to a pack of at most `limit` bytes.
    pub fn add(&mut self, owner: Option<NodeId>, bytes: &[u8], limit: u64) -> Result<Block> {
        let limit = limit.min(if owner.is_some() { MAX_OWN } else { MAX_SHARED });
        let has_room =
            |id: &u64| self.all.get(id).is_some_and(|it| it.len + bytes.len() as u64 <= limit);
        let id = match self.filling.get(&owner).copied().filter(has_room) {
            Some(id) => id,
            None => self.start(owner)?,
        };
        let (file, pack) = (self.descriptor(id)?, self.all.entry(id).or_default());
        let offset = pack.len;
        pack.len += bytes.len() as u64;
        self.bytes += footprint(pack.len) - footprint(offset);
        if let Err(cause) = file.write_all_at(bytes, offset) {
            return Err(Error::at("write", &self.directory.file(id, SUFFIX))(cause));
        }
        Ok(Block {
            pack: id,
            offset: offset as u32,
            len: bytes.len() as u32,
            sum: block_sum(bytes),
        })
    }

    fn start(&mut self, owner: Option<NodeId>) -> Result<u64> {
        let id = xxh3_64(&crate::encode(&(owner, dafs_os::random())));
        let path = self.directory.file(id, SUFFIX);
        let file = private().create_new(true).open(&path).map_err(Error::at("create", &path))?;
        self.keep(id, file);
        self.filling.insert(owner, id);
        Ok(id)
    }

    pub fn reader(&mut self, block: Block) -> Result<BlockReader> {
        Ok(BlockReader { file: self.descriptor(block.pack)?, block })
    }

    fn descriptor(&mut self, id: u64) -> Result<Arc<File>> {
        if let Some((_, file)) = self.descriptors.iter().find(|(open, _)| *open == id) {
            return Ok(Arc::clone(file));
        }
        let path = self.directory.file(id, SUFFIX);
        let file = private().write(self.directory.is_locked()).open(&path);
        Ok(self.keep(id, file.map_err(Error::at("open", &path))?))
    }

    fn keep(&mut self, id: u64, file: File) -> Arc<File> {
        let file = Arc::new(file);
        self.descriptors.truncate(MAX_DESCRIPTORS - 1);
        self.descriptors.push_front((id, Arc::clone(&file)));
        file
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
        self.descriptors.retain(|(open, _)| *open != id);
        for &user in &pack.users {
            if self.filling.get(&Some(user)) == Some(&id) {
                self.filling.remove(&Some(user));
            }
        }
        if self.directory.is_locked() {
            // One that stays is found, and removed, at the next start.
            let _ = directory::remove(&self.directory.file(id, SUFFIX));
        }
        Some(pack)
    }
}
