//! Byte ranges of a file.

use borsh::{BorshDeserialize, BorshSerialize};

/// The bytes from `start` up to, but not including, `end`.
///
/// A range that ends at [`Range::TAIL`] also stands for the file's size: whoever holds one knows
/// the size, and only an exclusive holder may change it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, BorshSerialize, BorshDeserialize)]
pub struct Range {
    /// The first byte.
    pub start: u64,
    /// One past the last byte.
    pub end: u64,
}

impl Range {
    /// The end of a range that has none.
    pub const TAIL: u64 = u64::MAX;
    /// The whole file; of a directory, all its names.
    pub const ALL: Self = Self::from(0);

    /// From `start` up to `end`.
    pub const fn new(start: u64, end: u64) -> Self {
        Self { start, end }
    }

    /// Everything from `start` on, and the size.
    pub const fn from(start: u64) -> Self {
        Self { start, end: Self::TAIL }
    }

    /// `len` bytes at `start`.
    pub const fn at(start: u64, len: u64) -> Self {
        Self { start, end: start.saturating_add(len) }
    }

    /// Whether it holds no byte.
    pub const fn is_empty(self) -> bool {
        self.start >= self.end
    }

    /// Whether it has no end.
    pub const fn is_tail(self) -> bool {
        self.end == Self::TAIL
    }

    /// Whether the two have a byte in common.
    pub fn overlaps(self, other: Self) -> bool {
        self.start.max(other.start) < self.end.min(other.end)
    }

    /// Whether every byte of `other` is in it.
    pub const fn contains(self, other: Self) -> bool {
        self.start <= other.start && other.end <= self.end
    }

    /// The smallest range of whole `block`s that contains it.
    pub fn widened_to(self, block: u64) -> Self {
        let end = self.end.checked_next_multiple_of(block).unwrap_or(Self::TAIL);
        Self { start: self.start - self.start % block, end }
    }
}
