//! The peer chooses the pieces of a transfer, so they may overlap. Slices of them must not.

use smallvec::SmallVec;

/// Whether any two of the pieces, each a start and a length, share a byte.
pub(crate) fn any(pieces: impl Iterator<Item = (*mut u8, usize)>) -> bool {
    let spans = pieces.filter(|&(_, len)| len > 0).map(|(start, len)| (start.addr(), len));
    let mut spans: SmallVec<[_; 16]> = spans.collect();
    spans.sort_unstable();
    spans.windows(2).any(|pair| pair[1].0 - pair[0].0 < pair[0].1)
}
