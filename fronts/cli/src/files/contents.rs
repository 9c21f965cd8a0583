//! The open files of a copy, on this host or on a volume.

use std::fs;
use std::io::{self, Read, Seek, SeekFrom};
use std::ops::Range;
use std::os::unix::fs::FileExt;

use dafs_client::Extent;
use rustix::io::Errno;

/// A file that is being read.
pub enum Source {
    Local(fs::File),
    Remote(dafs_client::File),
}

/// A new file that is being written.
pub enum Sink {
    Local(fs::File),
    Remote(dafs_client::File),
}

impl Source {
    /// Goes to the next run of data at `offset` or later, and tells where that lies.
    ///
    /// The last run has no end, since a pipe or a file in `/proc` is longer than its size says.
    pub fn next_data(&mut self, offset: u64) -> io::Result<Range<u64>> {
        let (is_file, size) = match self {
            Self::Local(file) => file.metadata().map(|it| (it.is_file(), it.len()))?,
            Self::Remote(file) => file.metadata().map(|it| (it.is_file(), it.len()))?,
        };
        if !is_file || offset >= size {
            return Ok(offset..u64::MAX);
        }
        let start = self.find(offset, Extent::Data, size)?.unwrap_or(size);
        let end = self.find(start, Extent::Hole, size)?.filter(|&end| start < end && end < size);
        match self {
            Self::Local(file) => file.seek(SeekFrom::Start(start))?,
            Self::Remote(file) => file.seek(SeekFrom::Start(start))?,
        };
        Ok(start..end.unwrap_or(u64::MAX))
    }

    fn find(&self, offset: u64, what: Extent, size: u64) -> io::Result<Option<u64>> {
        use rustix::fs::SeekFrom::{Data, Hole};
        match self {
            Self::Remote(file) => Ok(file.find_extent(offset, what)?),
            Self::Local(file) => {
                match rustix::fs::seek(
                    file,
                    if what == Extent::Data { Data(offset) } else { Hole(offset) },
                ) {
                    Err(Errno::NXIO) => Ok(None),
                    Err(Errno::INVAL | Errno::OPNOTSUPP) => Ok(what.in_full_file(offset, size)),
                    found => Ok(Some(found?)),
                }
            }
        }
    }

    /// Has the server copy up to `len` bytes at `offset` to the same place in `sink`, and goes past
    /// them. It gives none if the data has to pass through this host.
    pub fn copy_on_server(&self, sink: &Sink, offset: u64, len: u64) -> io::Result<Option<u64>> {
        let (Self::Remote(from), Sink::Remote(to)) = (self, sink) else { return Ok(None) };
        let count = match from.copy_on_server(offset, to, offset, len) {
            Err(error) if matches!(error.errno(), libc::EOPNOTSUPP | libc::EXDEV) => {
                return Ok(None);
            }
            count => count?,
        };
        from.seek_to(SeekFrom::Start(offset + count))?;
        Ok(Some(count))
    }
}

impl Read for Source {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        match self {
            Self::Local(file) => file.read(buffer),
            Self::Remote(file) => file.read(buffer),
        }
    }
}

impl Sink {
    pub fn write_all_at(&self, mut data: &[u8], mut offset: u64) -> io::Result<()> {
        match self {
            Self::Local(file) => file.write_all_at(data, offset)?,
            Self::Remote(file) => {
                while !data.is_empty() {
                    let len = file.write_at(data, offset)?;
                    (data, offset) = (&data[len..], offset + len as u64);
                }
            }
        }
        Ok(())
    }

    pub fn set_len(&self, len: u64) -> io::Result<()> {
        match self {
            Self::Local(file) => file.set_len(len),
            Self::Remote(file) => Ok(file.set_len(len)?),
        }
    }

    pub fn close(self, sync: bool) -> io::Result<()> {
        match self {
            Self::Local(file) if sync => file.sync_all(),
            Self::Local(_) => Ok(()),
            Self::Remote(file) if sync => Ok(file.sync_all()?),
            Self::Remote(file) => Ok(file.close()?),
        }
    }
}
