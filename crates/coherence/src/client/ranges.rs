//! The ranges of one file that are delegated.

use dafs_proto::{Held, Mode, Range};
use smallvec::SmallVec;

/// In order, not overlapping, and joined where they touch in one mode.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Ranges(SmallVec<[Held; 1]>);

impl Ranges {
    /// Whether all of `range` is held in `mode` at least.
    #[inline]
    pub fn covers(&self, range: Range, mode: Mode) -> bool {
        let first = self.0.partition_point(|held| held.range.end <= range.start);
        let mut reached = range.start;
        for held in &self.0[first..] {
            if held.range.start > reached || held.mode < mode {
                return false;
            }
            reached = held.range.end;
            if reached >= range.end {
                return true;
            }
        }
        false
    }

    /// How the size is held, if it is.
    #[inline]
    pub fn tail(&self) -> Option<Mode> {
        self.0.last().filter(|held| held.range.is_tail()).map(|held| held.mode)
    }

    /// The file is at least this long.
    pub fn least_size(&self) -> u64 {
        self.0.last().filter(|held| !held.range.is_tail()).map_or(0, |held| held.range.end)
    }

    /// Whether all that is held lies within a file of `size`, or is a tail that starts there.
    pub fn fits(&self, size: u64) -> bool {
        let border =
            |Held { range, .. }: &Held| if range.is_tail() { range.start } else { range.end };
        self.0.last().is_none_or(|last| border(last) <= size)
    }

    /// The ranges, in order.
    pub fn iter(&self) -> impl Iterator<Item = Held> {
        self.0.iter().copied()
    }

    /// What is not held, in order.
    pub fn gaps(&self) -> impl Iterator<Item = Range> {
        let starts = std::iter::once(0).chain(self.iter().map(|held| held.range.end));
        let ends = self.iter().map(|held| held.range.start).chain([Range::TAIL]);
        starts.zip(ends).map(|(start, end)| Range::new(start, end)).filter(|gap| !gap.is_empty())
    }

    /// Adds a grant. What is exclusive stays so.
    pub fn add(&mut self, grant: Held) {
        let stronger: SmallVec<[Held; 2]> = self.iter().filter(|it| it.mode > grant.mode).collect();
        self.set(grant.range, Some(grant.mode));
        stronger.into_iter().for_each(|held| self.set(held.range, Some(held.mode)));
    }

    /// Ends what is held of `range`.
    pub fn remove(&mut self, range: Range) {
        self.set(range, None);
    }

    /// Makes what is held of `range` shared.
    pub fn downgrade(&mut self, range: Range) {
        for held in self.0.clone() {
            let common =
                Range::new(held.range.start.max(range.start), held.range.end.min(range.end));
            self.set(common, Some(Mode::Shared));
        }
    }

    /// Keeps only what is held in just this mode.
    pub fn retain(&mut self, mode: Mode) {
        self.0.retain(|held| held.mode == mode);
    }

    fn set(&mut self, range: Range, mode: Option<Mode>) {
        if range.is_empty() {
            return;
        }
        let old = std::mem::take(&mut self.0);
        let part = |held: &Held, start: u64, end: u64| Held {
            range: Range::new(held.range.start.max(start), held.range.end.min(end)),
            mode: held.mode,
        };
        let before = old.iter().map(|held| part(held, 0, range.start));
        let after = old.iter().map(|held| part(held, range.end, Range::TAIL));
        let all = before.chain(mode.map(|mode| Held { range, mode })).chain(after);
        for held in all.filter(|held| !held.range.is_empty()) {
            match self.0.last_mut() {
                Some(last) if last.range.end == held.range.start && last.mode == held.mode => {
                    last.range.end = held.range.end;
                }
                _ => self.0.push(held),
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn held(start: u64, end: u64, mode: Mode) -> Held {
        Held { range: Range::new(start, end), mode }
    }

    #[test]
    fn a_shared_grant_never_weakens_an_exclusive_one() {
        let mut ranges = Ranges::default();
        ranges.add(held(10, 20, Mode::Exclusive));
        ranges.add(held(0, Range::TAIL, Mode::Shared));
        assert!(ranges.covers(Range::new(10, 20), Mode::Exclusive));
        assert!(!ranges.covers(Range::new(10, 21), Mode::Exclusive));
        assert!(ranges.covers(Range::ALL, Mode::Shared));
    }

    #[test]
    fn a_recall_cuts_a_hole_and_a_downgrade_fills_none() {
        let mut ranges = Ranges::default();
        ranges.add(held(0, Range::TAIL, Mode::Exclusive));
        ranges.remove(Range::new(10, 20));
        ranges.downgrade(Range::new(5, 30));
        let expected = [
            held(0, 5, Mode::Exclusive),
            held(5, 10, Mode::Shared),
            held(20, 30, Mode::Shared),
            held(30, Range::TAIL, Mode::Exclusive),
        ];
        assert_eq!(ranges.iter().collect::<Vec<_>>(), expected);
        assert!(!ranges.covers(Range::new(9, 11), Mode::Shared));
        assert_eq!(ranges.gaps().collect::<Vec<_>>(), [Range::new(10, 20)]);
    }
}
