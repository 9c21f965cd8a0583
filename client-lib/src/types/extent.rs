//! The two kinds of stretch in a sparse file.

/// What [`File::find_extent`](crate::File::find_extent) looks for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Extent {
    /// As `SEEK_DATA`.
    Data,
    /// As `SEEK_HOLE`. The end of the file counts as one.
    Hole,
}

impl Extent {
    /// What the `whence` of `lseek` looks for, if it is one of the two.
    pub fn from_whence(whence: i32) -> Option<Self> {
        match whence {
            libc::SEEK_DATA => Some(Self::Data),
            libc::SEEK_HOLE => Some(Self::Hole),
            _ => None,
        }
    }

    /// Where it is found from `offset` on, in a file of `size` bytes that has no hole.
    pub fn in_full_file(self, offset: u64, size: u64) -> Option<u64> {
        (offset < size).then_some(if self == Self::Data { offset } else { size })
    }
}
