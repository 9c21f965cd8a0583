//! What other processes ask of a running mount, through extended attributes of its root.

use std::io;
use std::path::{Path, PathBuf};
use std::time::Duration;

use rustix::event::{PollFd, PollFlags, Timespec};
use rustix::io::Errno;
use rustix::process::{Pid, PidfdFlags};

use crate::{Flags, point, table};

/// Reading it flushes. The value is empty, or says what went wrong. For a name in `system.` the
/// kernel checks no permission, which would wait for a server that is away.
pub(crate) const SYNC: &str = "system.dafs.sync";
/// As `SYNC`, and the mount delays no write past a close for as long as the reader lives.
pub(crate) const UNMOUNTING: &str = "system.dafs.unmounting";
pub(crate) const PROCESS: &str = "system.dafs.process";

/// A volume that is mounted, by this process or another.
#[derive(Debug)]
pub struct Control(PathBuf);

impl Control {
    /// The mount on `directory`.
    pub fn at(directory: &Path) -> io::Result<Self> {
        let path = point::resolve(directory).map_err(|error| {
            io::Error::new(error.kind(), format!("cannot find {directory:?}: {error}"))
        })?;
        if table::find(&path).is_none_or(|found| found.kind != point::KIND) {
            let why =
                format!("no volume is mounted on {directory:?}: `findmnt -t fuse.dafs` lists them");
            return Err(io::Error::other(why));
        }
        Ok(Self(path))
    }

    /// Puts every delayed write on the server's stable storage.
    pub fn sync(&self) -> io::Result<()> {
        // This much the kernel does: it hands the mount what programs have stored into mappings.
        // An earlier failure of that was reported to the program, or comes again in the flush.
        let _ = std::fs::File::open(&self.0).map(rustix::fs::syncfs);
        self.flush(SYNC)
    }

    /// As [`sync`](Self::sync), and while this process lives, each close syncs its file. A mount
    /// with an open file cannot be unmounted, so an unmount then leaves nothing behind.
    pub fn prepare_to_unmount(&self) -> io::Result<()> {
        self.flush(UNMOUNTING)
    }

    /// Runs `unmount`, and then waits up to `limit` for the mount's process, which still has its
    /// session and its disk cache. That process stays if the volume is bound elsewhere too.
    pub fn await_end<T>(
        &self,
        limit: Duration,
        unmount: impl FnOnce() -> io::Result<T>,
    ) -> io::Result<T> {
        let pid = self.get(PROCESS).ok().and_then(|pid| Pid::from_raw(pid.parse().ok()?));
        let process =
            pid.and_then(|pid| rustix::process::pidfd_open(pid, PidfdFlags::empty()).ok());
        let unmounted = unmount()?;
        if let (Some(process), Ok(limit)) = (process, Timespec::try_from(limit)) {
            let _ = rustix::event::poll(&mut [PollFd::new(&process, PollFlags::IN)], Some(&limit));
        }
        Ok(unmounted)
    }

    /// Changes the flags. Only root may.
    pub fn remount(&self, flags: Flags) -> io::Result<()> {
        rustix::mount::mount_remount(&self.0, flags.0, "")
            .map_err(|errno| io::Error::other(format!("cannot remount {:?}: {errno}", self.0)))?;
        self.sync()
    }

    /// One of the mount's counters, if it has one of that name.
    pub fn counter(&self, name: &str) -> io::Result<Option<u64>> {
        match self.get(&format!("dafs.counter.{name}")) {
            Err(Errno::NODATA) => Ok(None),
            value => Ok(value?.parse().ok()),
        }
    }

    fn flush(&self, name: &str) -> io::Result<()> {
        match self.get(name)? {
            failure if failure.is_empty() => Ok(()),
            failure => Err(io::Error::other(failure)),
        }
    }

    fn get(&self, name: &str) -> Result<String, Errno> {
        let mut value = [0; 4096];
        let len = rustix::fs::getxattr(&self.0, name, &mut value)?;
        Ok(String::from_utf8_lossy(&value[..len]).into_owned())
    }
}
