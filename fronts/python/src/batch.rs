//! Many reads with their requests in flight together.
//!
//! The requests land in slots of one registered arena. A file's size is not known before it is read,
//! so one that fills its slot is read again, from its start, in a pass with larger slots.

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use dafs_client::direct::{Buffer, Completion, Group};
use dafs_client::{Client, Error, File, OpenOptions, Result};
use pyo3::prelude::*;

use crate::convert::unsigned;
use crate::session::Connection;
use crate::wait::Effect;

/// A quarter of the usual limit on locked memory.
const ARENA: usize = 2 << 20;
/// The slot of each pass. What is longer than the last fills the connection by itself.
const SLOTS: [usize; 4] = [33 << 10, 129 << 10, 512 << 10, 1 << 20];
/// A pass gives up once this many pieces, and most of those so far, were too long for it.
const MISFITS: usize = 16;

pub enum Source {
    Path(PathBuf),
    File(Arc<File>),
}

/// Some bytes of a file.
pub struct Piece {
    source: Source,
    offset: u64,
    /// None reaches to the end.
    len: Option<u64>,
}

struct Batch<'a> {
    client: &'a Client,
    pieces: Vec<Piece>,
    results: Vec<Option<Result<Vec<u8>>>>,
    abandoned: &'a AtomicBool,
}

/// Gives each piece's bytes, or its error.
pub fn read(
    py: Python<'_>,
    connection: Arc<Connection>,
    pieces: Vec<Piece>,
) -> PyResult<Vec<Result<Vec<u8>>>> {
    let shared = Arc::clone(&connection);
    connection.waiter.run(py, Effect::Reads, move |abandoned| {
        let client = &shared.client;
        let results = pieces.iter().map(|piece| piece.read_cached(client).map(Ok)).collect();
        let mut batch = Batch { client, pieces, results, abandoned };
        batch.read_together(&shared);
        batch.read_the_rest()
    })
}

impl Piece {
    pub fn new(source: Source, offset: i64, len: Option<i64>) -> PyResult<Self> {
        let len = len.map(|len| unsigned("length", len)).transpose()?;
        Ok(Self { source, offset: unsigned("offset", offset)?, len })
    }

    fn len_within(&self, size: u64) -> u64 {
        size.saturating_sub(self.offset).min(self.len.unwrap_or(u64::MAX))
    }

    fn read_cached(&self, client: &Client) -> Option<Vec<u8>> {
        let read = |file: &File| {
            let len = self.len_within(file.metadata_at_once()?.len());
            // One byte shows cheaply whether the rest is worth its memory.
            file.read_at_once(&mut [0], self.offset).filter(|_| len <= ARENA as u64)?;
            let mut bytes = vec![0; len as usize];
            (file.read_at_once(&mut bytes, self.offset)? == bytes.len()).then_some(bytes)
        };
        match &self.source {
            Source::Path(path) => read(&client.open_at_once(path, &OpenOptions::new().read(true))?),
            Source::File(file) => read(file),
        }
    }

    fn read_alone(&self, client: &Client) -> Result<Vec<u8>> {
        let read = |file: &File| {
            let (len, mut bytes) = (self.len_within(file.metadata()?.len()) as usize, Vec::new());
            let too_long = |_| Error::new(libc::ENOMEM, format!("no memory for {len} bytes"));
            bytes.try_reserve_exact(len).map_err(too_long)?;
            bytes.resize(len, 0);
            let count = file.read_at(&mut bytes, self.offset)?;
            bytes.truncate(count);
            Ok(bytes)
        };
        match &self.source {
            Source::Path(path) => read(&client.open(path)?),
            Source::File(file) => read(file),
        }
    }
}

impl Batch<'_> {
    /// Leaves everything to `read_the_rest` if the client has no direct API, as when it is offline,
    /// or no locked memory to spare.
    fn read_together(&mut self, connection: &Connection) {
        if self.results.iter().filter(|result| result.is_none()).count() < 2 {
            return;
        }
        let kept = connection.arena.lock().take();
        let Ok(arena) = kept.map_or_else(|| self.client.register(ARENA), Ok) else { return };
        if let Ok(group) = self.client.completion_group() {
            SLOTS.into_iter().for_each(|slot| self.pass(&group, &arena, slot));
        }
        *connection.arena.lock() = Some(arena);
    }

    /// Reads the pieces that fit `slot` bytes. Nothing is in flight when it returns.
    fn pass(&mut self, group: &Group, arena: &Buffer, slot: usize) {
        // SAFETY: the slots do not overlap, and nothing else uses the arena until they are dropped.
        let part = |index: usize| unsafe { arena.alias(index * slot..(index + 1) * slot) }.ok();
        let mut free: Vec<Buffer> = (0..ARENA / slot).rev().filter_map(part).collect();
        let may_fit = |&index: &usize| {
            let len = self.pieces[index].len;
            self.results[index].is_none() && len.is_none_or(|len| (1..=slot as u64).contains(&len))
        };
        let mut waiting = (0..self.pieces.len()).filter(may_fit).collect::<Vec<_>>().into_iter();
        let (mut fits, mut misfits) = (0, 0);
        loop {
            let is_futile = misfits >= MISFITS && misfits > fits;
            while !is_futile
                && !self.abandoned.load(Relaxed)
                && !free.is_empty()
                && let Some(index) = waiting.find(|&index| self.results[index].is_none())
            {
                let Piece { source, offset, len } = &self.pieces[index];
                let mut buffers = free.split_off(free.len() - 1);
                buffers[0].set_len(len.map_or(slot, |len| len as usize));
                match source {
                    Source::Path(path) => group.read_file(path, *offset, buffers, index as u64),
                    Source::File(file) => group.read(file, *offset, buffers, index as u64),
                }
            }
            let Some(first) = group.wait(None) else { return };
            let Completion { tag, result, mut buffers, .. } = first;
            let index = tag as usize;
            match result {
                Ok(count) if count == slot && self.pieces[index].len.is_none() => misfits += 1,
                Ok(count) => {
                    fits += 1;
                    self.results[index] = Some(Ok(buffers[0][..count].to_vec()));
                }
                Err(error) => self.fail(index, error),
            }
            free.append(&mut buffers);
        }
    }

    fn fail(&mut self, index: usize, error: Error) {
        // Each further piece would wait as long for a server that is out of reach.
        if error.errno() == libc::ETIMEDOUT {
            for result in &mut self.results {
                result.get_or_insert_with(|| Err(error.clone()));
            }
        }
        self.results[index] = Some(Err(error));
    }

    fn read_the_rest(mut self) -> Vec<Result<Vec<u8>>> {
        for index in 0..self.pieces.len() {
            if self.results[index].is_none() && !self.abandoned.load(Relaxed) {
                match self.pieces[index].read_alone(self.client) {
                    Ok(bytes) => self.results[index] = Some(Ok(bytes)),
                    Err(error) => self.fail(index, error),
                }
            }
        }
        let abandoned = || Err(Error::from_errno(libc::EINTR));
        self.results.into_iter().map(|result| result.unwrap_or_else(abandoned)).collect()
    }
}
