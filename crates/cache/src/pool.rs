//! Everything behind the cache's lock: frames, their memory, and their moves between the queues.

use std::ops::Range;

use crate::frame::{FileList, Frame, Frames, Index, Queue, Rank, SlotList, State};
use crate::hits::{Hit, Hits};
use crate::replacement::Replacement;
use crate::space::{self, GRANULES, Space};
use crate::{BlockId, Config, Manager};

/// A frame costs about 100 bytes. One for this much memory keeps that near 5% of the cache.
const BYTES_PER_FRAME: usize = 2048;
/// A small cache may have this many all the same.
const FRAMES_AT_LEAST: usize = 32 * 1024;
const MAX_FILE_LISTS: usize = 1 << 18;
/// After this many victims in a row have left no gap that is long enough, the neighbours of the
/// next one go too. Otherwise a block could cost most of a cache of scattered small buffers.
const PATIENCE: u32 = 4;
/// No buffer crosses a multiple of this many bytes, so memory can be registered in such pieces.
const UNCROSSED: usize = 1 << 20;
/// Room for this many hits is kept between uses.
const HITS_KEPT: usize = 4096;

#[derive(Debug)]
pub(crate) struct Pool {
    pub frames: Frames,
    pub clean: Replacement,
    pub frame_limit: usize,
    pub used_bytes: usize,
    pub dirty_bytes: usize,
    pub evictions: u64,
    dirty: Queue,
    unused: Vec<Index>,
    space: Space,
    granule: usize,
    /// Every frame in use, by a hash of its file, so that a hint finds the file's blocks.
    by_file: Vec<FileList>,
    by_slot: Vec<SlotList>,
    /// Victims since a buffer was last handed out.
    fruitless: u32,
    /// The slot that is being emptied for a larger buffer.
    clearing: Option<u32>,
    hits: Vec<Hit>,
}

impl Pool {
    pub fn new(Config { size, block, .. }: Config) -> Self {
        let blocks = size / block;
        Self {
            frames: Frames::new(),
            clean: Replacement::new(blocks, size),
            frame_limit: (size / BYTES_PER_FRAME).max(FRAMES_AT_LEAST).min(blocks * GRANULES),
            used_bytes: 0,
            dirty_bytes: 0,
            evictions: 0,
            dirty: Queue::default(),
            unused: Vec::new(),
            space: Space::new(blocks, UNCROSSED / block),
            granule: block / GRANULES,
            by_file: vec![
                FileList::default();
                (2 * blocks).next_power_of_two().min(MAX_FILE_LISTS)
            ],
            by_slot: Vec::new(),
            fruitless: 0,
            clearing: None,
            hits: Vec::new(),
        }
    }

    pub fn granules_for(&self, len: usize) -> u8 {
        ((len.max(1) - 1) >> self.granule.trailing_zeros()) as u8 + 1
    }

    /// Where a frame's buffer lies in the memory.
    pub fn bytes(&self, index: Index) -> Range<usize> {
        let extent = self.frames[index].extent;
        let start = (extent.slot as usize * GRANULES + usize::from(extent.start)) * self.granule;
        start..start + usize::from(extent.granules) * self.granule
    }

    pub fn allocate(&mut self, id: BlockId, granules: u8, manager: Manager) -> Option<Index> {
        if self.unused.is_empty() && self.frames.count() == self.frame_limit {
            return None;
        }
        let extent = self.space.allocate(granules)?;
        let index = self.unused.pop().unwrap_or_else(|| self.frames.grow());
        let frame = &mut self.frames[index];
        (frame.id, frame.extent) = (id, extent);
        frame.rank = Rank { manager, cold: true, ..Rank::default() };
        let list = self.file_list(id.file);
        self.by_file[list].push_newest(&mut self.frames, index);
        if !extent.is_whole() {
            let slot = extent.slot as usize;
            self.by_slot.resize(self.by_slot.len().max(slot + 1), SlotList::default());
            self.by_slot[slot].push_newest(&mut self.frames, index);
        }
        self.used_bytes += self.bytes(index).len();
        (self.fruitless, self.clearing) = (0, None);
        Some(index)
    }

    /// Takes back a frame that has no handle left.
    pub fn free(&mut self, index: Index) {
        self.dequeue(index);
        let (extent, list) =
            (self.frames[index].extent, self.file_list(self.frames[index].id.file));
        self.by_file[list].remove(&mut self.frames, index);
        if !extent.is_whole() {
            self.by_slot[extent.slot as usize].remove(&mut self.frames, index);
        }
        self.used_bytes -= self.bytes(index).len();
        self.space.free(extent);
        self.unused.push(index);
    }

    /// Names a victim to make room for `granules` of block `wanted`.
    pub fn evict(&mut self, hits: &Hits, wanted: BlockId, granules: u8) -> Option<Index> {
        let neighbour = self.clearing.and_then(|slot| self.evictable_in(slot, hits).next());
        let neighbour = neighbour.map(|(index, _)| index);
        let victim = neighbour.or_else(|| self.clean.choose(&mut self.frames, hits, wanted))?;
        let extent = self.frames[victim].extent;
        if neighbour.is_none() && self.fruitless >= PATIENCE && !extent.is_whole() {
            let masks = self.evictable_in(extent.slot, hits).map(|(_, mask)| mask);
            let free = masks.fold(self.space.free_in(extent.slot), |free, mask| free | mask);
            self.clearing = (space::longest_gap(free) >= granules).then_some(extent.slot);
        }
        self.fruitless = self.fruitless.saturating_add(1);
        self.evictions += 1;
        self.clean.evict(&mut self.frames, victim);
        Some(victim)
    }

    /// Brings the order up to date. Whatever reads or extends the order does this first.
    pub fn apply(&mut self, hits: &Hits) {
        if hits.any() {
            hits.drain(&mut self.hits);
            for hit in self.hits.drain(..) {
                self.clean.reference(&mut self.frames, hit.index, hit.manager());
            }
            self.hits.shrink_to(HITS_KEPT);
        }
    }

    pub fn admit(&mut self, index: Index, prefetched: bool) {
        if self.frames[index].state == State::Empty {
            let bytes = self.bytes(index).len();
            self.clean.admit(&mut self.frames, index, bytes, prefetched);
        }
    }

    pub fn replace(&mut self, old: Index, new: Index) {
        if old == new {
            return;
        }
        self.dequeue(new);
        let (state, rank, used) =
            (self.frames[old].state, self.frames[old].rank, self.frames[old].used);
        let frame = &mut self.frames[new];
        (frame.state, frame.rank, frame.used) = (state, rank, used);
        match state {
            State::Clean | State::Prefetched => self.clean.substitute(&mut self.frames, old, new),
            State::Dirty => {
                self.dirty.substitute(&mut self.frames, old, new);
                self.dirty_bytes = self.dirty_bytes + self.bytes(new).len() - self.bytes(old).len();
            }
            // There is no place to inherit, and on no queue it could never be evicted.
            State::Victim | State::Empty => self.clean.add(&mut self.frames, new, None),
        }
        self.frames[old].state = State::Empty;
    }

    /// Takes a frame off whichever queue it is on.
    pub fn dequeue(&mut self, index: Index) {
        match self.frames[index].state {
            State::Clean | State::Prefetched => self.clean.remove(&mut self.frames, index),
            State::Dirty => {
                self.dirty.remove(&mut self.frames, index);
                self.dirty_bytes -= self.bytes(index).len();
            }
            State::Empty | State::Victim => {}
        }
        self.frames[index].state = State::Empty;
    }

    pub fn mark_dirty(&mut self, index: Index) {
        if self.frames[index].state != State::Dirty {
            self.dequeue(index);
            self.frames[index].state = State::Dirty;
            self.frames[index].rank.temporary = false;
            self.dirty.push_newest(&mut self.frames, index);
            self.dirty_bytes += self.bytes(index).len();
        }
    }

    /// Moves a frame to CLEAN if its state is `from`.
    pub fn make_clean(&mut self, index: Index, from: State) {
        if self.frames[index].state == from {
            self.dequeue(index);
            self.clean.add(&mut self.frames, index, None);
        }
    }

    pub fn oldest_dirty(&self, most: usize) -> Vec<BlockId> {
        self.dirty.oldest_first(&self.frames).take(most).map(|at| self.frames[at].id).collect()
    }

    /// Sets a file's priority, and moves its blocks unless a third manager has them.
    pub fn set_priority(&mut self, manager: Manager, file: u64, priority: i32) {
        self.clean.managers.set_priority(manager, file, priority);
        let listed = self.by_file[self.file_list(file)].oldest_first(&self.frames);
        let moving = listed.filter(|&index| {
            let (id, rank) = (self.frames[index].id, self.frames[index].rank);
            let claimed = rank.manager == Manager::default() && manager != rank.manager;
            let changed = rank.manager == manager && rank.priority != priority;
            id.file == file && !rank.temporary && (claimed || changed)
        });
        self.move_all(moving.collect(), Rank { manager, priority, ..Rank::default() });
    }

    /// Leaves a manager's blocks to the default manager.
    pub fn drop_manager(&mut self, manager: Manager) {
        let all = 1..=self.frames.count() as Index;
        let mut own: Vec<_> = all.filter(|&at| self.frames[at].rank.manager == manager).collect();
        own.sort_by_key(|&index| self.frames[index].used);
        for index in own {
            let priority =
                self.clean.managers.priority(Manager::default(), self.frames[index].id.file);
            self.clean.rerank(&mut self.frames, index, Rank { priority, ..Rank::default() });
        }
        self.clean.managers.remove(manager);
    }

    pub fn is_unused(&self, bytes: &Range<usize>) -> bool {
        let block = self.granule * GRANULES;
        self.space.is_unused(bytes.start / block..bytes.end.div_ceil(block))
    }

    /// Moves blocks to one level, where they keep their order of use.
    fn move_all(&mut self, mut moving: Vec<Index>, to: Rank) {
        moving.sort_by_key(|&index| self.frames[index].used);
        if self.clean.managers.policy(to.manager, to.priority) == crate::Policy::Mru {
            moving.reverse();
        }
        for index in moving {
            self.clean.rerank(&mut self.frames, index, to);
        }
    }

    /// The small buffers that could leave `slot`, each with its granules there.
    fn evictable_in(&self, slot: u32, hits: &Hits) -> impl Iterator<Item = (Index, u64)> {
        let lists = &self.by_slot[slot.saturating_sub(1) as usize..=slot as usize];
        let listed = lists.iter().flat_map(|list| list.oldest_first(&self.frames));
        listed.filter_map(move |index| {
            let Frame { extent, state, .. } = self.frames[index];
            let mask = extent.masks()[(slot - extent.slot) as usize];
            (mask != 0 && state == State::Clean && !hits.is_shared(index)).then_some((index, mask))
        })
    }

    fn file_list(&self, file: u64) -> usize {
        (file.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 40) as usize & (self.by_file.len() - 1)
    }
}
