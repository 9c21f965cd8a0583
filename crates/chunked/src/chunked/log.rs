//! The file as it is now: the last checkpoint, and the records after it.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::sync::Arc;

use borsh::{BorshDeserialize, BorshSerialize};

use super::codec::{Codec, Digest, Place, Sealer};
use super::header::Header;
use super::index::{Extent, Index, Table};
use super::kept::Reading;
use super::tidy::Effort;
use super::{Backing, MAX_SIZE};
use crate::{Error, Result};

/// A write is split into records at multiples of this.
const RECORD_SPAN: u64 = 1 << 20;
/// No sealed record is longer, without the chunks that follow it.
const MAX_RECORD: u32 = 256 << 10;
/// A chunk with this many patches is stored whole again.
const MAX_PATCHES: usize = 256;

#[derive(BorshSerialize, BorshDeserialize)]
struct Record {
    /// Keeps what a crash left behind a lost record from following an equal, new one.
    salt: u64,
    size: u64,
    edits: Vec<(u64, Edit)>,
}

/// What a record does to one chunk.
#[derive(BorshSerialize, BorshDeserialize)]
enum Edit {
    /// Its sealed form follows the record.
    Replace {
        len: u32,
        digest: Digest,
    },
    Patch(Patch),
}

#[derive(BorshSerialize, BorshDeserialize)]
pub(super) enum Patch {
    Write { at: u32, bytes: Vec<u8> },
    Zero { from: u32, to: u32 },
}

pub(super) struct State {
    pub codec: Arc<Codec>,
    pub sealer: Sealer,
    pub header: Header,
    pub index: Index,
    /// Small changes, in order, that their chunks do not have yet.
    pub patches: BTreeMap<u64, Vec<Patch>>,
    pub size: u64,
    /// The end of the log, and the digest of its last record.
    pub end: u64,
    pub last: Digest,
    /// Where that digest lies, unless the log is empty.
    last_at: u64,
    /// Whether all of it has just been written, so that packing it costs no more than that did.
    pub is_new: bool,
    /// How many records it has taken in.
    pub records: u64,
    reading: Reading,
    /// Whether it rests on what another writer may not have synced.
    is_borrowed: bool,
}

impl State {
    fn new(codec: Arc<Codec>, header: Header) -> Self {
        Self {
            sealer: codec.for_file(header.file).0,
            reading: codec.kept.new_reading(),
            codec,
            header,
            index: Index::default(),
            patches: BTreeMap::new(),
            size: header.size,
            end: header.log,
            last: header.epoch,
            last_at: 0,
            is_new: false,
            records: 0,
            is_borrowed: true,
        }
    }

    pub fn create(codec: Arc<Codec>, backing: &dyn Backing) -> Result<Self> {
        let header = Header::new(&codec)?;
        header.write(&codec, backing)?;
        // Records with no header would look like a plain file.
        backing.order()?;
        Ok(Self { is_new: true, is_borrowed: false, ..Self::new(codec, header) })
    }

    /// Goes on from `earlier` if there has been no checkpoint since.
    pub fn load(
        codec: Arc<Codec>,
        backing: &dyn Backing,
        header: Header,
        earlier: Option<Self>,
    ) -> Result<Self> {
        if let Some(earlier) = earlier.filter(|earlier| earlier.header.epoch == header.epoch)
            && earlier.has_its_last_record(backing)?
        {
            let before = (earlier.end, earlier.header.proven);
            let state =
                Self { header, is_new: false, is_borrowed: true, ..earlier }.with_log(backing)?;
            // If the log has not moved on, what changed the file was no writer of this format.
            if (state.end, header.proven) != before {
                return Ok(state);
            }
        }
        Self::new(codec, header).with_index(backing)?.with_log(backing)
    }

    fn has_its_last_record(&self, backing: &dyn Backing) -> Result<bool> {
        let mut digest = Digest::default();
        if self.end == self.header.log {
            return Ok(true);
        }
        Ok(backing.read_at(&mut digest, self.last_at)? == digest.len()
            && digest == self.last
            && backing.read_at(&mut [0], self.end - 1)? == 1)
    }

    fn with_log(mut self, backing: &dyn Backing) -> Result<Self> {
        while let Some((record, len, digest)) = self.next_record(backing)? {
            self.apply(record, len, digest);
        }
        if self.end < self.header.proven {
            return Err(self.codec.changed("a record of its log fails the check"));
        }
        Ok(self)
    }

    fn with_index(mut self, backing: &dyn Backing) -> Result<Self> {
        if self.header.root.len == 0 {
            return Ok(self);
        }
        for (page, extent) in self.table(backing, Place::Root, self.header.root)? {
            for (chunk, extent) in self.table(backing, Place::Page(page), extent)? {
                self.index.set(chunk, Some(extent));
            }
            self.index.pages.insert(page, Some(extent));
        }
        Ok(self)
    }

    fn table(&self, backing: &dyn Backing, place: Place, extent: Extent) -> Result<Table> {
        let inside = |extent: &Extent| {
            (Header::len(&self.codec)..self.header.log).contains(&extent.offset)
                && extent.end() <= self.header.log
        };
        let plain = if inside(&extent) { self.fetch(backing, place, extent)? } else { None };
        let table = plain.and_then(|plain| Table::try_from_slice(&plain).ok());
        let table = table.filter(|table| table.iter().all(|(_, extent)| inside(extent)));
        table.ok_or_else(|| self.codec.changed("its index fails the check"))
    }

    fn fetch(&self, backing: &dyn Backing, place: Place, at: Extent) -> Result<Option<Vec<u8>>> {
        let mut sealed = vec![0; at.len as usize];
        let whole = backing.read_at(&mut sealed, at.offset)? == sealed.len();
        let named = whole && sealed.ends_with(&at.digest);
        Ok(named.then(|| self.sealer.open(place, &sealed)).flatten())
    }

    /// The record at the end of the log, if all of it is there.
    fn next_record(&self, backing: &dyn Backing) -> Result<Option<(Record, u32, Digest)>> {
        let mut len = [0; 4];
        let whole = backing.read_at(&mut len, self.end)? == len.len();
        let len = u32::from_le_bytes(len);
        if !whole || len > MAX_RECORD {
            return Ok(None);
        }
        let mut sealed = vec![0; len as usize];
        let count = backing.read_at(&mut sealed, self.end + 4)?;
        let plain = self.sealer.open(Place::Record(self.last), &sealed[..count]);
        let record = plain.and_then(|plain| Record::try_from_slice(&plain).ok());
        let record = record.filter(|record| record.size <= MAX_SIZE);
        let (Some(record), Some(&digest)) = (record, sealed.last_chunk()) else { return Ok(None) };
        let mut offset = self.end + 4 + u64::from(len);
        for (chunk, edit) in &record.edits {
            let &Edit::Replace { len, digest } = edit else { continue };
            let extent = Extent { offset, len, digest };
            offset = extent.end();
            // A chunk that is proven to have arrived is checked when it is read.
            let unproven = offset > self.header.proven;
            if len > MAX_RECORD
                || unproven && self.fetch(backing, Place::Chunk(*chunk), extent)?.is_none()
            {
                return Ok(None);
            }
        }
        Ok(Some((record, len, digest)))
    }

    fn apply(&mut self, record: Record, len: u32, digest: Digest) {
        (self.end, self.last) = (self.end + 4 + u64::from(len), digest);
        self.last_at = self.end - digest.len() as u64;
        for (chunk, edit) in record.edits {
            match edit {
                Edit::Replace { len, digest } => {
                    self.index.set(chunk, Some(Extent { offset: self.end, len, digest }));
                    self.patches.remove(&chunk);
                    self.end += u64::from(len);
                }
                Edit::Patch(patch) => self.patches.entry(chunk).or_default().push(patch),
            }
        }
        if record.size < self.size {
            let unit = self.unit();
            let (kept, first_gone) = (record.size / unit, record.size.div_ceil(unit));
            for (chunk, _) in self.index.chunks(first_gone..u64::MAX) {
                self.index.set(chunk, None);
            }
            self.patches.split_off(&first_gone);
            if kept < first_gone {
                let cut = Patch::Zero { from: (record.size % unit) as u32, to: unit as u32 };
                self.patches.entry(kept).or_default().push(cut);
            }
        }
        self.size = record.size;
        self.records += 1;
    }

    pub fn unit(&self) -> u64 {
        self.codec.chunk_size() as u64
    }

    pub fn weight(&self) -> u64 {
        let patch = |patch: &Patch| match patch {
            Patch::Write { bytes, .. } => size_of::<Patch>() + bytes.len(),
            Patch::Zero { .. } => size_of::<Patch>(),
        };
        let patches: usize = self.patches.values().flatten().map(patch).sum();
        (size_of::<Self>() + patches) as u64 + 2 * self.index.table_bytes(0)
    }

    /// With no `backing`, it fails at a chunk that is not kept.
    pub fn read(
        &self,
        backing: Option<&dyn Backing>,
        buffer: &mut [u8],
        offset: u64,
    ) -> Result<usize> {
        let count = self.size.saturating_sub(offset).min(buffer.len() as u64) as usize;
        for (chunk, at, part) in pieces(offset, count, self.unit()) {
            self.read_chunk(backing, chunk, at, &mut buffer[part])?;
        }
        Ok(count)
    }

    /// The contents of a chunk, as far as a file of `size` has them.
    pub fn contents(&self, backing: &dyn Backing, chunk: u64, size: u64) -> Result<Vec<u8>> {
        let len = size.saturating_sub(chunk.saturating_mul(self.unit())).min(self.unit());
        let mut bytes = vec![0; len as usize];
        self.read_chunk(Some(backing), chunk, 0, &mut bytes)?;
        Ok(bytes)
    }

    fn read_chunk(
        &self,
        from: Option<&dyn Backing>,
        chunk: u64,
        at: usize,
        out: &mut [u8],
    ) -> Result<()> {
        let stored = self.stored_chunk(from, chunk)?;
        let stored = stored.as_ref().and_then(|stored| stored.get(at..)).unwrap_or_default();
        let count = stored.len().min(out.len());
        out[..count].copy_from_slice(&stored[..count]);
        out[count..].fill(0);
        let end = at + out.len();
        let clip = |offset: usize| offset.clamp(at, end);
        for patch in self.patches.get(&chunk).into_iter().flatten() {
            match *patch {
                Patch::Write { at: start, ref bytes } => {
                    let start = start as usize;
                    let (from, to) = (clip(start), clip(start + bytes.len()));
                    if from < to {
                        out[from - at..to - at].copy_from_slice(&bytes[from - start..to - start]);
                    }
                }
                Patch::Zero { from, to } => {
                    out[clip(from as usize) - at..clip(to.max(from) as usize) - at].fill(0);
                }
            }
        }
        Ok(())
    }

    fn stored_chunk(&self, from: Option<&dyn Backing>, chunk: u64) -> Result<Option<Arc<Vec<u8>>>> {
        let Some(extent) = self.index.get(chunk) else { return Ok(None) };
        if let Some(kept) = self.codec.kept.get(self.reading, extent.digest) {
            return Ok(Some(kept));
        }
        let backing = from.ok_or_else(|| Error::new(libc::EAGAIN, String::new()))?;
        let plain = self.fetch(backing, Place::Chunk(chunk), extent)?.ok_or_else(|| {
            let offset = chunk.saturating_mul(self.unit());
            self.codec.changed(&format!("the chunk at offset {offset} fails the check"))
        })?;
        Ok(Some(self.codec.kept.keep(self.reading, extent.digest, plain)))
    }

    pub fn write(&mut self, backing: &dyn Backing, data: &[u8], offset: u64) -> Result<()> {
        for (_, _, span) in pieces(offset, data.len(), RECORD_SPAN) {
            self.write_span(backing, &data[span.clone()], offset + span.start as u64)?;
            self.tidy(backing, Effort::Busy)?;
        }
        Ok(())
    }

    fn write_span(&mut self, backing: &dyn Backing, data: &[u8], offset: u64) -> Result<()> {
        let (unit, size) = (self.codec.chunk_size(), self.size.max(offset + data.len() as u64));
        let (mut edits, mut chunks) = (Vec::new(), Vec::with_capacity(data.len() + 4096));
        for (chunk, at, part) in pieces(offset, data.len(), self.unit()) {
            let (bytes, start, merged) = (&data[part], chunks.len(), &mut Vec::new());
            let crowded = self.patches.get(&chunk).is_some_and(|all| all.len() >= MAX_PATCHES);
            // A sequential writer is done with a chunk when it reaches the chunk's end.
            let whole = if bytes.len() == unit {
                bytes
            } else if at + bytes.len() == unit || crowded {
                *merged = self.contents(backing, chunk, size)?;
                merged[at..at + bytes.len()].copy_from_slice(bytes);
                merged
            } else {
                let patch = Patch::Write { at: at as u32, bytes: bytes.to_vec() };
                edits.push((chunk, Edit::Patch(patch)));
                continue;
            };
            let digest = self.sealer.seal(Place::Chunk(chunk), whole, &mut chunks)?;
            edits.push((chunk, Edit::Replace { len: (chunks.len() - start) as u32, digest }));
        }
        self.append(backing, size, edits, &chunks)
    }

    pub fn resize(&mut self, backing: &dyn Backing, size: u64) -> Result<()> {
        self.append(backing, size, Vec::new(), &[])?;
        self.tidy(backing, Effort::Busy)
    }

    pub fn zero(&mut self, backing: &dyn Backing, range: Range<u64>) -> Result<()> {
        let unit = self.unit();
        let span = range.start / unit..range.end.max(range.start).div_ceil(unit);
        let stored = self.index.chunks(span.clone()).into_iter().map(|(chunk, _)| chunk);
        let present: BTreeSet<u64> = stored.chain(self.patches.range(span).map(|p| *p.0)).collect();
        for chunk in present {
            let within = |offset: u64| offset.saturating_sub(chunk * unit).min(unit) as u32;
            let patch = Patch::Zero { from: within(range.start), to: within(range.end) };
            self.append(backing, self.size, vec![(chunk, Edit::Patch(patch))], &[])?;
        }
        self.tidy(backing, Effort::Busy)
    }

    fn append(
        &mut self,
        backing: &dyn Backing,
        size: u64,
        edits: Vec<(u64, Edit)>,
        chunks: &[u8],
    ) -> Result<()> {
        let record = Record { salt: dafs_os::random(), size, edits };
        let mut bytes = vec![0; 4];
        let plain = crate::encode(&record);
        let digest = self.sealer.seal(Place::Record(self.last), &plain, &mut bytes)?;
        let len = bytes.len() as u32 - 4;
        bytes[..4].copy_from_slice(&len.to_le_bytes());
        bytes.extend_from_slice(chunks);
        backing.write_at(&bytes, self.end)?;
        self.apply(record, len, digest);
        Ok(())
    }

    /// Comes before a change. If a crash took an earlier writer's record, those after it would go too,
    /// and their writer would not hear of it.
    pub fn secure(&mut self, backing: &dyn Backing) -> Result<()> {
        if std::mem::take(&mut self.is_borrowed) { backing.order() } else { Ok(()) }
    }

    /// Records in the header that the log is whole.
    pub fn prove(&mut self, backing: &dyn Backing) -> Result<()> {
        if self.header.proven == self.end {
            return Ok(());
        }
        backing.order()?;
        self.header.proven = self.end;
        self.header.write(&self.codec, backing)
    }
}

/// Splits `len` bytes at `offset` where units end: the unit, the offset in it, and which bytes.
fn pieces(offset: u64, len: usize, unit: u64) -> impl Iterator<Item = (u64, usize, Range<usize>)> {
    let mut done = 0;
    std::iter::from_fn(move || {
        let (start, position) = (done, offset + done as u64);
        let at = (position % unit) as usize;
        done = len.min(start + unit as usize - at);
        (start < done).then_some((position / unit, at, start..done))
    })
}
