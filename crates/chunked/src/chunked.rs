//! The file format of `compress` and `encrypt`: sealed chunks, an index, and a log of changes.
//!
//! Nothing that the header leads to is ever overwritten. A write is a record at the end of the log,
//! and counts once all of it is there. So the writes to the backing file may be lost in any
//! combination, and what is left is the file as it was after some earlier write.

mod codec;
mod header;
mod holes;
mod index;
mod kept;
mod log;
mod tidy;

use std::ops::Range;
use std::sync::Arc;

pub use codec::Codec;
use header::Header;
use log::State;
use tidy::Effort;

use crate::{Error, Result};

/// The largest size, as for any file.
const MAX_SIZE: u64 = i64::MAX as u64;

/// The file beneath. Its writes may reach stable storage in any order, but one that lies within
/// the first sector is whole or absent.
pub trait Backing {
    /// Reads. It is short only at the end of the file.
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> Result<usize>;
    /// Writes all of `data`.
    fn write_at(&self, data: &[u8], offset: u64) -> Result<()>;
    /// As `ftruncate`.
    fn set_len(&self, len: u64) -> Result<()>;
    /// No later write may survive a crash unless the earlier ones do.
    fn order(&self) -> Result<()>;
}

/// One file, with what is known of its stored form. The caller keeps other writers out during each
/// call, and says when there may have been one in between.
pub struct ChunkedFile {
    codec: Arc<Codec>,
    /// None if the file is empty or not yet read.
    state: Option<Box<State>>,
    behind: bool,
    unfinished: bool,
}

impl ChunkedFile {
    /// A file of which nothing has been read.
    pub fn new(codec: Arc<Codec>) -> Self {
        Self { codec, state: None, behind: false, unfinished: false }
    }

    /// Another writer of this format may have been at work, after all of this one's writes.
    pub fn catch_up(&mut self) {
        self.behind = true;
    }

    /// Anything may have happened to the stored form.
    pub fn forget(&mut self) {
        self.state = None;
    }

    /// The size of the contents.
    pub fn size(&mut self, backing: &dyn Backing) -> Result<u64> {
        if self.state.is_none() {
            match Header::read(&self.codec, backing)? {
                None => return Ok(0),
                Some(header) if backing.read_at(&mut [0], header.log)? == 0 => {
                    return Ok(header.size);
                }
                Some(_) => {}
            }
        }
        self.with(backing, 0, |state| Ok(state.size))
    }

    /// Reads. It is short only at the end of the file.
    pub fn read(&mut self, backing: &dyn Backing, buffer: &mut [u8], offset: u64) -> Result<usize> {
        self.with(backing, 0, |state| state.read(Some(backing), buffer, offset))
    }

    /// As [`read`](Self::read), if that needs nothing of the backing file.
    pub fn read_kept(&self, buffer: &mut [u8], offset: u64) -> Option<usize> {
        self.state.as_ref().filter(|_| !self.behind)?.read(None, buffer, offset).ok()
    }

    /// As `SEEK_DATA`, in whole chunks; none where that gives `ENXIO`.
    pub fn next_data(&mut self, backing: &dyn Backing, offset: u64) -> Result<Option<u64>> {
        self.with(backing, None, |state| Ok(state.next_data(offset)))
    }

    /// As `SEEK_HOLE`, in the same way.
    pub fn next_hole(&mut self, backing: &dyn Backing, offset: u64) -> Result<Option<u64>> {
        self.with(backing, None, |state| Ok(state.next_hole(offset)))
    }

    /// Writes all of `data`.
    pub fn write(&mut self, backing: &dyn Backing, data: &[u8], offset: u64) -> Result<()> {
        if data.is_empty() {
            return Ok(());
        }
        check_size(offset.saturating_add(data.len() as u64))?;
        self.change(backing, |state| state.write(backing, data, offset))
    }

    /// As `ftruncate`. An empty file is stored as an empty file, whatever was there.
    pub fn set_len(&mut self, backing: &dyn Backing, len: u64) -> Result<()> {
        if len == 0 {
            (self.state, self.unfinished) = (None, false);
            return backing.set_len(0);
        }
        check_size(len)?;
        self.change(backing, |state| state.resize(backing, len))
    }

    /// Makes what there is of `range` read as zeros.
    pub fn zero(&mut self, backing: &dyn Backing, range: Range<u64>) -> Result<()> {
        self.with(backing, (), |state| {
            state.secure(backing).and_then(|()| state.zero(backing, range))
        })
    }

    /// What comes before an `fsync` of the backing file. After that, damage to the earlier writes
    /// is an error, and is not taken for a crash.
    pub fn prepare_sync(&mut self, backing: &dyn Backing) -> Result<()> {
        self.with(backing, (), |state| {
            // Many files are written once, synced and closed.
            state.tidy(backing, if state.is_new { Effort::Closing } else { Effort::Busy })?;
            state.is_new = false;
            state.prove(backing)
        })
    }

    /// What a writer does last: reclaims space, and makes damage to its writes an error.
    pub fn finish(&mut self, backing: &dyn Backing) -> Result<()> {
        self.unfinished = false;
        self.with(backing, (), |state| {
            state.tidy(backing, Effort::Closing)?;
            state.is_new = false;
            state.prove(backing)
        })
    }

    /// As [`finish`](Self::finish), unless another writer has done that since this one's writes.
    pub fn finish_own(&mut self, backing: &dyn Backing) -> Result<()> {
        self.load(backing).inspect_err(|_| self.unfinished = false)?;
        if self.unfinished { self.finish(backing) } else { Ok(()) }
    }

    /// Whether [`finish_own`](Self::finish_own) may have something to do.
    pub fn is_unfinished(&self) -> bool {
        self.unfinished
    }

    /// About how much memory it takes.
    pub fn weight(&self) -> u64 {
        size_of::<Self>() as u64 + self.state.as_ref().map_or(0, |state| state.weight())
    }

    fn change(
        &mut self,
        backing: &dyn Backing,
        work: impl FnOnce(&mut State) -> Result<()>,
    ) -> Result<()> {
        self.load(backing)?;
        if self.state.is_none() {
            self.state = Some(Box::new(State::create(Arc::clone(&self.codec), backing)?));
        }
        self.unfinished = true;
        self.with(backing, (), |state| state.secure(backing).and_then(|()| work(state)))
    }

    /// After a failure, the stored form says how far the work got.
    fn with<T>(
        &mut self,
        backing: &dyn Backing,
        if_empty: T,
        work: impl FnOnce(&mut State) -> Result<T>,
    ) -> Result<T> {
        self.load(backing)?;
        self.state.as_deref_mut().map_or(Ok(if_empty), work).inspect_err(|_| self.forget())
    }

    fn load(&mut self, backing: &dyn Backing) -> Result<()> {
        if std::mem::take(&mut self.behind) || self.state.is_none() {
            let earlier = self.state.take().map(|state| *state);
            if let Some(header) = Header::read(&self.codec, backing)? {
                let state = State::load(Arc::clone(&self.codec), backing, header, earlier)?;
                self.unfinished &= state.end > header.proven;
                self.state = Some(Box::new(state));
            }
        }
        Ok(())
    }
}

fn check_size(size: u64) -> Result<()> {
    if size > MAX_SIZE {
        return Err(Error::new(libc::EFBIG, "the file would pass the largest size"));
    }
    Ok(())
}
