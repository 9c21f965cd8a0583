//! Files that are made with no name.

use std::os::fd::OwnedFd;
use std::sync::Arc;

use dafs_proto::Rights;
use rustix::fs::{Mode, OFlags};
use rustix::io::Result;

use super::{Descriptor, Export, Node, Stat};

impl Export {
    /// Makes a regular file as `O_TMPFILE` does. An `exclusive` one can never be linked.
    pub fn create_unnamed(&self, dir: &Descriptor, mode: u32, exclusive: bool) -> Result<OwnedFd> {
        let mut flags = OFlags::RDWR | OFlags::TMPFILE;
        flags.set(OFlags::EXCL, exclusive);
        self.open_in(dir, b".", flags, Mode::from_raw_mode(mode))
    }

    /// The node of a file that [`create_unnamed`](Self::create_unnamed) made in `dir`.
    pub fn adopt_unnamed(&self, dir: &Arc<Node>, fd: OwnedFd) -> Result<(Arc<Node>, Stat)> {
        let (node, stat) = self.adopt(dir, b"", fd)?;
        node.mark_removed();
        self.descriptors.pin(&node, self.descriptor(&node, Rights::NONE)?);
        Ok((node, stat))
    }
}
