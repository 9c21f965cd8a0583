//! Which chunks have data. The others take no space, and read as zeros.

use super::log::{Patch, State};

impl State {
    /// The first byte of data at `offset` or later.
    pub fn next_data(&self, offset: u64) -> Option<u64> {
        let mut chunk = offset / self.unit();
        while !self.has_data(chunk) {
            let patched = self.patches.range(chunk + 1..).next().map(|(&chunk, _)| chunk);
            chunk = [self.index.first_from(chunk + 1), patched].into_iter().flatten().min()?;
        }
        Some(offset.max(chunk.saturating_mul(self.unit()))).filter(|&start| start < self.size)
    }

    /// The first byte of a hole at `offset` or later. The end of the file counts as one.
    pub fn next_hole(&self, offset: u64) -> Option<u64> {
        let chunk = (offset / self.unit()..).find(|&chunk| !self.has_data(chunk))?;
        (offset < self.size).then(|| chunk.saturating_mul(self.unit()).clamp(offset, self.size))
    }

    fn has_data(&self, chunk: u64) -> bool {
        let patches = self.patches.get(&chunk).into_iter().flatten();
        patches.fold(self.index.get(chunk).is_some(), |had_data, patch| match *patch {
            Patch::Write { .. } => true,
            Patch::Zero { from, to } => had_data && (from > 0 || u64::from(to) < self.unit()),
        })
    }
}
