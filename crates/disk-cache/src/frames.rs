//! A file of checksummed entries that only grows: the form of the index and of the log.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use borsh::{BorshDeserialize, BorshSerialize};
use xxhash_rust::xxh3::xxh3_64;

use super::directory::private;
use crate::{Error, Result};

const VERSION: u32 = 1;
/// The magic, the version and their checksum, which tells a newer file from a damaged one.
pub(super) const HEADER: usize = 8 + 4 + 8;
/// An entry's length and checksum.
const FRAME: usize = 4 + 8;

/// What a file holds, up to its first bad entry.
pub(super) struct Contents<T> {
    pub entries: Vec<T>,
    /// Where the good part ends; 0 if even the header is bad or missing.
    pub end: u64,
    /// Whether the rest is more than one unfinished entry.
    pub damaged: bool,
}

pub(super) fn read<T: BorshDeserialize>(path: &Path, magic: &[u8; 8]) -> Result<Contents<T>> {
    let bytes = match fs::read(path) {
        Err(cause) if cause.kind() == io::ErrorKind::NotFound => Vec::new(),
        other => other.map_err(Error::at("read", path))?,
    };
    let version = bytes.strip_prefix(magic).and_then(|rest| rest.first_chunk().copied());
    match version.map(u32::from_le_bytes).filter(|&it| bytes.starts_with(&header(magic, it))) {
        Some(VERSION) => {}
        Some(newer) if newer > VERSION => {
            let why = format!("{path:?} has format version {newer}, which is newer than the");
            let why = format!("disk cache: {why} {VERSION} that this dafs reads: upgrade dafs");
            return Err(Error::new(libc::EINVAL, why));
        }
        _ => return Ok(Contents { entries: Vec::new(), end: 0, damaged: bytes.len() > HEADER }),
    }
    let (mut entries, mut end) = (Vec::new(), HEADER);
    loop {
        let rest = &bytes[end..];
        let frame = rest.get(..FRAME).and_then(|it| <(u32, u64)>::try_from_slice(it).ok());
        let body = frame.and_then(|(len, sum)| Some((rest[FRAME..].get(..len as usize)?, sum)));
        let good = body.filter(|(body, sum)| xxh3_64(body) == *sum);
        let Some((entry, len)) =
            good.and_then(|(it, _)| Some((T::try_from_slice(it).ok()?, it.len())))
        else {
            return Ok(Contents { entries, end: end as u64, damaged: body.is_some() });
        };
        entries.push(entry);
        end += FRAME + len;
    }
}

fn header(magic: &[u8; 8], version: u32) -> Vec<u8> {
    let fields = [&magic[..], &version.to_le_bytes()].concat();
    [&fields[..], &xxh3_64(&fields).to_le_bytes()].concat()
}

pub(super) fn push(bytes: &mut Vec<u8>, entry: &impl BorshSerialize) {
    let body = crate::encode(entry);
    bytes.extend_from_slice(&(body.len() as u32).to_le_bytes());
    bytes.extend_from_slice(&xxh3_64(&body).to_le_bytes());
    bytes.extend_from_slice(&body);
}

/// Adds to a file.
pub(super) struct Writer {
    file: File,
    path: PathBuf,
    pub end: u64,
}

impl Writer {
    /// Drops whatever follows `end`.
    pub fn open(path: &Path, magic: &[u8; 8], end: u64) -> Result<Self> {
        let file = private().create(true).open(path).map_err(Error::at("open", path))?;
        file.set_len(end).map_err(Error::at("truncate", path))?;
        let mut writer = Self { file, path: path.to_owned(), end };
        if end == 0 {
            writer.append(&header(magic, VERSION))?;
        }
        Ok(writer)
    }

    /// After a failure, the next entries take the place of these.
    pub fn append(&mut self, bytes: &[u8]) -> Result<()> {
        if let Err(cause) = self.file.write_all_at(bytes, self.end) {
            let _ = self.file.set_len(self.end);
            return Err(Error::at("write", &self.path)(cause));
        }
        self.end += bytes.len() as u64;
        Ok(())
    }

    pub fn sync(&self) -> Result<()> {
        self.file.sync_data().map_err(Error::at("sync", &self.path))
    }
}
