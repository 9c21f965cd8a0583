//! What a range held when it was locked, so that it can be put back.

use std::fs;
use std::io::{self, IoSlice, IoSliceMut, Write};
use std::os::unix::fs::FileExt;

use borsh::{BorshDeserialize, BorshSerialize};
use dafs_proto::Range;

use super::{Store, numbered, record};
use crate::storage::{Applied, Change, File};

/// The most bytes that one lock can roll back.
const MAX_UNDO: u64 = 1 << 30;
const PREFIX: &str = "undo-";
const HEADER: u64 = 44;
const CHUNK: u64 = 256 << 10;

#[derive(BorshSerialize, BorshDeserialize)]
struct Header {
    file_size: u64,
    start: u64,
    len: u64,
    checksum: u32,
}

impl Store {
    /// Keeps what `file` has in `range`, and its size.
    pub fn save_undo(&self, number: u64, file: &File, range: Range) -> io::Result<()> {
        let file_size = self.storage.stat(file, b"")?.attr.size;
        let len = range.end.min(file_size).saturating_sub(range.start);
        if len > MAX_UNDO {
            let reason = format!("one lock can roll back {} GiB; lock less", MAX_UNDO >> 30);
            return Err(io::Error::new(io::ErrorKind::FileTooLarge, reason));
        }
        let name = numbered(PREFIX, number);
        let save = || {
            let mut undo = self.create(&name)?;
            let mut checksum = crc32fast::Hasher::new();
            let read = |into: &mut [u8], at| self.read_exact(file, into, at);
            read_chunks(read, range.start, len, |at, chunk| {
                checksum.update(chunk);
                undo.write_all_at(chunk, HEADER + at)
            })?;
            let header =
                Header { file_size, start: range.start, len, checksum: checksum.finalize() };
            undo.write_all(&record::encode(&header)?)?;
            undo.sync_all()?;
            self.dir.sync_all()
        };
        save().map_err(|error| self.error("write", &name, error))
    }

    /// Puts `range`, a part of what was saved, back. Doing it twice does no harm. The caller
    /// syncs the file.
    pub fn undo(&self, number: u64, file: &File, range: Range) -> io::Result<()> {
        let name = numbered(PREFIX, number);
        let (undo, header) = self.open_undo(&name).map_err(|it| self.error("read", &name, it))?;
        let Header { file_size, start, len, .. } = header;
        let size = self.storage.stat(file, b"")?.attr.size;
        // The next owner rolls back too, and then lets others write.
        let is_owner = || self.own(&name).map(drop);
        is_owner()?;
        // What the holder added goes first, since it may have filled the disk.
        let added = Range::new(range.start.max(file_size), range.end.min(size));
        if range.start <= file_size && size <= range.end && file_size <= range.end {
            self.storage.apply(Change::SetSize { file, size: file_size })?;
        } else if !added.is_empty() {
            self.zero(file, added)?;
        }
        let first = range.start.max(start);
        let count = range.end.min(start.saturating_add(len)).saturating_sub(first);
        let put =
            |at, chunk: &[u8]| is_owner().and_then(|()| self.write_all(file, chunk, first + at));
        read_chunks(|into, at| undo.read_exact_at(into, at), HEADER + (first - start), count, put)
    }

    /// Removes the undo files that are not `needed`, which is asked once they are listed.
    pub fn sweep_undo(&self, needed: impl Fn(u64) -> bool) -> io::Result<()> {
        let mut unneeded = self.numbered(PREFIX)?.into_iter().filter(|&number| !needed(number));
        unneeded.try_for_each(|number| self.remove(&numbered(PREFIX, number)))
    }

    fn read_exact(&self, file: &File, into: &mut [u8], offset: u64) -> io::Result<()> {
        let mut done = 0;
        while done < into.len() {
            let rest = &mut [IoSliceMut::new(&mut into[done..])];
            match self.storage.read(file, offset + done as u64, rest, true)? {
                0 => return Err(io::ErrorKind::UnexpectedEof.into()),
                count => done += count,
            }
        }
        Ok(())
    }

    fn write_all(&self, file: &File, data: &[u8], offset: u64) -> io::Result<()> {
        let data = &[IoSlice::new(data)];
        Ok(self.storage.apply(Change::Write { file, offset, data })?.whole()?)
    }

    fn zero(&self, file: &File, Range { start, end }: Range) -> io::Result<()> {
        let mode = (libc::FALLOC_FL_PUNCH_HOLE | libc::FALLOC_FL_KEEP_SIZE) as u32;
        let punch = Change::Allocate { file, mode, offset: start, len: end - start };
        if self.storage.apply(punch).and_then(Applied::whole).is_ok() {
            return Ok(());
        }
        let zeros = vec![0; CHUNK as usize];
        let mut offsets = (start..end).step_by(CHUNK as usize);
        offsets
            .try_for_each(|at| self.write_all(file, &zeros[..(end - at).min(CHUNK) as usize], at))
    }

    fn open_undo(&self, name: &str) -> io::Result<(fs::File, Header)> {
        let undo = fs::File::open(self.path.join(name))?;
        let mut bytes = [0; HEADER as usize];
        undo.read_exact_at(&mut bytes, 0)?;
        let header: Header = record::decode(&bytes)?;
        let mut checksum = crc32fast::Hasher::new();
        read_chunks(
            |into, at| undo.read_exact_at(into, at),
            HEADER,
            header.len,
            |_, chunk| {
                checksum.update(chunk);
                Ok(())
            },
        )?;
        if checksum.finalize() == header.checksum {
            Ok((undo, header))
        } else {
            Err(record::damaged())
        }
    }
}

/// Shows `visit` each chunk, with its distance from `start`.
fn read_chunks(
    read_exact: impl Fn(&mut [u8], u64) -> io::Result<()>,
    start: u64,
    len: u64,
    mut visit: impl FnMut(u64, &[u8]) -> io::Result<()>,
) -> io::Result<()> {
    let mut buffer = vec![0; len.min(CHUNK) as usize];
    (0..len).step_by(CHUNK as usize).try_for_each(|at| {
        let chunk = &mut buffer[..(len - at).min(CHUNK) as usize];
        read_exact(chunk, start + at)?;
        visit(at, chunk)
    })
}
