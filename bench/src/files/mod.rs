//! One interface to dafs and to its peers, so that all of them run the same workload.

mod calls;
mod libnfs;

use anyhow::{Context, Result, ensure};
use dafs_client::{Client, File, OpenOptions};

pub use calls::{CApi, Calls};
pub use libnfs::Libnfs;

use crate::data;

/// An open file of one [`Files`].
#[derive(Clone, Copy)]
pub struct Fd(usize);

/// The file calls that the workloads make. Paths start at the root of the export.
pub trait Files {
    /// What the tables call it.
    fn name(&self) -> &str;
    fn open(&mut self, path: &str, flags: i32) -> Result<Fd>;
    fn close(&mut self, fd: Fd) -> Result<()>;
    fn pread(&mut self, fd: Fd, buffer: &mut [u8], offset: u64) -> Result<usize>;
    fn pwrite(&mut self, fd: Fd, bytes: &[u8], offset: u64) -> Result<usize>;
    fn fsync(&mut self, fd: Fd) -> Result<()>;
    fn unlink(&mut self, path: &str) -> Result<()>;

    /// Commits what closed files have left unwritten. NFS does that in `close`.
    fn flush(&mut self) -> Result<()> {
        Ok(())
    }

    /// Fills `buffer` and checks it as [`data::check`] does.
    #[inline]
    fn read_checked(
        &mut self,
        fd: Fd,
        buffer: &mut [u8],
        offset: u64,
        thorough: bool,
    ) -> Result<usize> {
        ensure!(self.pread(fd, buffer, offset)? == buffer.len(), "a read at {offset} fell short");
        data::check(buffer, offset, thorough)?;
        Ok(buffer.len())
    }

    fn write_all(&mut self, fd: Fd, bytes: &[u8], offset: u64) -> Result<usize> {
        ensure!(self.pwrite(fd, bytes, offset)? == bytes.len(), "a write at {offset} fell short");
        Ok(bytes.len())
    }
}

/// dafs through its Rust API.
pub struct Dafs {
    name: String,
    open: Vec<Option<File>>,
    pub client: Client,
}

impl Dafs {
    pub fn new(name: &str, client: Client) -> Self {
        Self { name: name.to_owned(), open: Vec::new(), client }
    }

    fn file(&self, fd: Fd) -> Result<&File> {
        self.open[fd.0].as_ref().context("the file is closed")
    }
}

/// A counter that a workload relies on.
pub fn counter(client: &Client, name: &str) -> Result<f64> {
    Ok(client.counter(name).with_context(|| format!("no counter is named {name}"))? as f64)
}

impl Files for Dafs {
    fn name(&self) -> &str {
        &self.name
    }

    fn open(&mut self, path: &str, flags: i32) -> Result<Fd> {
        self.open.push(Some(self.client.open_with(path, &OpenOptions::from_flags(flags, 0o644)?)?));
        Ok(Fd(self.open.len() - 1))
    }

    fn close(&mut self, fd: Fd) -> Result<()> {
        let file = self.open[fd.0].take().context("the file is closed")?;
        while self.open.pop_if(|slot| slot.is_none()).is_some() {}
        Ok(file.close()?)
    }

    fn pread(&mut self, fd: Fd, buffer: &mut [u8], offset: u64) -> Result<usize> {
        Ok(self.file(fd)?.read_at(buffer, offset)?)
    }

    fn pwrite(&mut self, fd: Fd, bytes: &[u8], offset: u64) -> Result<usize> {
        Ok(self.file(fd)?.write_at(bytes, offset)?)
    }

    fn fsync(&mut self, fd: Fd) -> Result<()> {
        Ok(self.file(fd)?.sync_all()?)
    }

    fn unlink(&mut self, path: &str) -> Result<()> {
        Ok(self.client.remove_file(path)?)
    }

    fn flush(&mut self) -> Result<()> {
        Ok(self.client.flush()?)
    }
}

/// One open file, closed when dropped.
pub struct Open<'a> {
    pub files: Box<dyn Files + 'a>,
    pub fd: Fd,
}

impl<'a> Open<'a> {
    pub fn new(mut files: Box<dyn Files + 'a>, path: &str, flags: i32) -> Result<Self> {
        let fd = files.open(path, flags).with_context(|| format!("{}: {path}", files.name()))?;
        Ok(Self { files, fd })
    }

    #[inline]
    pub fn read(&mut self, buffer: &mut [u8], offset: u64, thorough: bool) -> Result<usize> {
        self.files.read_checked(self.fd, buffer, offset, thorough)
    }
}

impl Drop for Open<'_> {
    fn drop(&mut self) {
        // A workload that writes has called `fsync`.
        let _ = self.files.close(self.fd);
    }
}
