//! Clients that the next server must not trust, noted on the export's root because the state
//! directory could not be written. `docs/formats.md` specifies it.

use std::collections::BTreeSet;
use std::io;
use std::os::fd::AsFd;

use dafs_os::simulation::{self, DiskCall};
use dafs_proto::limits::MAX_XATTR;
use rustix::buffer::spare_capacity;
use rustix::fs::{self, XattrFlags};
use rustix::io::Errno;

use super::record;

/// The name of the extended attribute. Clients can neither see nor set it.
pub(crate) const NAME: &str = "user.dafs.untrusted";

pub(crate) fn read(root: impl AsFd) -> io::Result<BTreeSet<u64>> {
    let mut bytes = Vec::with_capacity(MAX_XATTR);
    match fs::fgetxattr(root, NAME, spare_capacity(&mut bytes)) {
        Err(Errno::NODATA | Errno::OPNOTSUPP) => Ok(BTreeSet::new()),
        result => result.map_err(io::Error::from).and_then(|_| record::decode(&bytes)),
    }
    .map_err(|cause| error("read", cause))
}

/// Replaces the marks. With no client left, the attribute goes.
pub(crate) fn write(root: impl AsFd, clients: &BTreeSet<u64>) -> io::Result<()> {
    let replace = || {
        if clients.is_empty() {
            match fs::fremovexattr(&root, NAME) {
                Ok(()) => {}
                // No attempt to set it can have worked.
                Err(_) if read(&root).is_ok_and(|marked| marked.is_empty()) => return Ok(()),
                Err(error) => return Err(error.into()),
            }
        } else {
            simulation::before(DiskCall::Write(root.as_fd(), 0..0))?;
            fs::fsetxattr(&root, NAME, &record::encode(clients)?, XattrFlags::empty())?;
        }
        Ok(crate::export::sync(&root)?)
    };
    replace().map_err(|cause| error("write", cause))
}

fn error(verb: &str, cause: io::Error) -> io::Error {
    let reason = format!("cannot {verb} the attribute {NAME} of the export's root: {cause}");
    io::Error::new(cause.kind(), reason)
}
