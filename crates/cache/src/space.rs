//! Divides the memory into buffers.
//!
//! Memory is a row of block-sized *slots* of 64 *granules* each. A buffer is a run of granules in
//! one slot, and goes to the slot whose longest gap fits it most tightly. Slots have no size class,
//! so memory moves between sizes as soon as it is free.

use std::ops::Range;

pub(crate) const GRANULES: usize = 64;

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

    pub fn mask(self) -> u64 {
        (u64::MAX >> (GRANULES - usize::from(self.granules))) << self.start
    }
}

#[derive(Debug)]
pub(crate) struct Space {
    /// The slots that have ever been used, which are the lowest.
    slots: Vec<Slot>,
    limit: usize,
    /// Slots that are not full, by the length of their longest gap less one.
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
    pub fn new(slots: usize) -> Self {
        Self { slots: Vec::new(), limit: slots, by_gap: [const { Vec::new() }; GRANULES], gaps: 0 }
    }

    /// Finds room for 1 to [`GRANULES`] granules. Memory that was never used comes last.
    pub fn allocate(&mut self, granules: u8) -> Option<Extent> {
        let fitting = self.gaps & (u64::MAX << (granules - 1));
        let (slot, free) = if fitting != 0 {
            let slot = *self.by_gap[fitting.trailing_zeros() as usize].last()?;
            (slot, self.slots[slot as usize].free)
        } else if self.slots.len() < self.limit {
            self.slots.push(Slot::default());
            (self.slots.len() as u32 - 1, u64::MAX)
        } else {
            return None;
        };
        let (_, start) = gaps(free).filter(|&(len, _)| len >= granules).min()?;
        let extent = Extent { slot, start, granules };
        self.set_free(slot, free & !extent.mask());
        Some(extent)
    }

    pub fn free(&mut self, extent: Extent) {
        let free = self.free_in(extent.slot);
        debug_assert_eq!(free & extent.mask(), 0);
        self.set_free(extent.slot, free | extent.mask());
    }

    /// The free granules of a slot that has been used.
    pub fn free_in(&self, slot: u32) -> u64 {
        self.slots[slot as usize].free
    }

    pub fn is_unused(&self, slots: Range<usize>) -> bool {
        self.slots.iter().take(slots.end).skip(slots.start).all(|slot| slot.free == u64::MAX)
    }

    fn set_free(&mut self, slot: u32, free: u64) {
        let old = self.slots[slot as usize];
        if let Some(class) = old.longest_gap.checked_sub(1) {
            let list = &mut self.by_gap[usize::from(class)];
            list.swap_remove(old.position as usize);
            if let Some(&moved) = list.get(old.position as usize) {
                self.slots[moved as usize].position = old.position;
            } else if list.is_empty() {
                self.gaps &= !(1 << class);
            }
        }
        let mut new = Slot { free, longest_gap: longest_gap(free), position: 0 };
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
