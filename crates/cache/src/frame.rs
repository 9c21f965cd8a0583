//! What the pool knows about each buffer, and the linked lists that run through those records.

use std::ops;

use crate::space::Extent;
use crate::{BlockId, Manager};

/// The number of a frame. Zero is never used, so that zeroed memory holds empty neighbours.
pub(crate) type Index = u32;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum State {
    /// Unused, or handed out and on no queue.
    #[default]
    Empty,
    /// CLEAN, read ahead and not yet referenced.
    Prefetched,
    Clean,
    Dirty,
    /// Named as a victim, and on no queue.
    Victim,
}

/// A block's standing with its manager.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Rank {
    pub manager: Manager,
    pub priority: i32,
    /// The priority lasts until the next reference.
    pub temporary: bool,
    /// On its level's cold list; see [`crate::level`].
    pub cold: bool,
}

#[derive(Debug, Default)]
pub(crate) struct Frame {
    pub id: BlockId,
    pub extent: Extent,
    pub state: State,
    pub rank: Rank,
    /// The number of its last reference; while prefetched, the bytes admitted before it.
    pub used: u64,
    neighbours: [Neighbours; 4],
}

#[derive(Clone, Copy, Debug, Default)]
struct Neighbours {
    before: Index,
    after: Index,
}

#[derive(Debug)]
pub(crate) struct Frames(Vec<Frame>);

impl Frames {
    pub fn new() -> Self {
        Self(vec![Frame::default()])
    }

    /// How many frames have been made.
    pub fn count(&self) -> usize {
        self.0.len() - 1
    }

    pub fn grow(&mut self) -> Index {
        self.0.push(Frame::default());
        self.count() as Index
    }
}

impl ops::Index<Index> for Frames {
    type Output = Frame;

    fn index(&self, index: Index) -> &Frame {
        &self.0[index as usize]
    }
}

impl ops::IndexMut<Index> for Frames {
    fn index_mut(&mut self, index: Index) -> &mut Frame {
        &mut self.0[index as usize]
    }
}

/// CLEAN, DIRTY, or the prefetched blocks.
pub(crate) type Queue = List<0>;
/// Clean blocks of one manager and priority.
pub(crate) type LevelList = List<1>;
/// Buffers whose files hash alike.
pub(crate) type FileList = List<2>;
/// Small buffers that start in one slot.
pub(crate) type SlotList = List<3>;

/// Frames, oldest first. A frame is on at most one list of each `KIND`.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct List<const KIND: usize> {
    first: Index,
    last: Index,
    len: u32,
}

fn some(index: Index) -> Option<Index> {
    (index != 0).then_some(index)
}

impl<const KIND: usize> List<KIND> {
    pub fn len(&self) -> usize {
        self.len as usize
    }

    pub fn oldest(&self) -> Option<Index> {
        some(self.first)
    }

    pub fn oldest_first<'a>(
        &self,
        frames: &'a Frames,
    ) -> impl Iterator<Item = Index> + use<'a, KIND> {
        std::iter::successors(some(self.first), |&at| some(frames[at].neighbours[KIND].after))
    }

    pub fn newest_first<'a>(
        &self,
        frames: &'a Frames,
    ) -> impl Iterator<Item = Index> + use<'a, KIND> {
        std::iter::successors(some(self.last), |&at| some(frames[at].neighbours[KIND].before))
    }

    pub fn push_newest(&mut self, frames: &mut Frames, index: Index) {
        self.insert(frames, index, Neighbours { before: self.last, after: 0 });
    }

    pub fn push_oldest(&mut self, frames: &mut Frames, index: Index) {
        self.insert(frames, index, Neighbours { before: 0, after: self.first });
    }

    pub fn remove(&mut self, frames: &mut Frames, index: Index) {
        let Neighbours { before, after } = frames[index].neighbours[KIND];
        self.join(frames, before, after);
        self.len -= 1;
    }

    /// Puts `new`, which is on no such list, in the place of `old`.
    pub fn substitute(&mut self, frames: &mut Frames, old: Index, new: Index) {
        let place = frames[old].neighbours[KIND];
        self.len -= 1;
        self.insert(frames, new, place);
    }

    /// The oldest frame that is `wanted`. Those passed over become the newest, so that the next
    /// search does not pass them again.
    pub fn rotate_to(
        &mut self,
        frames: &mut Frames,
        wanted: impl Fn(Index) -> bool,
    ) -> Option<Index> {
        for _ in 0..self.len {
            let first = self.first;
            if wanted(first) {
                return Some(first);
            }
            self.remove(frames, first);
            self.push_newest(frames, first);
        }
        None
    }

    fn insert(&mut self, frames: &mut Frames, index: Index, place: Neighbours) {
        self.join(frames, place.before, index);
        self.join(frames, index, place.after);
        self.len += 1;
    }

    fn join(&mut self, frames: &mut Frames, before: Index, after: Index) {
        match before {
            0 => self.first = after,
            _ => frames[before].neighbours[KIND].after = after,
        }
        match after {
            0 => self.last = before,
            _ => frames[after].neighbours[KIND].before = before,
        }
    }
}
