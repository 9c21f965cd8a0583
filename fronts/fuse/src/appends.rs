//! Keeps the pieces of one long append in order.
//!
//! The kernel cuts an asynchronous direct write into requests, and sends them all at once. An append
//! goes to the end of the file whatever its offset says, so the order is all that places a piece.

use std::time::{Duration, Instant};

use crate::inodes::Inode;

/// How long the worker that has read an earlier piece may take to announce it.
const ANNOUNCING: Duration = Duration::from_millis(200);

#[derive(Default)]
pub struct Appends {
    /// No less than the kernel's idea of the size, which is the offset of a first piece.
    size: u64,
    /// The offsets of the pieces in progress.
    pieces: Vec<u64>,
}

impl Appends {
    pub fn size(&self) -> u64 {
        self.size
    }

    /// The kernel may take the file for this long.
    pub fn reach(&mut self, size: u64) {
        self.size = self.size.max(size);
    }

    /// The kernel is told `size`, which was fetched while [`size`](Self::size) gave `before`.
    pub fn resize(&mut self, size: u64, before: u64) {
        self.size = if self.size == before { size } else { self.size.max(size) };
    }
}

/// One piece's turn, until it is dropped.
pub struct Turn<'a>(&'a Inode, u64);

impl<'a> Turn<'a> {
    pub fn wait(inode: &'a Inode, offset: u64) -> Self {
        let (since, mut state) = (Instant::now(), inode.state.lock());
        state.appends.pieces.push(offset);
        while state.appends.pieces.iter().any(|&other| other < offset)
            || offset > state.appends.size && since.elapsed() < ANNOUNCING
        {
            state = inode.changed.wait_for(state, ANNOUNCING);
        }
        Self(inode, offset)
    }
}

impl Drop for Turn<'_> {
    fn drop(&mut self) {
        let pieces = &mut self.0.state.lock().appends.pieces;
        pieces.iter().position(|&offset| offset == self.1).map(|at| pieces.swap_remove(at));
        if !pieces.is_empty() {
            self.0.changed.notify_all();
        }
    }
}
