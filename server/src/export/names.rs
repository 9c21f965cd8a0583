//! Names in a directory: looking one up, making a file, and reading them all.

use std::mem::MaybeUninit;
use std::ops::ControlFlow;
use std::os::fd::{AsFd, OwnedFd};
use std::sync::Arc;

use dafs_proto::Rights;
use dafs_proto::limits::MAX_NAME;
use rustix::fs::{self, Mode, OFlags, RawDir, RawDirEntry, SeekFrom};
use rustix::io::{Errno, Result};

use super::{Descriptor, Export, Node, Stat};

/// Refuses all but one component that stays in its directory.
fn check_name(name: &[u8]) -> Result<()> {
    match name {
        b"" => Err(Errno::NOENT),
        b"." | b".." => Err(Errno::INVAL),
        _ if name.contains(&b'/') || name.contains(&0) => Err(Errno::INVAL),
        _ if name.len() > MAX_NAME => Err(Errno::NAMETOOLONG),
        _ => Ok(()),
    }
}

impl Export {
    /// What `name` leads to, in the directory `dir` that is open as `fd`.
    pub fn lookup(
        &self,
        dir: &Arc<Node>,
        fd: impl AsFd,
        name: &[u8],
    ) -> Result<Option<(Arc<Node>, Stat)>> {
        check_name(name)?;
        let epoch = self.epoch();
        let stat = match Stat::at(&fd, name) {
            Err(Errno::NOENT) => return Ok(None),
            result => Stat { epoch, ..result? },
        };
        let node = match self.known(stat.inode) {
            Some(node) if self.is(&node, fd.as_fd(), name, &stat) => node,
            _ => {
                let file_system = self.file_system_of((dir, fd.as_fd()), name, &stat)?;
                self.identify((dir, name), file_system, (fd.as_fd(), name), &stat)
            }
        };
        node.place.lock().seen = stat.fingerprint();
        if !Arc::ptr_eq(&node, &self.root) {
            node.add_name(dir, name);
        }
        Ok(Some((node, stat)))
    }

    /// Makes a regular file. It never opens one that exists.
    pub fn create_file(&self, dir: &Descriptor, name: &[u8], mode: u32) -> Result<OwnedFd> {
        let flags = OFlags::RDWR | OFlags::CREATE | OFlags::EXCL;
        self.open_in(dir, name, flags, Mode::from_raw_mode(mode))
    }

    /// The node of a file that [`create_file`](Self::create_file) made.
    pub fn adopt(&self, dir: &Arc<Node>, name: &[u8], fd: OwnedFd) -> Result<(Arc<Node>, Stat)> {
        let stat = Stat { epoch: self.epoch(), ..Stat::of(&fd)? };
        let node = self.identify((dir, name), dir.file_system.clone(), (fd.as_fd(), b""), &stat);
        node.add_name(dir, name);
        self.keep(&node, fd, Rights::READ | Rights::WRITE);
        Ok((node, stat))
    }
}

/// Shows `visit` the names after `cookie`, without `.` and `..`. True if it saw the last.
pub(crate) fn read_names(
    dir: &OwnedFd,
    cookie: u64,
    mut visit: impl FnMut(&RawDirEntry<'_>) -> Result<ControlFlow<()>>,
) -> Result<bool> {
    if cookie != 0 {
        fs::seek(dir, SeekFrom::Start(cookie))?;
    }
    let mut buffer = [MaybeUninit::uninit(); 8 << 10];
    let mut entries = RawDir::new(dir, &mut buffer);
    while let Some(entry) = entries.next() {
        let entry = match entry {
            // The directory was removed.
            Err(Errno::NOENT) => break,
            entry => entry?,
        };
        if !matches!(entry.file_name().to_bytes(), b"." | b"..") && visit(&entry)?.is_break() {
            return Ok(false);
        }
    }
    Ok(true)
}
