//! The state of a volume that several servers take turns at.

use std::fs::{self, File};
use std::io;
use std::path::Path;
use std::sync::Arc;

use crate::storage::Storage;

use super::{Store, directory_name, numbered};

const IDENTITY: &str = "identity";

/// While it lives, no server outside the cluster can open the volume's state.
pub(crate) struct Share {
    /// The same for all servers that see the same state.
    pub identity: u64,
    _lock: File,
}

impl Share {
    /// Opens the state beside the volume's owner, and changes nothing that the owner uses.
    pub fn join(storage: Arc<dyn Storage>, state_dir: &Path, export: &Path) -> io::Result<Self> {
        let export = export.canonicalize()?;
        let path = state_dir.join(directory_name(&export));
        let store = Store::at(storage, path)?;
        store.lock(&export, File::try_lock_shared)?;
        loop {
            if let Some(identity) = store.read(IDENTITY)? {
                return Ok(Self { identity, _lock: store.dir });
            }
            // A link, unlike a rename, lets only the first of several servers through.
            let identity = dafs_os::random();
            let draft = numbered("identity-", identity);
            store.write(&draft, &identity)?;
            let linked = fs::hard_link(store.path.join(&draft), store.path.join(IDENTITY));
            store.remove(&draft)?;
            match linked {
                Err(error) if error.kind() == io::ErrorKind::AlreadyExists => {}
                linked => linked.map_err(|error| store.error("write", IDENTITY, error))?,
            }
        }
    }
}
