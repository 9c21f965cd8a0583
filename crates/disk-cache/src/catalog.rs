//! What the store knows of a volume: a record for each node, directories included.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::fmt;
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;

use borsh::{BorshDeserialize, BorshSerialize};
use dafs_proto::{Attr, NodeId, Rights};
use rustc_hash::{FxHashMap, FxHashSet};

use super::packs::{Block, Sum, file_sum};

/// The volume that a cache is of.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Origin {
    /// Its root, which tells it from any other.
    pub root: NodeId,
    /// Its name; empty if no address has given it.
    pub volume: String,
    /// How it was last reached, with the options that reaching it takes.
    pub address: String,
}

/// What a store was last used with.
#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Settings {
    /// The most that the cache may take on the disk.
    pub limit: u64,
    /// The size of a block.
    pub block: u32,
    /// The boot of the server's host.
    pub boot: u64,
}

impl Default for Settings {
    fn default() -> Self {
        Self { limit: 1 << 30, block: 16 << 10, boot: 0 }
    }
}

/// A name in a directory.
#[derive(Clone, Debug, PartialEq, Eq, Hash, BorshSerialize, BorshDeserialize)]
pub struct Place {
    /// The directory.
    pub dir: NodeId,
    /// The name.
    pub name: Vec<u8>,
}

/// An edit that a replay could not make as it was made offline.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Conflict {
    /// The path in the volume.
    pub path: Vec<u8>,
    /// The path of the offline version, if both were kept.
    pub copy: Option<Vec<u8>>,
    /// What happened.
    pub reason: String,
}

impl fmt::Display for Conflict {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let text = |path| OsStr::from_bytes(path);
        write!(f, "{:?}: {}", text(&self.path), self.reason)?;
        self.copy.iter().try_for_each(|copy| write!(f, "; the offline version is {:?}", text(copy)))
    }
}

/// One node.
#[derive(Clone, Default)]
pub struct Record {
    /// Its attributes when it was last seen.
    pub attr: Attr,
    /// What the client may do to it.
    pub rights: Rights,
    /// Whether any later change must show in the change time, so that an equal one proves the
    /// blocks current.
    pub settled: bool,
    /// A symbolic link's target.
    pub target: Option<Vec<u8>>,
    /// The names that were seen in a directory.
    pub names: BTreeMap<Vec<u8>, NodeId>,
    /// Whether the directory was ever listed whole.
    pub listed: bool,
    /// Where it was last seen.
    pub(super) place: Option<Place>,
    /// A block that is shorter than its part of the file goes on with zeros.
    pub(super) blocks: BTreeMap<u64, Block>,
}

impl Record {
    /// Whether any of the contents are cached.
    pub fn has_blocks(&self) -> bool {
        !self.blocks.is_empty()
    }

    /// How much of the contents is cached, in blocks of `block` bytes.
    pub fn cached_bytes(&self, block: u32) -> u64 {
        let (size, block) = (self.attr.size, u64::from(block));
        let part = |number: &u64| size.saturating_sub(number.saturating_mul(block)).min(block);
        self.blocks.keys().map(part).sum()
    }

    /// The checksum of the contents, if every byte is cached.
    pub(super) fn sum(&self) -> Option<Sum> {
        let stored: u64 = self.blocks.values().map(|block| u64::from(block.len)).sum();
        (stored == self.attr.size).then(|| file_sum(self.blocks.values().map(|block| block.sum)))
    }
}

/// An entry of the index. Any prefix of the index is a state that the store once had.
#[derive(BorshSerialize, BorshDeserialize)]
pub(super) enum Change {
    Origin(Origin),
    Node { node: NodeId, attr: Attr, rights: Rights, settled: bool },
    Target { node: NodeId, target: Vec<u8> },
    Name { dir: NodeId, name: Vec<u8>, node: Option<NodeId> },
    Listed { dir: NodeId, listed: bool },
    Block { node: NodeId, number: u64, block: Block },
    Discard { node: NodeId, first: u64, end: u64 },
    Forget { node: NodeId },
    Used { pack: u64 },
    Conflicts(Vec<Conflict>),
    Settings(Settings),
}

/// The records of a store.
#[derive(Default)]
pub struct Catalog {
    /// None until the cache is first used online.
    pub origin: Option<Origin>,
    /// What replays have reported.
    pub conflicts: Vec<Conflict>,
    /// What it was last used with.
    pub settings: Settings,
    pub(super) records: FxHashMap<NodeId, Record>,
}

impl Catalog {
    /// A node's record.
    pub fn get(&self, node: NodeId) -> Option<&Record> {
        self.records.get(&node)
    }

    /// Visits what can be reached from the root, parents first, with each node's path.
    pub fn walk(&self, mut visit: impl FnMut(&[u8], NodeId, &Record)) {
        let mut pending: Vec<_> = self.origin.iter().map(|it| (Vec::new(), it.root)).collect();
        let mut seen = FxHashSet::default();
        while let Some((path, node)) = pending.pop() {
            let Some(record) = self.get(node) else { continue };
            if record.attr.format() == libc::S_IFDIR && !seen.insert(node) {
                continue;
            }
            visit(&path, node, record);
            let children = record.names.iter().rev();
            pending
                .extend(children.map(|(name, &child)| ([&path[..], b"/", name].concat(), child)));
        }
    }

    /// Gives the blocks that the change displaces.
    pub(super) fn apply(&mut self, change: Change) -> Vec<Block> {
        match change {
            Change::Origin(origin) => self.origin = Some(origin),
            Change::Node { node, attr, rights, settled } => {
                let record = self.records.entry(node).or_default();
                (record.attr, record.rights, record.settled) = (attr, rights, settled);
            }
            Change::Target { node, target } => self.change(node, |it| it.target = Some(target)),
            Change::Name { dir, name, node: None } => {
                self.change(dir, |dir| _ = dir.names.remove(&name));
            }
            Change::Name { dir, name, node: Some(node) } => {
                self.change(dir, |dir| _ = dir.names.insert(name.clone(), node));
                self.change(node, |record| record.place = Some(Place { dir, name }));
            }
            Change::Listed { dir, listed } => self.change(dir, |dir| dir.listed = listed),
            Change::Block { node, number, block } => {
                return match self.records.get_mut(&node) {
                    Some(record) => record.blocks.insert(number, block).into_iter().collect(),
                    None => vec![block],
                };
            }
            Change::Discard { node, first, end } => {
                return self.discard(node, first..end.max(first));
            }
            Change::Forget { node } => {
                let record = self.records.remove(&node).unwrap_or_default();
                return record.blocks.into_values().collect();
            }
            Change::Used { .. } => {}
            Change::Conflicts(conflicts) => self.conflicts = conflicts,
            Change::Settings(settings) => return self.adopt(settings),
        }
        Vec::new()
    }

    fn adopt(&mut self, settings: Settings) -> Vec<Block> {
        let old = std::mem::replace(&mut self.settings, settings);
        let mut displaced = Vec::new();
        for record in self.records.values_mut() {
            // A change time can survive a power cut that the data does not.
            record.settled &= old.boot == settings.boot;
            if old.block != settings.block {
                displaced.extend(std::mem::take(&mut record.blocks).into_values());
            }
        }
        displaced
    }

    fn change(&mut self, node: NodeId, change: impl FnOnce(&mut Record)) {
        self.records.entry(node).and_modify(change);
    }

    fn discard(&mut self, node: NodeId, numbers: Range<u64>) -> Vec<Block> {
        let Some(record) = self.records.get_mut(&node) else { return Vec::new() };
        record.blocks.extract_if(numbers, |_, _| true).map(|(_, block)| block).collect()
    }

    /// The shortest list of changes that makes these records.
    pub(super) fn describe(&self, mut emit: impl FnMut(Change)) {
        self.origin.iter().for_each(|origin| emit(Change::Origin(origin.clone())));
        emit(Change::Settings(self.settings));
        emit(Change::Conflicts(self.conflicts.clone()));
        for (&node, record) in &self.records {
            let Record { attr, rights, settled, .. } = *record;
            emit(Change::Node { node, attr, rights, settled });
        }
        for (&node, record) in &self.records {
            if let Some(target) = record.target.clone() {
                emit(Change::Target { node, target });
            }
            for (name, &child) in &record.names {
                emit(Change::Name { dir: node, name: name.clone(), node: Some(child) });
            }
            if record.listed {
                emit(Change::Listed { dir: node, listed: true });
            }
            for (&number, &block) in &record.blocks {
                emit(Change::Block { node, number, block });
            }
        }
    }
}
