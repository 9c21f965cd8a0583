//! The CLEAN queue, and the choice of a victim by LRU-SP (Cao, Felten and Li, 1994).
//!
//! One LRU order over all blocks decides *whose* block goes, and that manager decides *which*.
//! If it picks another than the oldest, the oldest takes over that one's place in the order, so
//! choosing costs the manager nothing. A placeholder records the exchange: if the block that went
//! is missed first, the manager pays with the block that it kept, and nobody else does.

use crate::frame::{Frames, Index, Queue, Rank, State};
use crate::hits::Hits;
use crate::level::History;
use crate::manager::Managers;
use crate::placeholder::Placeholders;
use crate::{BlockId, Manager, Policy};

#[derive(Debug)]
pub(crate) struct Replacement {
    pub managers: Managers,
    order: Queue,
    /// Apart from the order, because MRU or a low priority would evict them before their use.
    prefetched: Queue,
    placeholders: Placeholders,
    history: History,
    references: u64,
    admitted_bytes: u64,
    cache_bytes: u64,
    pub unused_prefetches: u64,
}

impl Replacement {
    pub fn new(blocks: usize, cache_bytes: usize) -> Self {
        Self {
            managers: Managers::new(blocks),
            order: Queue::default(),
            prefetched: Queue::default(),
            placeholders: Placeholders::default(),
            history: History::new(blocks),
            references: 0,
            admitted_bytes: 0,
            cache_bytes: cache_bytes as u64,
            unused_prefetches: 0,
        }
    }

    /// Adds a block that is new to the cache.
    pub fn admit(&mut self, frames: &mut Frames, index: Index, bytes: usize, prefetched: bool) {
        // It came back without an eviction, so nobody paid for it.
        self.placeholders.remove_for(frames[index].id);
        self.admitted_bytes += bytes as u64;
        if prefetched {
            frames[index].state = State::Prefetched;
            frames[index].used = self.admitted_bytes;
            self.prefetched.push_newest(frames, index);
        } else {
            self.add(frames, index, self.history.recall(frames[index].id));
        }
    }

    /// Adds a block as the newest. Its reference before this one was number `before`.
    pub fn add(&mut self, frames: &mut Frames, index: Index, before: Option<u64>) {
        self.references += 1;
        let frame = &mut frames[index];
        frame.state = State::Clean;
        frame.used = self.references;
        frame.rank.manager = self.managers.resolve(frame.rank.manager);
        if !frame.rank.temporary {
            frame.rank.priority = self.managers.priority(frame.rank.manager, frame.id.file);
        }
        self.managers.level(frame.rank).add_referenced(frames, index, before);
        self.order.push_newest(frames, index);
    }

    /// Takes out a block that is clean or prefetched. The caller sets its next state.
    pub fn remove(&mut self, frames: &mut Frames, index: Index) {
        if frames[index].state == State::Prefetched {
            self.prefetched.remove(frames, index);
        } else {
            self.placeholders.remove_at(index);
            self.order.remove(frames, index);
            self.managers.unlist(frames, index);
        }
    }

    /// Puts `new`, which has the state and rank of `old`, in its place.
    pub fn substitute(&mut self, frames: &mut Frames, old: Index, new: Index) {
        if frames[old].state == State::Prefetched {
            return self.prefetched.substitute(frames, old, new);
        }
        self.order.substitute(frames, old, new);
        self.managers.level(frames[old].rank).substitute(frames, old, new);
        if let Some(gone) = self.placeholders.remove_at(old) {
            self.placeholders.insert(gone, new);
        }
    }

    /// Applies a hit. A block belongs to the manager that last referenced it.
    pub fn reference(&mut self, frames: &mut Frames, index: Index, manager: Manager) {
        let frame = &frames[index];
        let rank = Rank { manager, temporary: false, ..frame.rank };
        let before = match frame.state {
            State::Clean => Some(frame.used),
            State::Prefetched => self.history.recall(frame.id),
            State::Dirty => return frames[index].rank = rank,
            State::Empty | State::Victim => return,
        };
        if self.placeholders.remove_at(index).is_some() {
            self.managers.chose_well(frame.rank.manager);
        }
        self.remove(frames, index);
        frames[index].rank = rank;
        self.add(frames, index, before);
    }

    /// Gives a block another manager or priority, without counting a reference.
    pub fn rerank(&mut self, frames: &mut Frames, index: Index, rank: Rank) {
        if frames[index].state == State::Prefetched && rank.temporary {
            // A hint about this very block outranks the guess that read it ahead.
            self.prefetched.remove(frames, index);
            self.add(frames, index, None);
        }
        if frames[index].state != State::Clean {
            return frames[index].rank = Rank { cold: frames[index].rank.cold, ..rank };
        }
        if frames[index].rank.manager != rank.manager {
            self.placeholders.remove_at(index);
        }
        self.managers.unlist(frames, index);
        frames[index].rank = rank;
        self.managers.level(rank).add_moved(frames, index);
    }

    /// The block that should make room for `wanted`. The caller removes it.
    pub fn choose(&mut self, frames: &mut Frames, hits: &Hits, wanted: BlockId) -> Option<Index> {
        let idle = |index| !hits.is_shared(index);
        let candidate = self.kept_by_mistake(frames, wanted).filter(|&kept| idle(kept));
        if candidate.is_none()
            && let Some(abandoned) = self.abandoned(frames, hits)
        {
            return Some(abandoned);
        }
        let Some(candidate) = candidate.or_else(|| self.order.rotate_to(frames, idle)) else {
            // The newest is the furthest from being read.
            return self.prefetched.newest_first(frames).find(|&index| idle(index));
        };
        let manager = frames[candidate].rank.manager;
        let reading_ahead = self.prefetched.len() > 0;
        let chosen =
            self.managers.choose(manager, frames, hits, reading_ahead).unwrap_or(candidate);
        if chosen != candidate && self.managers.are_several() {
            self.order.remove(frames, candidate);
            self.order.substitute(frames, chosen, candidate);
            self.order.push_oldest(frames, chosen);
            let gone = self.placeholders.remove_at(chosen).unwrap_or(frames[chosen].id);
            self.placeholders.insert(gone, candidate);
        }
        Some(chosen)
    }

    /// Takes out a victim.
    pub fn evict(&mut self, frames: &mut Frames, index: Index) {
        let frame = &frames[index];
        if frame.state == State::Prefetched {
            self.unused_prefetches += 1;
        } else if self.managers.policy(frame.rank.manager, frame.rank.priority) == Policy::Auto {
            self.history.remember(frame.id, frame.used);
        }
        self.remove(frames, index);
        frames[index].state = State::Victim;
    }

    fn kept_by_mistake(&mut self, frames: &Frames, wanted: BlockId) -> Option<Index> {
        let kept = self.placeholders.remove_for(wanted)?;
        self.managers.chose_badly(frames[kept].rank.manager);
        Some(kept)
    }

    /// A prefetched block that a whole cache of others has followed. Its reader has gone
    /// elsewhere, and if such blocks stayed protected they would fill the cache in the end.
    fn abandoned(&self, frames: &Frames, hits: &Hits) -> Option<Index> {
        let stale = |&index: &Index| self.admitted_bytes - frames[index].used >= self.cache_bytes;
        self.prefetched.oldest_first(frames).take_while(stale).find(|&index| !hits.is_shared(index))
    }
}
