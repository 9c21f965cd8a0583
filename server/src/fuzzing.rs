//! Internal: the fuzzer's way to the parsers of the server's files.

use std::fs::File;
use std::path::Path;
use std::time::Duration;

use dafs_proto::Range;

use crate::config::Keyring;
use crate::state::Store;

/// Reads a file as `--keys` does, for a server with the volume `data`.
pub fn read_keys(path: &Path) -> Result<(), crate::ConfigError> {
    Keyring::load(path, &[("data".into(), "/".into())]).map(drop)
}

/// Reads a volume's state as a server that starts does, and rolls `file` back by undo file 0.
pub fn read_state(state_dir: &Path, export: &Path, file: &File) -> std::io::Result<()> {
    let (store, _) = Store::open(state_dir, export, Duration::from_secs(1), None)?;
    store.enter_boot(1)?;
    crate::locks::load(&store)?;
    store.undo(0, file, Range::new(0, 4096))
}
