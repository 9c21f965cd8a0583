//! The simulated disk as the server's storage.

use std::io::{self, IoSliceMut};
use std::num::NonZeroU64;
use std::path::Path;

use dafs_os::clock;
use dafs_os::simulation::is_planted;
use dafs_proto::{Rights, Usage};
use dafs_server::storage::{
    Applied, Area, Change, File, FileSystemInfo, Handle, HandleKind, Latency, Local, Mount, Stat,
    Storage, Visit, Watcher,
};
use rustix::fs::Advice;
use rustix::io::{Errno, Result};

use super::{Ailment, has, wait_out};
use crate::scheduler::{Process, one_in};

/// Keeps the files in a real directory. It adds the ailments, decides what is durable, and hides
/// whatever would differ from run to run.
#[derive(Default)]
pub struct SimulatedDisk(Local);

impl Storage for SimulatedDisk {
    fn await_writable(&self, area: Area) -> Result<()> {
        match area {
            Area::Export => wait_out(Ailment::Stalled),
            Area::State if has(Ailment::StateReadOnly) => return Err(Errno::ROFS),
            Area::State => wait_out(Ailment::StateStalled),
        }
        Ok(())
    }

    fn apply(&self, change: Change<'_>) -> Result<Applied> {
        match change {
            Change::Write { .. } if has(Ailment::Full) => {
                return Ok(Applied { stopped_by: Some(Errno::NOSPC), ..Applied::default() });
            }
            Change::Link { name, .. }
                if name.starts_with(b"1-") && is_planted("no-hidden-link") =>
            {
                return Err(Errno::PERM);
            }
            Change::Link { dir, .. } if super::is_beyond_links(Local::fd(dir)) => {
                return Err(Errno::XDEV);
            }
            Change::SetXattr { value: Some(_), .. } | Change::Copy { .. } if has(Ailment::Full) => {
                return Err(Errno::NOSPC);
            }
            Change::Write { file, offset, data } => {
                let len: usize = data.iter().map(|part| part.len()).sum();
                super::note_write(Local::fd(file), offset..offset + len as u64);
            }
            Change::Copy { to: (file, offset), .. } => {
                let applied = self.0.apply(change)?;
                super::note_write(Local::fd(file), offset..offset + applied.count as u64);
                return Ok(applied);
            }
            _ => {}
        }
        self.0.apply(change)
    }

    fn sync(&self, file: &File) -> Result<()> {
        if is_planted("skip-fsync") { Ok(()) } else { super::sync(Local::fd(file), clock::wall()) }
    }

    fn sync_file_system(&self, root: &File) -> Result<()> {
        super::sync_all(Local::fd(root), clock::wall())
    }

    fn boot(&self) -> u64 {
        super::boot(Process::current().host())
    }

    fn stat(&self, dir: &File, name: &[u8]) -> Result<Stat> {
        let mut status = Local::statx(dir, name)?;
        super::disguise(&mut status, clock::wall());
        Ok(status.into())
    }

    fn handle(&self, _: &File, _: &[u8], _: HandleKind) -> Option<Handle> {
        None
    }

    fn file_system(&self, _: &File) -> Result<FileSystemInfo> {
        let latency = if super::is_shared() || one_in(2) { Latency::Remote } else { Latency::Disk };
        Ok(FileSystemInfo { kind: 0, fsid: 0, latency, splits_links: false })
    }

    fn mounts(&self, _: &File) -> io::Result<Vec<Mount>> {
        Ok(Vec::new())
    }

    fn has_outside_writers(&self) -> bool {
        false
    }

    fn watcher(&self) -> Result<Box<dyn Watcher>> {
        Err(Errno::NOSYS)
    }

    fn take_unseen_change(&self) -> bool {
        has(Ailment::Overflowing) && one_in(4)
    }

    fn open_root(&self, path: &Path) -> io::Result<File> {
        self.0.open_root(path)
    }

    fn open(&self, dir: &File, name: &[u8]) -> Result<File> {
        self.0.open(dir, name)
    }

    fn reopen(&self, file: &File, access: Rights) -> Result<File> {
        self.0.reopen(file, access)
    }

    fn list(&self, dir: &File, cookie: u64, visit: &mut Visit<'_>) -> Result<bool> {
        self.0.list(dir, cookie, visit)
    }

    fn read(
        &self,
        file: &File,
        offset: u64,
        into: &mut [IoSliceMut<'_>],
        may_wait: bool,
    ) -> Result<usize> {
        self.0.read(file, offset, into, may_wait)
    }

    fn seek(&self, file: &File, offset: u64, hole: bool) -> Result<Option<u64>> {
        Ok(super::seek(Local::fd(file), offset, hole))
    }

    fn advise(&self, file: &File, offset: u64, len: Option<NonZeroU64>, how: Advice) -> Result<()> {
        self.0.advise(file, offset, len, how)
    }

    fn read_link(&self, link: &File) -> Result<Vec<u8>> {
        self.0.read_link(link)
    }

    fn get_xattr(&self, file: &File, name: &[u8]) -> Result<Vec<u8>> {
        self.0.get_xattr(file, name)
    }

    fn list_xattrs(&self, file: &File) -> Result<Vec<u8>> {
        self.0.list_xattrs(file)
    }

    fn usage(&self, file: &File) -> Result<Usage> {
        self.0.usage(file)
    }

    fn is_read_only(&self, file: &File) -> bool {
        self.0.is_read_only(file)
    }
}
