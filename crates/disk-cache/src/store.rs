//! The flat store: an index of records, and packs of blocks, within a size.

mod splices;

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use dafs_proto::{Attr, NodeId, Rights};
use rustc_hash::FxHashSet;

use super::catalog::{Catalog, Change, Conflict, Origin, Place, Settings};
use super::directory::{Directory, INDEX, footprint};
use super::frames::{self, Writer};
use super::packs::{Block, BlockReader, Packs};
use super::spool::{Job, Spool};
use crate::Result;
pub(super) use splices::Splice;
pub use splices::{Head, Joint};

pub(super) const MAGIC: &[u8; 8] = b"dafs-idx";
/// What the directory itself and its lock take.
const FIXED: u64 = 8 << 10;
/// An index may grow by this much, besides doubling, before it is written anew.
const INDEX_SLACK: u64 = 1 << 20;
/// A file up to this size shares a pack with others.
const SMALL: u64 = 64 << 10;

/// What is cached of a volume. Changes are on the disk after [`save`](Self::save).
pub struct Store {
    spool: Arc<Spool>,
    /// Whether another thread drains the spool.
    is_spooling: bool,
    catalog: Catalog,
    packs: Packs,
    /// By node and block number. The catalog has no such block.
    splices: BTreeMap<(NodeId, u64), Splice>,
    /// The index's length. None if the cache is only inspected, or the index could not be written.
    index: Option<u64>,
    unsaved: Vec<u8>,
    /// The length of the index when it was last written anew, or opened.
    compact: u64,
    /// The part of the limit that offline edits take.
    reserved: u64,
    /// Packs that were used after this count have said so in the index.
    opened_at: u64,
}

impl Store {
    /// The smallest limit that leaves room for contents.
    pub const MIN_SIZE: u64 = 64 << 10;

    /// Opens a store. What is damaged in it is left out.
    pub fn open(directory: &Directory) -> Result<Self> {
        let path = directory.path().join(INDEX);
        let contents = frames::read::<Change>(&path, MAGIC)?;
        let spool = Arc::new(Spool::new(directory));
        let mut store = Self {
            catalog: Catalog::default(),
            packs: Packs::find(directory, &spool)?,
            spool,
            is_spooling: false,
            splices: BTreeMap::new(),
            index: None,
            unsaved: Vec::new(),
            compact: 0,
            reserved: 0,
            opened_at: 0,
        };
        let entries = contents.entries.len();
        contents.entries.into_iter().for_each(|change| drop(store.apply(change)));
        let records = store.catalog.records.values();
        let needed: usize = records.map(|it| 2 + it.names.len() + it.blocks.len()).sum();
        store.compact = contents.end / entries.div_ceil(needed.max(1)).max(1) as u64;
        store.opened_at = store.packs.uses;
        let unused = store.packs.all.iter().filter(|(_, pack)| pack.live == 0);
        unused.map(|(&id, _)| id).collect::<Vec<_>>().into_iter().for_each(|id| store.evict(id));
        if directory.is_locked() {
            super::directory::remove(&path.with_extension("new"))?;
            let index = Writer::open(&path, MAGIC, contents.end)?;
            store.index = Some(index.end);
            store.spool.set_index(index);
        }
        store.write_out().map(|()| store)
    }

    /// From now on no method of the store touches a file: the caller drains the spool. A write that
    /// fails is reported by a later [`save`](Self::save) or [`put_block`](Self::put_block).
    pub fn start_spooling(&mut self) -> Arc<Spool> {
        self.is_spooling = true;
        Arc::clone(&self.spool)
    }

    /// The records.
    pub fn catalog(&self) -> &Catalog {
        &self.catalog
    }

    /// What the store takes on the disk.
    pub fn bytes(&self) -> u64 {
        FIXED + self.packs.bytes + footprint(self.index_len())
    }

    fn index_len(&self) -> u64 {
        self.index.unwrap_or(self.compact) + self.unsaved.len() as u64
    }

    fn limit(&self) -> u64 {
        self.catalog.settings.limit
    }

    /// Another size of block drops all contents, and another boot unsettles every record.
    pub fn configure(&mut self, settings: Settings) {
        if self.catalog.settings != settings {
            self.record(Change::Settings(settings));
        }
    }

    /// Says which volume this is. What was cached of another is dropped.
    pub fn set_origin(&mut self, origin: Origin) {
        let earlier = self.catalog.origin.as_ref();
        if earlier.is_some_and(|earlier| earlier.root != origin.root) {
            let nodes: Vec<_> = self.catalog.records.keys().copied().collect();
            nodes.into_iter().for_each(|node| self.forget(node));
            self.set_conflicts(Vec::new());
        }
        if self.catalog.origin.as_ref() != Some(&origin) {
            self.record(Change::Origin(origin));
        }
    }

    /// Makes or updates a node's record. Its blocks stay.
    pub fn set_node(&mut self, node: NodeId, attr: Attr, rights: Rights, settled: bool) {
        let same = self.catalog.get(node).is_some_and(|old| {
            (Attr { atime: attr.atime, ..old.attr }, old.rights, old.settled)
                == (attr, rights, settled)
        });
        if !same {
            self.record(Change::Node { node, attr, rights, settled });
        }
    }

    /// Records a symbolic link's target.
    pub fn set_target(&mut self, node: NodeId, target: &[u8]) {
        if self.catalog.get(node).is_some_and(|record| record.target.is_none()) {
            self.record(Change::Target { node, target: target.to_vec() });
        }
    }

    /// Records what a name leads to. What it led to stays, since it may only have been renamed.
    pub fn set_name(&mut self, dir: NodeId, name: &[u8], node: Option<NodeId>) {
        if self.catalog.get(dir).is_none_or(|dir| dir.names.get(name) == node.as_ref()) {
            return;
        }
        // What can have only one name has left its earlier one.
        let record = node.and_then(|node| self.catalog.get(node));
        let moved = record.filter(|it| it.attr.links == 1 || it.attr.format() == libc::S_IFDIR);
        if let Some(Place { dir, name }) = moved.and_then(|record| record.place.clone())
            && self.catalog.get(dir).is_some_and(|dir| dir.names.get(&name) == node.as_ref())
        {
            self.record(Change::Name { dir, name, node: None });
        }
        self.record(Change::Name { dir, name: name.to_vec(), node });
    }

    /// Records whether a directory's names are all there.
    pub fn set_listed(&mut self, dir: NodeId, listed: bool) {
        if self.catalog.get(dir).is_some_and(|dir| dir.listed != listed) {
            self.record(Change::Listed { dir, listed });
        }
    }

    /// Replaces the list of conflicts.
    pub fn set_conflicts(&mut self, conflicts: Vec<Conflict>) {
        if self.catalog.conflicts != conflicts {
            self.record(Change::Conflicts(conflicts));
        }
    }

    /// Keeps a block of a node that has a record, and evicts others to make room.
    pub fn put_block(&mut self, node: NodeId, number: u64, bytes: &[u8]) -> Result<()> {
        self.discard(node, number..number + 1);
        let Some(size) = self.catalog.get(node).map(|record| record.attr.size) else {
            return Ok(());
        };
        if self.index.is_none() || !self.make_room(footprint(bytes.len() as u64 + 1)) {
            return Ok(());
        }
        let owner = (size > SMALL).then_some(node);
        let block = self.packs.add(owner, bytes, self.limit() / 8);
        self.record(Change::Block { node, number, block });
        self.write_out()
    }

    /// The way to a block, if it is cached.
    pub fn block(&mut self, node: NodeId, number: u64) -> Option<BlockReader> {
        if let Some(splice) = self.splices.get(&(node, number)) {
            return Some(BlockReader::spliced(&self.spool, splice));
        }
        let block = *self.catalog.get(node)?.blocks.get(&number)?;
        match self.packs.all.get(&block.pack)?.used <= self.opened_at {
            true => self.record(Change::Used { pack: block.pack }),
            false => drop(self.apply(Change::Used { pack: block.pack })),
        }
        Some(self.packs.reader(block))
    }

    /// Drops blocks of a file.
    pub fn discard(&mut self, node: NodeId, numbers: Range<u64>) {
        let (first, end) = (numbers.start, numbers.end.max(numbers.start));
        self.discard_splices(node, first..end);
        if self.catalog.get(node).is_some_and(|it| it.blocks.range(first..end).next().is_some()) {
            self.record(Change::Discard { node, first, end });
        }
    }

    /// Drops a node's record and blocks.
    pub fn forget(&mut self, node: NodeId) {
        self.discard_splices(node, 0..u64::MAX);
        if self.catalog.get(node).is_some() {
            self.record(Change::Forget { node });
        }
    }

    /// Leaves this much of the limit to offline edits.
    pub fn reserve(&mut self, bytes: u64) {
        self.reserved = bytes;
        self.make_room(0);
        self.drain_unless_spooling();
    }

    /// Whether reserving this much would cost cached contents.
    pub fn would_evict_for(&self, reserved: u64) -> bool {
        !self.packs.all.is_empty() && self.bytes().saturating_add(reserved) > self.limit()
    }

    /// Writes the changes to the index, and keeps the store within its limit. After a failure the
    /// store works on in memory, and takes no more blocks.
    pub fn save(&mut self) -> Result<()> {
        let grown = self.index_len() > 2 * self.compact + INDEX_SLACK.min(self.limit() / 8);
        if self.index.is_some() && (grown || self.index_len() > self.limit() / 2) {
            self.rewrite();
        }
        self.make_room(0);
        let unsaved = std::mem::take(&mut self.unsaved);
        if let Some(len) = self.index.as_mut().filter(|_| !unsaved.is_empty()) {
            *len += unsaved.len() as u64;
            self.spool.push(Job::AppendToIndex(unsaved));
        }
        self.write_out()
    }

    fn drain_unless_spooling(&self) {
        if !self.is_spooling {
            self.spool.drain();
        }
    }

    /// Takes note of the writes that have failed.
    fn write_out(&mut self) -> Result<()> {
        self.drain_unless_spooling();
        let failures = self.spool.take_failures();
        let Some(error) = failures.first else { return Ok(()) };
        self.index = self.index.filter(|_| !failures.index);
        failures.packs.into_iter().for_each(|pack| self.evict(pack));
        self.drain_unless_spooling();
        Err(error)
    }

    /// Drops what has no name or is damaged, and the space of dropped blocks.
    pub fn collect(&mut self) -> Result<()> {
        self.forget_unreachable();
        self.packs.stop_filling();
        let records = self.catalog.records.iter();
        let blocks =
            records.flat_map(|(&node, it)| it.blocks.iter().map(move |b| (node, *b.0, *b.1)));
        let mut blocks: Vec<_> = blocks.collect();
        let sparse = self.packs.all.iter().filter(|(_, pack)| pack.live < pack.len);
        let sparse: FxHashSet<u64> = sparse.map(|(&id, _)| id).collect();
        blocks.sort_by_key(|(.., it)| {
            (self.packs.all.get(&it.pack).map(|pack| pack.used), it.offset)
        });
        for (node, number, block) in blocks {
            let mut bytes = vec![0; block.len.min(self.catalog.settings.block) as usize];
            if !self.packs.reader(block).read(&mut bytes) {
                self.discard(node, number..number + 1);
            } else if sparse.contains(&block.pack) {
                self.put_block(node, number, &bytes)?;
            }
        }
        self.make_room(0);
        self.rewrite();
        self.write_out()
    }

    fn record(&mut self, change: Change) {
        frames::push(&mut self.unsaved, &change);
        for pack in self.apply(change) {
            if !self.packs.is_shared_now(pack) {
                self.packs.remove(pack);
            }
        }
    }

    /// Gives the packs in which nothing is left.
    fn apply(&mut self, change: Change) -> Vec<u64> {
        if let Change::Block { block: Block { pack, .. }, .. } | Change::Used { pack } = change {
            self.packs.uses += 1;
            match (self.packs.all.get_mut(&pack), &change) {
                (Some(pack), Change::Block { node, block, .. }) => {
                    (pack.used, pack.live) = (self.packs.uses, pack.live + u64::from(block.len));
                    pack.users.insert(*node);
                }
                (Some(pack), _) => pack.used = self.packs.uses,
                (None, &Change::Block { node, number: first, .. }) => {
                    return self.apply(Change::Discard {
                        node,
                        first,
                        end: first.saturating_add(1),
                    });
                }
                (None, _) => {}
            }
        }
        let emptied = self.catalog.apply(change).into_iter().filter_map(|block| {
            let pack = self.packs.all.get_mut(&block.pack)?;
            pack.live -= u64::from(block.len);
            (pack.live == 0).then_some(block.pack)
        });
        emptied.collect()
    }

    /// Evicts packs that are mostly dead, then those used longest ago, until `bytes` more fit.
    fn make_room(&mut self, bytes: u64) -> bool {
        while (self.bytes() + bytes).saturating_add(self.reserved) > self.limit() {
            let packs = self.packs.all.iter();
            let victim = packs.min_by_key(|(_, pack)| (pack.live * 4 > pack.len, pack.used));
            let Some((&victim, _)) = victim else { return false };
            self.evict(victim);
        }
        true
    }

    /// The index need not say so: a block whose pack is gone does not count.
    fn evict(&mut self, pack: u64) {
        for node in self.packs.remove(pack).map(|pack| pack.users).unwrap_or_default() {
            if let Some(record) = self.catalog.records.get_mut(&node) {
                record.blocks.retain(|_, block| block.pack != pack);
            }
        }
    }

    /// Writes the index anew, in at most a third of the limit.
    fn rewrite(&mut self) {
        let mut bytes = self.describe();
        while bytes.len() as u64 > self.limit() / 3 && self.shed() {
            bytes = self.describe();
        }
        self.unsaved.clear();
        self.compact = (frames::HEADER + bytes.len()) as u64;
        self.index = self.index.map(|_| self.compact);
        self.spool.push(Job::ReplaceIndex(bytes));
    }

    fn describe(&self) -> Vec<u8> {
        let mut bytes = Vec::new();
        self.catalog.describe(|change| frames::push(&mut bytes, &change));
        let mut packs: Vec<_> = self.packs.all.iter().map(|(&id, pack)| (pack.used, id)).collect();
        packs.sort_unstable();
        packs.into_iter().for_each(|(_, pack)| frames::push(&mut bytes, &Change::Used { pack }));
        bytes
    }

    /// Drops the least useful records: those with no name, then those with no contents, then the
    /// older contents. It tells whether there was anything to drop.
    fn shed(&mut self) -> bool {
        if self.forget_unreachable() {
            return true;
        }
        let records = &self.catalog.records;
        let is_bare =
            |node| records.get(node).is_none_or(|it| it.blocks.is_empty() && it.names.is_empty());
        let names =
            records.iter().flat_map(|(&dir, it)| it.names.iter().map(move |name| (dir, name)));
        let bare = names.filter(|(_, (_, node))| is_bare(node));
        let bare: Vec<_> = bare.map(|(dir, (name, _))| (dir, name.clone())).collect();
        for (dir, name) in &bare {
            self.set_name(*dir, name, None);
            self.set_listed(*dir, false);
        }
        let oldest = self.packs.all.iter().min_by_key(|(_, pack)| pack.used).map(|(&id, _)| id);
        !bare.is_empty() || oldest.map(|pack| self.evict(pack)).is_some()
    }

    fn forget_unreachable(&mut self) -> bool {
        let mut lost: FxHashSet<NodeId> = self.catalog.records.keys().copied().collect();
        self.catalog.walk(|_, node, _| _ = lost.remove(&node));
        lost.iter().for_each(|&node| self.forget(node));
        !lost.is_empty()
    }
}
