//! An open file on the volume, as all of its descriptors share it.

use std::io::SeekFrom;
use std::os::fd::OwnedFd;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Mutex, OnceLock};

use dafs_client::{Client, Extent, File, OpenOptions, Result};
use libc::{O_APPEND, O_CLOEXEC, O_CREAT, O_EXCL, O_NOCTTY, O_NOFOLLOW, O_PATH, O_TRUNC};

use crate::inside::fail;
use crate::location::{self, Identity, as_path};
use crate::record::{Cursor, Record};
use crate::session::{self, lock};

/// What `F_SETFL` changes.
const SETTABLE: i32 = O_APPEND | libc::O_NONBLOCK | libc::O_NOATIME | libc::O_DIRECT;
/// Linux moves no more in one call.
const MAX_TRANSFER: usize = 0x7fff_f000;

#[derive(Default)]
pub struct Description {
    /// Opened on first use if it is inherited.
    file: OnceLock<File>,
    /// Where on the volume it was last seen.
    path: Mutex<Vec<u8>>,
    /// Which file another process opened.
    inherited: Option<Identity>,
    /// In use until there is a record.
    cursor: Cursor,
    record: OnceLock<Record>,
    /// Held while the position is used, and while it moves to the record. Between processes it
    /// changes atomically, so that one that is killed leaves no lock behind.
    turn: Mutex<()>,
    /// Whether a lock was taken through it and may still be held.
    pub locked: AtomicBool,
}

impl Description {
    pub fn open(client: &Client, path: &[u8], flags: i32, mode: u32) -> Result<Self> {
        let file = client.open_with(as_path(path), &OpenOptions::from_flags(flags, mode)?)?;
        let flags = flags & !(O_CREAT | O_EXCL | O_TRUNC | O_CLOEXEC | O_NOCTTY);
        let cursor = Cursor { flags: flags.into(), ..Cursor::default() };
        Ok(Self { file: file.into(), path: path.to_vec().into(), cursor, ..Self::default() })
    }

    pub fn inherited(record: Record) -> Self {
        let (path, inherited) = (record.path().to_vec().into(), Some(record.identity()));
        Self { path, inherited, record: record.into(), ..Self::default() }
    }

    /// An inherited working directory.
    pub fn directory(path: Vec<u8>, identity: Option<Identity>) -> Self {
        let cursor = Cursor { flags: O_PATH.into(), ..Cursor::default() };
        Self { path: path.into(), inherited: identity, cursor, ..Self::default() }
    }

    pub fn is_inherited(&self) -> bool {
        self.inherited.is_some()
    }

    #[inline]
    pub fn file(&self) -> Result<&File> {
        self.file.get().map_or_else(|| self.reopen(), Ok)
    }

    /// The file, if this process has used it.
    pub fn opened(&self) -> Option<&File> {
        self.file.get()
    }

    #[cold]
    fn reopen(&self) -> Result<&File> {
        let client = session::client()?;
        let options = OpenOptions::from_flags(self.flags(), 0)?.unnamed(false);
        let open = |path: &[u8]| {
            let file = client.open_with(as_path(path), &options)?;
            match self.inherited {
                Some(identity) if identity != file.metadata()?.into() => fail(libc::ESTALE),
                _ => Ok(file),
            }
        };
        let mut path = lock(&self.path);
        let file = match (open(&path), self.inherited) {
            (Err(error), Some(identity)) if moved(error.errno()) => {
                *path = location::search(client, identity, &path)?;
                open(&path)?
            }
            (file, _) => file?,
        };
        Ok(self.file.get_or_init(|| file))
    }

    /// A path that leads to the file now, or `ENOENT` if it was removed.
    pub fn path(&self) -> Result<Vec<u8>> {
        let gone = |error: dafs_client::Error| match error.errno() {
            libc::ESTALE => dafs_client::Error::from_errno(libc::ENOENT),
            _ => error,
        };
        let (client, file) = (session::client()?, self.file().map_err(gone)?);
        let mut path = lock(&self.path);
        let there = OpenOptions::from_flags(O_PATH | self.flags() & O_NOFOLLOW, 0)?;
        match client.open_with(as_path(&path), &there) {
            Ok(there) if there.node()?.id() == file.node()?.id() => return Ok(path.clone()),
            Err(error) if !moved(error.errno()) => return Err(error),
            _ => {}
        }
        let metadata = file.metadata().map_err(gone)?;
        if metadata.links() == 0 {
            return fail(libc::ENOENT);
        }
        *path = location::search(client, metadata.into(), &path).map_err(gone)?;
        Ok(path.clone())
    }

    /// What another process needs to find the file. It fails there if this fails here.
    pub fn whereabouts(&self) -> (Identity, Vec<u8>) {
        let identity = self.file().and_then(File::metadata).map(Identity::from);
        let path = self.path().unwrap_or_else(|_| lock(&self.path).clone());
        (identity.unwrap_or(Identity::NONE), path)
    }

    pub fn is_published(&self) -> bool {
        self.record.get().is_some()
    }

    /// Moves the position to a record, unless it is there, and gives a descriptor of the record.
    pub fn publish(&self) -> Result<Option<OwnedFd>> {
        let (identity, path) = self.whereabouts();
        let _turn = lock(&self.turn);
        if self.is_published() {
            return Ok(None);
        }
        let position = self.cursor.position.load(Relaxed).into();
        let cursor = Cursor { position, flags: self.flags().into() };
        let (record, fd) = Record::create(cursor, identity, &path)?;
        self.record.get_or_init(|| record);
        Ok(Some(fd))
    }

    #[inline]
    fn cursor(&self) -> &Cursor {
        self.record.get().map_or(&self.cursor, Record::cursor)
    }

    pub fn flags(&self) -> i32 {
        self.cursor().flags.load(Relaxed)
    }

    pub fn set_flags(&self, flags: i32) {
        let _turn = lock(&self.turn);
        self.cursor().flags.store(self.flags() & !SETTABLE | flags & SETTABLE, Relaxed);
    }

    /// Reads at `offset`, or else at the position.
    #[inline]
    pub fn read(&self, buffer: &mut [u8], offset: Option<i64>) -> Result<usize> {
        let (file, len) = (self.file()?, buffer.len().min(MAX_TRANSFER));
        if let Some(offset) = offset {
            return file.read_at(&mut buffer[..len], unsigned(offset)?);
        }
        let _turn = lock(&self.turn);
        let position = &self.cursor().position;
        loop {
            let at = position.load(Relaxed);
            let count = file.read_at(&mut buffer[..len], at)?;
            if position.compare_exchange(at, at + count as u64, Relaxed, Relaxed).is_ok() {
                return Ok(count);
            }
        }
    }

    /// The file, and whether it appends. Any process that shares it may have changed that.
    fn to_write(&self) -> Result<(&File, bool)> {
        let (file, append) = (self.file()?, self.flags() & O_APPEND != 0);
        if append != (file.flags() & O_APPEND != 0) {
            file.set_append(append);
        }
        Ok((file, append))
    }

    /// As `copy_file_range`. An end with no offset uses its position, and moves it.
    pub fn copy(
        &self,
        offset: Option<i64>,
        to: &Self,
        to_offset: Option<i64>,
        len: usize,
    ) -> Result<usize> {
        let ends = [(self, offset), (to, to_offset)];
        let [start, to_start] = ends.map(|(end, offset)| {
            offset.map_or_else(|| Ok(end.cursor().position.load(Relaxed)), unsigned)
        });
        let len = len.min(MAX_TRANSFER) as u64;
        let count = self.file()?.copy_range(start?, to.to_write()?.0, to_start?, len)?;
        for (end, _) in ends.iter().filter(|(_, offset)| offset.is_none()) {
            let _turn = lock(&end.turn);
            end.cursor().position.fetch_add(count, Relaxed);
        }
        Ok(count as usize)
    }

    /// Writes at `offset`, or else at the position.
    pub fn write(&self, data: &[u8], offset: Option<i64>) -> Result<usize> {
        let ((file, append), data) = (self.to_write()?, &data[..data.len().min(MAX_TRANSFER)]);
        if let Some(offset) = offset {
            return file.write_at(data, unsigned(offset)?);
        }
        let _turn = lock(&self.turn);
        let position = &self.cursor().position;
        if append && !data.is_empty() {
            let count = file.write_next(data)?;
            position.store(file.seek_to(SeekFrom::Current(0))?, Relaxed);
            return Ok(count);
        }
        // Taking the range first keeps two processes from writing to the same one.
        let at = position.fetch_add(data.len() as u64, Relaxed);
        let written = file.write_at(data, at);
        let (end, count) = (at.wrapping_add(data.len() as u64), *written.as_ref().unwrap_or(&0));
        if count < data.len() {
            let _ = position.compare_exchange(end, at + count as u64, Relaxed, Relaxed);
        }
        written
    }

    pub fn seek(&self, offset: i64, whence: i32) -> Result<i64> {
        if self.flags() & O_PATH != 0 {
            return fail(libc::EBADF);
        }
        let size = || Ok::<_, dafs_client::Error>(self.file()?.metadata()?.len() as i64);
        let _turn = lock(&self.turn);
        let position = &self.cursor().position;
        loop {
            let at = position.load(Relaxed);
            let target = match whence {
                libc::SEEK_SET => Some(offset),
                libc::SEEK_CUR => offset.checked_add(at as i64),
                libc::SEEK_END => offset.checked_add(size()?),
                _ => match Extent::from_whence(whence) {
                    Some(what) => match self.file()?.find_extent(offset as u64, what)? {
                        None => return fail(libc::ENXIO),
                        Some(found) => Some(found as i64),
                    },
                    None => None,
                },
            };
            let target = unsigned(target.unwrap_or(-1))?;
            if position.compare_exchange(at, target, Relaxed, Relaxed).is_ok() {
                return Ok(target as i64);
            }
        }
    }
}

/// An offset or a length from the program.
pub fn unsigned(value: i64) -> Result<u64> {
    u64::try_from(value).or_else(|_| fail(libc::EINVAL))
}

/// Whether an open failed in a way that means that the path now leads elsewhere.
fn moved(errno: i32) -> bool {
    matches!(errno, libc::ENOENT | libc::ENOTDIR | libc::EISDIR | libc::ELOOP | libc::ESTALE)
}
