//! Divides the memory into buffers.
//!
//! Memory is a row of block-sized *slots* of 64 *granules* each. A whole block takes a slot. A smaller
//! buffer is a run of granules, and starts in the slot whose longest gap fits it most tightly. It may
//! reach into the next slot, or buffers of just over half a block would waste the other half. Slots
//! have no size class, so memory moves between sizes as soon as it is free.

use std::ops::Range;

pub(crate) const GRANULES: usize = 64;
/// Slots that are set aside for small buffers at a time.
const RUN: usize = 8;

/// Where a buffer lies.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Extent {
    pub slot: u32,
    pub start: u8,
    pub granules: u8,
}

impl Extent {
    pub fn is_whole(self) -> bool {
        usize::from(self.granules) == GRANULES
    }

    /// Its granules in its own slot, and in the next.
    pub fn masks(self) -> [u64; 2] {
        let both = u128::from(u64::MAX >> (GRANULES - usize::from(self.granules))) << self.start;
        [both as u64, (both >> GRANULES) as u64]
    }
}

#[derive(Debug)]
pub(crate) struct Space {
    /// The slots that have ever been used or set aside, which are the lowest.
    slots: Vec<Slot>,
    /// Those of them that are set aside for small buffers, and not in use yet.
    run: Range<usize>,
    limit: usize,
    /// No buffer reaches into a slot whose number is a multiple of this.
    group: usize,
    /// Slots that are not full, by the length of the longest gap that starts in them, less one.
    by_gap: [Vec<u32>; GRANULES],
    /// One bit for each list in `by_gap` that is not empty.
    gaps: u64,
}

#[derive(Clone, Copy, Debug, Default)]
struct Slot {
    free: u64,
    longest_gap: u8,
    /// Its position in `by_gap`.
    position: u32,
}

impl Space {
    pub fn new(limit: usize, group: usize) -> Self {
        let by_gap = [const { Vec::new() }; GRANULES];
        Self { slots: Vec::new(), run: 0..0, limit, group, by_gap, gaps: 0 }
    }

    /// Finds room for 1 to [`GRANULES`] granules. Memory that was never used comes last.
    pub fn allocate(&mut self, granules: u8) -> Option<Extent> {
        let long_enough = u64::MAX << (granules - 1);
        if self.gaps & long_enough == 0 {
            let slot = self.unused_slot(usize::from(granules) == GRANULES)?;
            self.set_free(slot as u32, u64::MAX);
        }
        let class = (self.gaps & long_enough).trailing_zeros();
        let slot = *self.by_gap.get(class as usize)?.last()?;
        let (_, start) = self.gaps_in(slot).filter(|&(len, _)| len >= granules).min()?;
        let extent = Extent { slot, start, granules };
        self.flip(extent);
        Some(extent)
    }

    pub fn free(&mut self, extent: Extent) {
        debug_assert_eq!(self.free_in(extent.slot) & extent.masks()[0], 0);
        self.flip(extent);
    }

    /// Small buffers get adjacent slots, though whole blocks are asked for in between.
    fn unused_slot(&mut self, is_whole: bool) -> Option<usize> {
        let first = self.slots.len();
        if is_whole && first < self.limit {
            self.slots.push(Slot::default());
            return Some(first);
        }
        if self.run.is_empty() {
            self.run = first..self.limit.min(first + RUN);
            self.slots.resize(self.run.end, Slot::default());
        }
        self.run.next()
    }

    /// Turns an extent from free to used, or back.
    fn flip(&mut self, extent: Extent) {
        for (slot, mask) in (extent.slot..).zip(extent.masks()).filter(|(_, mask)| *mask != 0) {
            self.set_free(slot, self.free_in(slot) ^ mask);
        }
    }

    /// The length and start of each gap that starts in `slot`. Only an empty slot has one for a block.
    fn gaps_in(&self, slot: u32) -> impl Iterator<Item = (u8, u8)> + use<> {
        let next = self.slots.get(slot as usize + 1);
        let next = next.filter(|_| !(slot as usize + 1).is_multiple_of(self.group));
        let beyond = next.map_or(0, |next| next.free.trailing_ones() as u8);
        gaps(self.free_in(slot)).map(move |(len, start)| match usize::from(start + len) {
            GRANULES if start > 0 => ((len + beyond).min(GRANULES as u8 - 1), start),
            _ => (len, start),
        })
    }

    /// The free granules of a slot that has been used.
    pub fn free_in(&self, slot: u32) -> u64 {
        self.slots[slot as usize].free
    }

    pub fn is_unused(&self, slots: Range<usize>) -> bool {
        (slots.start..slots.end.min(self.slots.len()))
            .all(|slot| self.slots[slot].free == u64::MAX || self.run.contains(&slot))
    }

    fn set_free(&mut self, slot: u32, free: u64) {
        self.slots[slot as usize].free = free;
        self.reclassify(slot);
        // The last gap of the slot before may reach into this one.
        if slot > 0 && self.free_in(slot - 1).leading_ones() > 0 {
            self.reclassify(slot - 1);
        }
    }

    fn reclassify(&mut self, slot: u32) {
        let old = self.slots[slot as usize];
        let longest_gap = self.gaps_in(slot).map(|(len, _)| len).max().unwrap_or(0);
        if longest_gap == old.longest_gap {
            return;
        }
        if let Some(class) = old.longest_gap.checked_sub(1) {
            let list = &mut self.by_gap[usize::from(class)];
            list.swap_remove(old.position as usize);
            if let Some(&moved) = list.get(old.position as usize) {
                self.slots[moved as usize].position = old.position;
            } else if list.is_empty() {
                self.gaps &= !(1 << class);
            }
        }
        let mut new = Slot { longest_gap, position: 0, ..old };
        if let Some(class) = new.longest_gap.checked_sub(1) {
            let list = &mut self.by_gap[usize::from(class)];
            new.position = list.len() as u32;
            list.push(slot);
            self.gaps |= 1 << class;
        }
        self.slots[slot as usize] = new;
    }
}

pub(crate) fn longest_gap(free: u64) -> u8 {
    gaps(free).map(|(len, _)| len).max().unwrap_or(0)
}

/// The length and start of each run of set bits.
fn gaps(mut free: u64) -> impl Iterator<Item = (u8, u8)> {
    std::iter::from_fn(move || {
        let start = free.trailing_zeros();
        let len = free.checked_shr(start)?.trailing_ones();
        free &= u64::MAX.checked_shl(start + len).unwrap_or(0);
        Some((len as u8, start as u8))
    })
}
