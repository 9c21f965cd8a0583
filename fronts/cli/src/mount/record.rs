//! Which sessions the mounts of this host have, so that a new one can end that of a dead one.
//!
//! A mount keeps its record locked for as long as its process lives. Records only save the wait for
//! a lease, so a mount goes on without one that cannot be made or read.

use std::fs::{self, DirBuilder, File};
use std::io::{self, Write};
use std::os::unix::fs::DirBuilderExt;
use std::path::PathBuf;
use std::time::Duration;

/// Starts a record, and gives its version. The source follows, and the file's name is the number.
const HEAD: &str = "dafs-mount-1\n";
/// A dead mount's record is dropped at this age, by a mount of any source.
const STALE: Duration = Duration::from_secs(24 * 3600);

pub struct Record(Option<(PathBuf, File)>);

fn directory() -> Option<PathBuf> {
    let runtime = match rustix::process::geteuid().is_root() {
        true => PathBuf::from("/run"),
        false => std::env::var_os("XDG_RUNTIME_DIR")?.into(),
    };
    runtime.is_absolute().then(|| runtime.join("dafs-mounts"))
}

impl Record {
    pub fn create(source: &str, number: u64) -> Self {
        let create = |directory: PathBuf| -> io::Result<_> {
            DirBuilder::new().recursive(true).mode(0o700).create(&directory)?;
            let path = directory.join(format!("{number:016x}"));
            let mut file = File::create_new(&path)?;
            // The lock comes first, so a whole record without one is a dead mount's.
            file.lock()?;
            file.write_all(format!("{HEAD}{source}\n").as_bytes()).map(|()| (path, file))
        };
        let created = directory().map(create).transpose();
        Self(
            created
                .inspect_err(|error| tracing::debug!("no record of the mount: {error}"))
                .ok()
                .flatten(),
        )
    }

    /// The session has ended.
    pub fn remove(self) {
        if let Some((path, _locked)) = self.0 {
            let _ = fs::remove_file(path);
        }
    }
}

/// Calls `end` with the number of each dead mount of `source`.
pub fn end_predecessors(source: &str, end: impl Fn(u64) -> dafs_client::Result<()>) {
    let entries = directory().and_then(|directory| fs::read_dir(directory).ok());
    for entry in entries.into_iter().flatten().flatten() {
        let number = entry.file_name().to_str().and_then(|it| u64::from_str_radix(it, 16).ok());
        let (Some(number), Ok(file)) = (number, File::open(entry.path())) else { continue };
        // In this order: a record that is still being made is unlocked, but empty too.
        let is_ours =
            io::read_to_string(&file).is_ok_and(|text| text == format!("{HEAD}{source}\n"));
        if file.try_lock().is_err() {
            continue;
        }
        let age =
            file.metadata().and_then(|it| it.modified()).ok().and_then(|it| it.elapsed().ok());
        let is_ended = is_ours && end(number).is_ok();
        if is_ended {
            tracing::warn!(
                "took over from a mount that had died; writes that it had not sent are lost"
            );
        }
        if is_ended || !is_ours && age > Some(STALE) {
            let _ = fs::remove_file(entry.path());
        }
    }
}
