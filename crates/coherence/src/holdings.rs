//! Who holds which bytes of one object.

use dafs_proto::{Mode, Range};
use smallvec::SmallVec;

use crate::need::{Holder, keep_clear};

type Piece = (Holder, Range);
type Pieces = SmallVec<[Piece; 1]>;

/// The delegations of one object. A holder may have a byte in both lists.
///
/// They are apart so that a shared claim never looks at the shared holders, however many they are.
#[derive(Clone, Debug, Default, Hash)]
pub(crate) struct Holdings {
    /// Sorted by holder and start. One holder's pieces neither overlap nor touch.
    shared: Pieces,
    /// Sorted by start. No pieces overlap, and one holder's do not touch.
    exclusive: Pieces,
}

impl Holdings {
    pub fn is_empty(&self) -> bool {
        self.shared.is_empty() && self.exclusive.is_empty()
    }

    pub fn iter(&self) -> impl Iterator<Item = (Holder, Range, Mode)> {
        let shared = self.shared.iter().map(|&(holder, range)| (holder, range, Mode::Shared));
        shared.chain(self.exclusive.iter().map(|&(holder, range)| (holder, range, Mode::Exclusive)))
    }

    pub fn writers(&self) -> impl Iterator<Item = Holder> {
        self.exclusive.iter().map(|piece| piece.0)
    }

    pub fn has(&self, holder: Holder) -> bool {
        !self.shared_span(holder, Range::ALL).is_empty() || self.writers().any(|it| it == holder)
    }

    /// Whether the holder has all of `range`, in `mode` or a stronger one.
    pub fn covers(&self, holder: Holder, range: Range, mode: Mode) -> bool {
        let mut at = range.start;
        while at < range.end {
            let byte = Range::at(at, 1);
            let mut piece = self.exclusive[self.exclusive_span(byte)].first();
            if piece.is_none() && mode == Mode::Shared {
                piece = self.shared[self.shared_span(holder, byte)].first();
            }
            match piece {
                Some(&(owner, held)) if owner == holder => at = held.end,
                _ => return false,
            }
        }
        true
    }

    /// The pieces of others that stand in the way of `claimant`.
    pub fn conflicts(
        &self,
        claimant: Holder,
        range: Range,
        mode: Mode,
    ) -> impl Iterator<Item = (Holder, Range, Mode)> {
        let exclusive = self.exclusive[self.exclusive_span(range)].iter();
        let shared = self.shared_rivals(claimant, mode);
        (exclusive.map(|&(holder, held)| (holder, held, Mode::Exclusive)))
            .chain(shared.map(|&(holder, held)| (holder, held, Mode::Shared)))
            .filter(move |&(holder, held, _)| holder != claimant && held.overlaps(range))
    }

    /// The widest range around `core` in which nothing stands in the way of `claimant`.
    pub fn free_around(&self, claimant: Holder, core: Range, mode: Mode) -> Range {
        let (below, above) = self.exclusive.split_at(self.exclusive_span(core).start);
        let is_other = |piece: &&Piece| piece.0 != claimant;
        let nearest = below.iter().rfind(is_other).into_iter().chain(above.iter().find(is_other));
        let mut free = Range::ALL;
        for &(_, held) in nearest.chain(self.shared_rivals(claimant, mode)) {
            keep_clear(&mut free, core, held);
        }
        free
    }

    /// Adds a range that does not conflict.
    pub fn add(&mut self, holder: Holder, range: Range, mode: Mode) {
        if range.is_empty() {
            return;
        }
        let touching = Range::new(range.start.saturating_sub(1), range.end.saturating_add(1));
        let (mut span, pieces) = match mode {
            Mode::Shared => (self.shared_span(holder, touching), &mut self.shared),
            Mode::Exclusive => (self.exclusive_span(touching), &mut self.exclusive),
        };
        if !span.is_empty()
            && pieces[span.start].0 != holder
            && pieces[span.start].1.start < range.start
        {
            span.start += 1;
        }
        if !span.is_empty() && pieces[span.end - 1].0 != holder {
            span.end -= 1;
        }
        let at = span.start;
        let merged = pieces.drain(span).fold(range, |merged, (owner, held)| {
            debug_assert_eq!(owner, holder, "an exclusive grant overlaps another's");
            Range::new(merged.start.min(held.start), merged.end.max(held.end))
        });
        pieces.insert(at, (holder, merged));
    }

    /// Takes `range` from the holder, or with `downgrade` only its right to write there.
    pub fn remove(&mut self, holder: Holder, range: Range, downgrade: bool) {
        let span = self.exclusive_span(range);
        for taken in cut_out(&mut self.exclusive, span, holder, range) {
            if downgrade {
                self.add(holder, taken, Mode::Shared);
            }
        }
        if !downgrade {
            let span = self.shared_span(holder, range);
            cut_out(&mut self.shared, span, holder, range);
        }
    }

    fn shared_rivals(&self, claimant: Holder, mode: Mode) -> impl Iterator<Item = &Piece> {
        let all = if mode == Mode::Exclusive { &self.shared[..] } else { &[] };
        let own = all.partition_point(|piece| piece.0 < claimant);
        let after = all.partition_point(|piece| piece.0 <= claimant);
        all[..own].iter().chain(&all[after..])
    }

    fn shared_span(&self, holder: Holder, range: Range) -> std::ops::Range<usize> {
        let first = self.shared.partition_point(|it| (it.0, it.1.end) <= (holder, range.start));
        let after = self.shared.partition_point(|it| (it.0, it.1.start) < (holder, range.end));
        first..after.max(first)
    }

    fn exclusive_span(&self, range: Range) -> std::ops::Range<usize> {
        let first = self.exclusive.partition_point(|it| it.1.end <= range.start);
        let after = self.exclusive.partition_point(|it| it.1.start < range.end);
        first..after.max(first)
    }
}

/// Cuts `range` out of the holder's pieces in `span`, and gives what they lost.
fn cut_out(
    pieces: &mut Pieces,
    span: std::ops::Range<usize>,
    holder: Holder,
    range: Range,
) -> SmallVec<[Range; 2]> {
    let at = span.start;
    let mut kept = SmallVec::<[Piece; 2]>::new();
    let mut taken = SmallVec::new();
    for (owner, held) in pieces.drain(span) {
        if owner != holder {
            kept.push((owner, held));
            continue;
        }
        taken.push(Range::new(held.start.max(range.start), held.end.min(range.end)));
        let sides = [Range::new(held.start, range.start), Range::new(range.end, held.end)];
        kept.extend(sides.into_iter().filter(|side| !side.is_empty()).map(|side| (owner, side)));
    }
    pieces.insert_from_slice(at, &kept);
    taken
}
