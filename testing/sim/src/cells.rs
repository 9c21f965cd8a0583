//! File contents that tell which write they came from.

use std::ops::Range;

/// Files are read and written in whole cells. A block holds many.
pub const CELL: usize = 256;
/// The most cells in a file that is written in place.
pub const CELLS: usize = 320;

/// Names a write. A hole, and what lies past the end of a file, is 0.
pub type Value = u32;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum File {
    /// Written in place, appended to, and truncated.
    Data(u8),
    /// Only appended to.
    Log,
    /// Only replaced, by a rename.
    Current,
    /// Only used under locks.
    Ledger,
}

impl File {
    /// A data file that is removed at some time, and lives on for those who have it open.
    pub const DOOMED: Self = Self::Data(3);

    pub fn name(self) -> String {
        format!("{self:?}").to_lowercase().replace(['(', ')'], "")
    }

    fn stamp(self, cell: usize, value: Value) -> [u8; 8] {
        let place = match self {
            _ if value == 0 => 0,
            Self::Data(number) => u64::from(number) << 16 | cell as u64,
            Self::Log | Self::Current | Self::Ledger => 0xffff_ffff,
        };
        (place << 32 | u64::from(value)).to_le_bytes()
    }

    pub fn encode(self, cells: Range<usize>, value: Value) -> Vec<u8> {
        Vec::from_iter(cells.map(|cell| self.stamp(cell, value).repeat(CELL / 8))).concat()
    }

    /// The values in bytes that were read from cell `first` on.
    pub fn decode(self, first: usize, bytes: &[u8]) -> Result<Vec<Value>, String> {
        let decode = |(cell, bytes): (usize, &[u8])| {
            let value = bytes.first_chunk().map_or(0, |&value| Value::from_le_bytes(value));
            let is_whole = bytes.len() == CELL && bytes[8..] == bytes[..CELL - 8];
            // An append does not know its place.
            let is_here =
                [self, Self::Log].iter().any(|it| bytes.starts_with(&it.stamp(cell, value)));
            (is_whole && is_here).then_some(value).ok_or_else(|| {
                format!("cell {cell} of {self:?} holds what nobody wrote there: {bytes:02x?}")
            })
        };
        (first..).zip(bytes.chunks(CELL)).map(decode).collect()
    }
}
