//! Checkpoints, and reclaiming the space of old chunks and records.
//!
//! Chunks are only ever copied into space that the header on stable storage does not lead to.

use std::collections::BTreeSet;

use super::Backing;
use super::codec::{Place, random};
use super::header::Header;
use super::index::{Extent, Table};
use super::log::State;
use crate::Result;

/// The longest log, which bounds what a new reader goes through and keeps.
const MAX_LOG: u64 = 32 << 20;
/// The most chunks with patches, each of which a checkpoint writes whole.
const MAX_PATCHED: usize = 1024;
/// A new file up to this long is left with no unused byte.
const SMALL: u64 = 1 << 20;
/// The most records of a file that may stay without an index.
const BRIEF: u64 = 4;
/// Neighbouring pieces are written together, up to this much.
const BATCH: usize = 1 << 20;

/// How much waste is worth the syncs that reclaiming it takes.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Effort {
    Busy,
    Closing,
}

/// Writes pieces one after another.
struct Run<'a> {
    backing: &'a dyn Backing,
    offset: u64,
    bytes: Vec<u8>,
}

impl<'a> Run<'a> {
    fn at(backing: &'a dyn Backing, offset: u64) -> Self {
        Self { backing, offset, bytes: Vec::new() }
    }

    fn seal(&mut self, state: &State, place: Place, plain: &[u8]) -> Result<Extent> {
        let start = self.make_room()?;
        let digest = state.sealer.seal(place, plain, &mut self.bytes)?;
        let len = (self.bytes.len() - start) as u32;
        Ok(Extent { offset: self.offset + start as u64, len, digest })
    }

    fn copy(&mut self, state: &State, from: Extent) -> Result<Extent> {
        let start = self.make_room()?;
        self.bytes.resize(start + from.len as usize, 0);
        if self.backing.read_at(&mut self.bytes[start..], from.offset)? < from.len as usize {
            return Err(state.codec.cut_off());
        }
        Ok(Extent { offset: self.offset + start as u64, ..from })
    }

    fn make_room(&mut self) -> Result<usize> {
        if self.bytes.len() >= BATCH {
            self.flush()?;
        }
        Ok(self.bytes.len())
    }

    fn flush(&mut self) -> Result<()> {
        if !self.bytes.is_empty() {
            self.backing.write_at(&self.bytes, self.offset)?;
            self.offset += self.bytes.len() as u64;
            self.bytes.clear();
        }
        Ok(())
    }
}

impl State {
    /// Makes a checkpoint and reclaims space, as far as either is due.
    pub fn tidy(&mut self, backing: &dyn Backing, effort: Effort) -> Result<()> {
        // What may be wasted, and how many bytes may be moved to win one.
        let (slack, price) = match effort {
            Effort::Busy => (self.live() / 2 + (2 << 20), 4),
            Effort::Closing if self.is_new && self.live() <= SMALL => (0, SMALL * 2),
            Effort::Closing if self.is_new => (self.live() / 64, 64),
            Effort::Closing => (self.live() / 8 + 4096, 16),
        };
        let log = self.end - self.header.log;
        let long = log > if effort == Effort::Busy { MAX_LOG } else { MAX_LOG / 128 };
        if !long && self.is_brief() {
            return Ok(());
        }
        if long || self.patches.len() > MAX_PATCHED || log > 0 && self.waste() > slack {
            self.fold(backing)?;
        }
        if self.waste() > slack {
            if self.live() > SMALL {
                self.fill_holes(backing)?;
            }
            self.squeeze(backing, price)?;
        }
        Ok(())
    }

    /// Whether a few writes have made a file that is hardly larger than its contents. Most small
    /// files are such, and packing one would take several syncs to win less than a disk block.
    fn is_brief(&self) -> bool {
        self.records <= BRIEF
            && self.end <= self.size.min(SMALL) * 65 / 64 + 1024
            && self.header.root.len == 0
    }

    fn live(&self) -> u64 {
        let tables = self.index.table_bytes(self.codec.overhead());
        let tables = if self.index.pages.is_empty() { 0 } else { tables };
        Header::len(&self.codec) + self.index.chunk_bytes() + tables
    }

    fn waste(&self) -> u64 {
        self.end.saturating_sub(self.live())
    }

    /// Stores each patched chunk whole, and starts an empty log.
    fn fold(&mut self, backing: &dyn Backing) -> Result<()> {
        let mut run = Run::at(backing, self.end);
        while let Some(&chunk) = self.patches.keys().next() {
            let plain = self.contents(backing, chunk, self.size)?;
            let stored = plain.iter().any(|&byte| byte != 0);
            let extent = stored.then(|| run.seal(self, Place::Chunk(chunk), &plain)).transpose()?;
            self.index.set(chunk, extent);
            self.patches.remove(&chunk);
        }
        self.checkpoint(run)
    }

    /// Moves the last chunks into earlier holes, until one fits nowhere.
    fn fill_holes(&mut self, backing: &dyn Backing) -> Result<()> {
        let mut holes = BTreeSet::new();
        let mut start = Header::len(&self.codec);
        for extent in self.extents() {
            holes.insert((extent.offset.saturating_sub(start), start));
            start = extent.end();
        }
        let mut moves = Vec::new();
        'chunks: for (chunk, extent) in self.chunks_from(0).into_iter().rev() {
            let len = u64::from(extent.len);
            while let Some(&(room, offset)) = holes.range((len, 0)..).next() {
                holes.remove(&(room, offset));
                if offset < extent.offset {
                    holes.insert((room - len, offset + len));
                    moves.push((offset, chunk, extent));
                    continue 'chunks;
                }
            }
            break;
        }
        if moves.is_empty() {
            return Ok(());
        }
        backing.order()?;
        for (offset, chunk, extent) in moves {
            let mut run = Run::at(backing, offset);
            self.index.set(chunk, Some(run.copy(self, extent)?));
            run.flush()?;
        }
        self.checkpoint(Run::at(backing, self.end))
    }

    /// Closes every hole after the point from which that pays best.
    fn squeeze(&mut self, backing: &dyn Backing, price: u64) -> Result<()> {
        let extents = self.extents();
        let (mut best, mut moved) = (None, 0);
        for (at, extent) in extents.iter().enumerate().rev() {
            moved += u64::from(extent.len);
            let start = at.checked_sub(1).map_or(Header::len(&self.codec), |at| extents[at].end());
            let won = self.end.saturating_sub(start + moved);
            if let Some(gain) = won.saturating_mul(price).checked_sub(moved) {
                best = best.max(Some((gain, start, moved, extent.offset)));
            }
        }
        let Some((_, start, moved, first)) = best else { return Ok(()) };
        let needed = start + moved + self.index.table_bytes(self.codec.overhead());
        if first < needed {
            self.relocate(backing, start, needed.max(self.end))?;
        }
        backing.order()?;
        self.relocate(backing, start, start)
    }

    /// Moves all that lies after `from` to `to`.
    fn relocate(&mut self, backing: &dyn Backing, from: u64, to: u64) -> Result<()> {
        let mut run = Run::at(backing, to);
        for (chunk, extent) in self.chunks_from(from) {
            self.index.set(chunk, Some(run.copy(self, extent)?));
        }
        for page in self.index.pages.values_mut() {
            page.take_if(|extent| extent.offset >= from);
        }
        self.checkpoint(run)
    }

    /// Ends `run` with the index, and switches to it.
    fn checkpoint(&mut self, mut run: Run<'_>) -> Result<()> {
        let backing = run.backing;
        let mut root = Table::new();
        for (page, stored) in std::mem::take(&mut self.index.pages) {
            let extent = match stored.ok_or_else(|| self.index.page(page)) {
                Ok(extent) => extent,
                Err(table) if table.is_empty() => continue,
                Err(table) => run.seal(self, Place::Page(page), &crate::encode(&table))?,
            };
            self.index.pages.insert(page, Some(extent));
            root.push((page, extent));
        }
        self.header.root = match root.is_empty() {
            true => Extent::default(),
            false => run.seal(self, Place::Root, &crate::encode(&root))?,
        };
        run.flush()?;
        backing.order()?;

        // The root is written after all else that is in use.
        let log = self.header.root.end().max(Header::len(&self.codec));
        self.header = Header { size: self.size, log, proven: log, epoch: random()?, ..self.header };
        self.header.write(&self.codec, backing)?;
        if log < self.end {
            backing.order()?;
            backing.set_len(log)?;
        }
        (self.end, self.last) = (log, self.header.epoch);
        Ok(())
    }

    /// The chunks that lie after `offset`, in the order in which they lie.
    fn chunks_from(&self, offset: u64) -> Table {
        let mut chunks = self.index.chunks(0..u64::MAX);
        chunks.retain(|(_, extent)| extent.offset >= offset);
        chunks.sort_by_key(|(_, extent)| extent.offset);
        chunks
    }

    /// All that the header leads to, in order.
    fn extents(&self) -> Vec<Extent> {
        let chunks = self.index.chunks(0..u64::MAX).into_iter().map(|(_, extent)| extent);
        let pages = self.index.pages.values().flatten().copied();
        let root = Some(self.header.root).filter(|root| root.len > 0);
        let mut extents: Vec<_> = chunks.chain(pages).chain(root).collect();
        extents.sort_by_key(|extent| extent.offset);
        extents
    }
}
