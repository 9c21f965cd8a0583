//! What the store knows of a volume: a record for each node, directories included.

use std::collections::BTreeMap;
use std::ops::Range;

use borsh::{BorshDeserialize, BorshSerialize};
use dafs_proto::{Attr, NodeId, Rights, Time};
use rustc_hash::{FxHashMap, FxHashSet};

use super::packs::{BLOCK, Block, Sum, file_sum};

/// The volume that a cache is of.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Origin {
    /// Its root, which tells it from any other.
    pub root: NodeId,
    /// How it was last reached.
    pub address: String,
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

/// One node.
#[derive(Clone, Default)]
pub struct Record {
    /// Its attributes when it was last seen.
    pub attr: Attr,
    /// What the client may do to it.
    pub rights: Rights,
    /// Whether `attr` is the server's own, so that equal times prove equal contents. It is not
    /// while the client has delayed writes.
    pub settled: bool,
    /// A symbolic link's target.
    pub target: Option<Vec<u8>>,
    /// The names that were seen in a directory.
    pub names: BTreeMap<Vec<u8>, NodeId>,
    /// The directory's change time when `names` was last known to be all of them.
    pub listed: Option<Time>,
    pub(super) blocks: BTreeMap<u64, Block>,
}

impl Record {
    /// Whether a block is cached. The last one counts only if it ends where the file does.
    pub fn has_block(&self, number: u64) -> bool {
        self.block(number).is_some()
    }

    /// The checksums of the blocks that are cached, even those of an earlier version.
    pub fn sums(&self) -> impl Iterator<Item = (u64, Sum)> {
        self.blocks.iter().map(|(&number, block)| (number, block.sum))
    }

    pub(super) fn block(&self, number: u64) -> Option<Block> {
        let len = self.attr.size.saturating_sub(number.saturating_mul(BLOCK as u64));
        let len = len.min(BLOCK as u64);
        self.blocks.get(&number).copied().filter(|block| u64::from(block.len) == len)
    }

    /// How much of the contents is cached.
    pub fn cached_bytes(&self) -> u64 {
        let blocks = self.blocks.keys().filter_map(|&number| self.block(number));
        blocks.map(|block| u64::from(block.len)).sum()
    }

    /// The checksum of the contents, if all are cached.
    pub fn sum(&self) -> Option<Sum> {
        let blocks = self.blocks.keys().filter_map(|&number| self.block(number));
        (self.cached_bytes() == self.attr.size).then(|| file_sum(blocks.map(|block| block.sum)))
    }
}

/// An entry of the index. Any prefix of the index is a state that the store once had.
#[derive(BorshSerialize, BorshDeserialize)]
pub(super) enum Change {
    Origin(Origin),
    Node {
        node: NodeId,
        attr: Attr,
        rights: Rights,
        settled: bool,
    },
    Target {
        node: NodeId,
        target: Vec<u8>,
    },
    Name {
        dir: NodeId,
        name: Vec<u8>,
        node: Option<NodeId>,
    },
    Listed {
        dir: NodeId,
        ctime: Option<Time>,
    },
    Block {
        node: NodeId,
        number: u64,
        block: Block,
    },
    Discard {
        node: NodeId,
        first: u64,
        end: u64,
    },
    Forget {
        node: NodeId,
    },
    Used {
        pack: u64,
    },
    Conflicts(Vec<Conflict>),
    /// These records were current at this stamp of the volume.
    Stamp {
        stamp: u64,
        nodes: Vec<NodeId>,
    },
}

/// The records of a store.
#[derive(Default)]
pub struct Catalog {
    /// None until the cache is first used online.
    pub origin: Option<Origin>,
    /// What replays have reported.
    pub conflicts: Vec<Conflict>,
    /// A stamp of the volume, and the records that were current at it and have not changed since.
    pub stamp: Option<(u64, Vec<NodeId>)>,
    pub(super) records: FxHashMap<NodeId, Record>,
}

impl Catalog {
    /// A node's record.
    pub fn get(&self, node: NodeId) -> Option<&Record> {
        self.records.get(&node)
    }

    /// Visits what can be reached from the root, parents first, with each node's path. A
    /// directory that has moved may be under two names, and is visited under the first.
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
        if !matches!(change, Change::Used { .. } | Change::Conflicts(_)) {
            self.stamp = None;
        }
        match change {
            Change::Origin(origin) => self.origin = Some(origin),
            Change::Node { node, attr, rights, settled } => {
                let record = self.records.entry(node).or_default();
                (record.attr, record.rights, record.settled) = (attr, rights, settled);
            }
            Change::Target { node, target } => self.change(node, |it| it.target = Some(target)),
            Change::Name { dir, name, node } => self.change(dir, |dir| match node {
                Some(node) => drop(dir.names.insert(name, node)),
                None => drop(dir.names.remove(&name)),
            }),
            Change::Listed { dir, ctime } => self.change(dir, |dir| dir.listed = ctime),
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
            Change::Stamp { stamp, nodes } => self.stamp = Some((stamp, nodes)),
        }
        Vec::new()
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
        emit(Change::Conflicts(self.conflicts.clone()));
        for (&node, record) in &self.records {
            let Record { attr, rights, settled, .. } = *record;
            emit(Change::Node { node, attr, rights, settled });
            if let Some(target) = record.target.clone() {
                emit(Change::Target { node, target });
            }
            for (name, &child) in &record.names {
                emit(Change::Name { dir: node, name: name.clone(), node: Some(child) });
            }
            if record.listed.is_some() {
                emit(Change::Listed { dir: node, ctime: record.listed });
            }
            for (&number, &block) in &record.blocks {
                emit(Change::Block { node, number, block });
            }
        }
    }
}
