//! Internal: the fuzzer's way to the parsers of the server's files.

use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use dafs_proto::{Range, Rights};

use crate::config::Keyring;
use crate::state::Store;
use crate::storage::{File, Local, Storage};

/// Reads a file as `--keys` does, for a server with the volume `data`.
pub fn read_keys(path: &Path) -> Result<(), crate::ConfigError> {
    Keyring::load(path, &[("data".into(), "/".into())]).map(drop)
}

/// Reads a volume's state as a server that starts does, and rolls `file` back by undo file 0.
pub fn read_state(state_dir: &Path, export: &Path, file: &Path) -> io::Result<()> {
    let storage = Arc::new(Local::default());
    let file = open_to_write(&*storage, file)?;
    let (store, _) = Store::open(storage, state_dir, export, Duration::from_secs(1), None)?;
    store.enter_boot(1)?;
    crate::locks::load(&store)?;
    store.undo(0, &file, Range::new(0, 4096))
}

pub(crate) fn open_to_write(storage: &dyn Storage, path: &Path) -> io::Result<File> {
    let path = std::path::absolute(path)?;
    let (dir, name) = path.parent().zip(path.file_name()).ok_or(io::ErrorKind::IsADirectory)?;
    let found = storage.open(&storage.open_root(dir)?, name.as_bytes())?;
    Ok(storage.reopen(&found, Rights::WRITE)?)
}
