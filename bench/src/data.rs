//! The contents of the benchmark's files: each word follows from its offset, so any read can be
//! checked.

use std::ops::{Deref, DerefMut};

use anyhow::{Result, ensure};
use dafs_os::memory::{Memory, Sharing};

pub const KIB: usize = 1 << 10;
pub const MIB: usize = 1 << 20;
const PAGE: usize = 4 * KIB;

#[inline]
fn word(offset: u64) -> [u8; 8] {
    (offset + 1).wrapping_mul(0x9e37_79b9_7f4a_7c15).to_le_bytes()
}

/// Fills `bytes` with what a file holds at `offset`, a multiple of 8.
pub fn fill(bytes: &mut [u8], offset: u64) {
    for (chunk, at) in bytes.chunks_mut(8).zip((offset..).step_by(8)) {
        chunk.copy_from_slice(&word(at)[..chunk.len()]);
    }
}

/// Checks what was read at `offset`: every word if `thorough`, else one in each page.
#[inline]
pub fn check(bytes: &[u8], offset: u64, thorough: bool) -> Result<()> {
    let (words, _) = bytes.as_chunks::<8>();
    let mut index = 0;
    while let Some(found) = words.get(index) {
        let at = offset + 8 * index as u64;
        ensure!(*found == word(at), "a read gave wrong bytes at offset {at}");
        index += if thorough { 1 } else { PAGE / 8 };
    }
    Ok(())
}

/// Page-aligned bytes, as `O_DIRECT` needs. They get huge pages as a client's cache does, so that
/// `memcpy` is at no disadvantage.
pub struct Buffer(Memory);

/// A buffer starts this far into its memory. Copying between two that are both aligned to huge pages
/// makes QEMU miss its address cache on every byte, which takes ten times as long.
const SKEW: usize = 5 * PAGE;

impl Buffer {
    /// The first `len` bytes of a file.
    pub fn new(len: usize) -> Self {
        let mut buffer =
            Self(Memory::new(SKEW + len, Sharing::Private).expect("memory for a buffer"));
        fill(&mut buffer, 0);
        buffer
    }
}

impl Deref for Buffer {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        // SAFETY: the buffer owns the memory.
        &(unsafe { std::slice::from_raw_parts(self.0.start().as_ptr(), self.0.size()) })[SKEW..]
    }
}

impl DerefMut for Buffer {
    fn deref_mut(&mut self) -> &mut [u8] {
        // SAFETY: the buffer owns the memory.
        &mut (unsafe { std::slice::from_raw_parts_mut(self.0.start().as_ptr(), self.0.size()) })
            [SKEW..]
    }
}

/// The offsets of a file's blocks in one random order, over and over: no block comes again before
/// all the others have.
pub fn shuffled(file: usize, block: usize) -> impl FnMut() -> u64 {
    let mut offsets: Vec<u64> = (0..file as u64).step_by(block).collect();
    fastrand::Rng::with_seed(1).shuffle(&mut offsets);
    let mut offsets = offsets.into_iter().cycle();
    move || offsets.next().unwrap_or_default()
}

/// Uniformly random offsets of a file's blocks.
pub fn uniform(file: usize, block: usize, seed: u64) -> impl FnMut() -> u64 {
    let mut random = fastrand::Rng::with_seed(seed);
    move || (random.usize(..file / block) * block) as u64
}

/// A size as an option or a label gives it.
pub fn size(bytes: usize) -> String {
    if bytes.is_multiple_of(MIB) {
        format!("{}M", bytes / MIB)
    } else {
        format!("{}K", bytes / KIB)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_misplaced_or_damaged_block_fails_the_check() {
        let mut bytes = Buffer::new(2 * PAGE);
        check(&bytes, 0, true).unwrap();
        check(&bytes, PAGE as u64, false).unwrap_err();
        bytes[PAGE + 100] ^= 1;
        check(&bytes, 0, true).unwrap_err();
    }
}
