//! A cache's directory, and the right to change it.

use std::fs::{self, DirBuilder, File, OpenOptions, TryLockError};
use std::os::unix::fs::{DirBuilderExt, FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use crate::{Error, Result};

pub(super) const INDEX: &str = "dafs-index";
pub(super) const LOG: &str = "dafs-log";
const LOCK: &str = "dafs-lock";
/// A process that has just been killed may keep its lock for a moment.
const PATIENCE: Duration = Duration::from_secs(1);

/// The directory of a cache. Clones share the lock.
#[derive(Clone)]
pub struct Directory {
    path: PathBuf,
    lock: Option<Arc<File>>,
}

impl Directory {
    /// Makes the directory if need be, and keeps every other user out of it.
    pub fn lock(path: &Path) -> Result<Self> {
        let made = DirBuilder::new().recursive(true).mode(0o700).create(path);
        let path = made.and_then(|()| path.canonicalize()).map_err(Error::at("create", path))?;
        let name = path.join(LOCK);
        let lock = private().create(true).open(&name).map_err(Error::at("open", &name))?;
        let deadline = dafs_os::clock::now() + PATIENCE;
        while let Err(failure) = lock.try_lock() {
            if let TryLockError::Error(cause) = failure {
                return Err(Error::at("lock", &name)(cause));
            }
            if dafs_os::clock::now() > deadline {
                let user =
                    fs::read_to_string(&name).ok().and_then(|id| id.trim().parse::<u32>().ok());
                let user = user.map_or("another process".into(), |id| format!("process {id}"));
                let remedy = "end it, or give this client a disk-cache= of its own";
                let why = format!("the disk cache {path:?} is in use (locked) by {user}: {remedy}");
                return Err(Error::new(libc::EBUSY, why));
            }
            dafs_os::thread::sleep(Duration::from_millis(10));
        }
        // The number only improves the message above.
        let _ = lock.write_all_at(format!("{:<10}\n", std::process::id()).as_bytes(), 0);
        Ok(Self { path, lock: Some(Arc::new(lock)) })
    }

    /// An existing cache that may be in use. Nothing in it is changed.
    pub fn inspect(path: &Path) -> Result<Self> {
        if [INDEX, LOG, LOCK].iter().any(|name| path.join(name).exists()) {
            return Ok(Self { path: path.to_owned(), lock: None });
        }
        let why = format!("there is no disk cache in {path:?}: connect once with disk-cache=DIR");
        Err(Error::new(libc::ENOENT, why))
    }

    /// Lets the next user in, even while a forked child still has the descriptor.
    pub fn unlock(&self) {
        if let Some(lock) = &self.lock {
            // At the latest, the lock ends with its descriptor.
            let _ = lock.unlock();
        }
    }

    /// Where it is.
    pub fn path(&self) -> &Path {
        &self.path
    }

    pub(super) fn is_locked(&self) -> bool {
        self.lock.is_some()
    }

    /// The file that a number and a suffix name.
    pub(super) fn file(&self, number: u64, suffix: &str) -> PathBuf {
        self.path.join(format!("{number:016x}.{suffix}"))
    }

    /// The numbers and sizes of the files with a suffix.
    pub(super) fn files(&self, suffix: &str) -> Result<Vec<(u64, u64)>> {
        let mut found = Vec::new();
        for entry in fs::read_dir(&self.path).map_err(Error::at("list", &self.path))? {
            let entry = entry.map_err(Error::at("list", &self.path))?;
            let name = entry.file_name();
            let number =
                name.to_str().and_then(|name| u64::from_str_radix(name.get(..16)?, 16).ok());
            if let Some(number) = number.filter(|&number| self.file(number, suffix) == entry.path())
            {
                found.push((number, entry.metadata().map_or(0, |metadata| metadata.len())));
            }
        }
        found.sort_unstable();
        Ok(found)
    }

    pub(super) fn sync(&self) -> Result<()> {
        let synced = File::open(&self.path).and_then(|directory| directory.sync_all());
        synced.map_err(Error::at("sync", &self.path))
    }
}

/// Opens for reading and writing, and creates for the owner alone.
pub(super) fn private() -> OpenOptions {
    let mut options = OpenOptions::new();
    options.read(true).write(true).mode(0o600);
    options
}

pub(super) fn remove(path: &Path) -> Result<()> {
    match fs::remove_file(path) {
        Err(cause) if cause.kind() != std::io::ErrorKind::NotFound => {
            Err(Error::at("remove", path)(cause))
        }
        _ => Ok(()),
    }
}

/// What a file of `len` bytes takes on the disk.
pub(super) fn footprint(len: u64) -> u64 {
    len.next_multiple_of(4096)
}
