//! The blocks of one manager and priority, and the policies that choose among them.
//!
//! LRU and MRU keep one list. AUTO is modelled on LIRS (Jiang and Zhang, 2002) and keeps two. Most
//! blocks are *hot*; new ones pass through a short *cold* list, which supplies the victims. A block
//! turns hot when it comes back sooner than the oldest hot block has. A scan never does, and
//! neither does the part of a loop that does not fit, so neither disturbs what is cached.

use std::hash::BuildHasher;

use rustc_hash::FxBuildHasher;

use crate::frame::{Frames, Index, LevelList};
use crate::hits::Hits;
use crate::{BlockId, Policy};

/// A block that is referenced again within this many references is still being read, in pieces.
const SAME_USE: u64 = 8;
/// When the cold list runs out, one hot block in this many joins it.
const COLD_STEP: usize = 64;
/// The hot list grows when the cold one is longer than this fraction of it.
const COLD_MOST: usize = 2;
/// Evicted blocks remembered for each block that the cache can hold.
const HISTORY_PER_BLOCK: usize = 4;

#[derive(Debug, Default)]
pub(crate) struct Level {
    policy: Policy,
    hot: LevelList,
    cold: LevelList,
    /// How many blocks may be hot; no limit until the level first has to give one up.
    hot_limit: Option<usize>,
}

impl Level {
    pub fn policy(&self) -> Policy {
        self.policy
    }

    pub fn set_policy(&mut self, frames: &mut Frames, policy: Policy) {
        if policy == self.policy {
            return;
        }
        let mut all: Vec<_> = self.hot.oldest_first(frames).collect();
        all.extend(self.cold.oldest_first(frames));
        all.sort_by_key(|&index| frames[index].used);
        *self = Self { policy, ..Self::default() };
        for index in all {
            self.push(frames, index, false);
        }
    }

    pub fn is_empty(&self) -> bool {
        self.hot.len() + self.cold.len() == 0
    }

    /// Adds a block that was just referenced. Its reference before that was number `before`.
    pub fn add_referenced(&mut self, frames: &mut Frames, index: Index, before: Option<u64>) {
        let Some(mut limit) = self.hot_limit else {
            return self.push(frames, index, false);
        };
        if self.cold.len() > limit / COLD_MOST {
            limit += 1;
            self.hot_limit = Some(limit);
        }
        let frame = &frames[index];
        let horizon = self.hot.oldest().map_or(0, |oldest| frames[oldest].used);
        let reused = before.is_some_and(|used| used > horizon && frame.used - used > SAME_USE);
        let hot = !frame.rank.cold || reused || self.hot.len() < limit;
        self.push(frames, index, !hot);
        self.cool(frames, limit);
    }

    /// Adds a block that a hint moved here, at the end that is replaced last.
    pub fn add_moved(&mut self, frames: &mut Frames, index: Index) {
        if self.policy == Policy::Mru {
            frames[index].rank.cold = false;
            self.hot.push_oldest(frames, index);
        } else {
            self.push(frames, index, false);
        }
    }

    pub fn remove(&mut self, frames: &mut Frames, index: Index) {
        self.list(frames[index].rank.cold).remove(frames, index);
    }

    pub fn substitute(&mut self, frames: &mut Frames, old: Index, new: Index) {
        self.list(frames[old].rank.cold).substitute(frames, old, new);
    }

    /// The block to give up. While `reading_ahead`, the newest is probably only partly read.
    pub fn choose(
        &mut self,
        frames: &mut Frames,
        hits: &Hits,
        reading_ahead: bool,
    ) -> Option<Index> {
        let idle = |index| !hits.is_shared(index);
        match self.policy {
            Policy::Lru => self.hot.rotate_to(frames, idle),
            Policy::Mru => {
                let mut newest = self.hot.newest_first(frames).filter(|&index| idle(index));
                newest.by_ref().take(1 + usize::from(reading_ahead)).last()
            }
            Policy::Auto => {
                if self.cold.len() <= usize::from(reading_ahead) && self.hot.len() > 0 {
                    let limit = self.hot.len() - self.hot.len().div_ceil(COLD_STEP);
                    self.hot_limit = Some(limit);
                    self.cool(frames, limit);
                }
                self.cold.rotate_to(frames, idle).or_else(|| self.hot.rotate_to(frames, idle))
            }
        }
    }

    fn cool(&mut self, frames: &mut Frames, limit: usize) {
        while self.hot.len() > limit
            && let Some(oldest) = self.hot.oldest()
        {
            self.hot.remove(frames, oldest);
            self.push(frames, oldest, true);
        }
    }

    fn push(&mut self, frames: &mut Frames, index: Index, cold: bool) {
        frames[index].rank.cold = cold;
        self.list(cold).push_newest(frames, index);
    }

    fn list(&mut self, cold: bool) -> &mut LevelList {
        if cold { &mut self.cold } else { &mut self.hot }
    }
}

/// When evicted blocks were last referenced. A newer entry overwrites one that hashes alike, and
/// a wrong answer costs at most one miss, so nothing is ever removed.
#[derive(Debug)]
pub(crate) struct History {
    /// The hash of a block, and its last reference. Empty until AUTO first evicts.
    entries: Vec<(u64, u64)>,
    len: usize,
}

impl History {
    pub fn new(blocks: usize) -> Self {
        Self { entries: Vec::new(), len: (blocks * HISTORY_PER_BLOCK).next_power_of_two() }
    }

    pub fn remember(&mut self, id: BlockId, used: u64) {
        self.entries.resize(self.len, (0, 0));
        let hash = FxBuildHasher.hash_one(id);
        self.entries[hash as usize & (self.len - 1)] = (hash, used);
    }

    pub fn recall(&self, id: BlockId) -> Option<u64> {
        let hash = FxBuildHasher.hash_one(id);
        let &(found, used) = self.entries.get(hash as usize & (self.len - 1))?;
        (found == hash).then_some(used)
    }
}
