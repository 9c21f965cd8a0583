//! Clients that the next server must not trust, noted on the export's root because the state
//! directory could not be written. `docs/formats.md` specifies it.

use std::collections::BTreeSet;
use std::io;

use rustix::io::Errno;

use super::record;
use crate::storage::{Change, File, Storage};

/// The name of the extended attribute. Clients can neither see nor set it.
pub(crate) const NAME: &str = "user.dafs.untrusted";

pub(crate) fn read(storage: &dyn Storage, root: &File) -> io::Result<BTreeSet<u64>> {
    match storage.get_xattr(root, NAME.as_bytes()) {
        Err(Errno::NODATA | Errno::OPNOTSUPP) => Ok(BTreeSet::new()),
        result => result.map_err(io::Error::from).and_then(|bytes| record::decode(&bytes)),
    }
    .map_err(|cause| error("read", cause))
}

/// Replaces the marks. With no client left, the attribute goes.
pub(crate) fn write(storage: &dyn Storage, root: &File, clients: &BTreeSet<u64>) -> io::Result<()> {
    let replace = || {
        let bytes = (!clients.is_empty()).then(|| record::encode(clients)).transpose()?;
        let (name, value) = (NAME.as_bytes(), bytes.as_deref());
        match storage.apply(Change::SetXattr { file: root, name, value, flags: 0 }) {
            Ok(_) => Ok(storage.sync(root)?),
            // There is nothing to remove, so no attempt to set it can have worked.
            Err(_) if value.is_none() && read(storage, root).is_ok_and(|it| it.is_empty()) => {
                Ok(())
            }
            Err(error) => Err(error.into()),
        }
    };
    replace().map_err(|cause| error("write", cause))
}

fn error(verb: &str, cause: io::Error) -> io::Error {
    let reason = format!("cannot {verb} the attribute {NAME} of the export's root: {cause}");
    io::Error::new(cause.kind(), reason)
}
