//! The node of a name that is looked up, and of a file that has just been made.

use std::sync::Arc;

use dafs_proto::Rights;
use dafs_proto::limits::MAX_NAME;
use rustix::io::{Errno, Result};

use super::{Export, Node, is_reserved};
use crate::storage::{File, Stat};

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
        fd: &File,
        name: &[u8],
    ) -> Result<Option<(Arc<Node>, Stat)>> {
        check_name(name)?;
        if is_reserved(name) {
            return Ok(None);
        }
        let epoch = self.epoch();
        let stat = match self.storage.stat(fd, name) {
            Err(Errno::NOENT) => return Ok(None),
            result => Stat { epoch, ..result? },
        };
        let node = match self.known(stat.inode) {
            Some(node) if self.is(&node, (fd, name), &stat) => node,
            _ => {
                let file_system = self.file_system_of((dir, fd), name, &stat)?;
                self.identify((dir, name), file_system, (fd, name), &stat)
            }
        };
        node.place.lock().seen = stat.fingerprint();
        if !Arc::ptr_eq(&node, &self.root) {
            node.add_name(dir, name);
        }
        Ok(Some((node, stat)))
    }

    /// The node of a file that `Change::CreateFile` made.
    pub fn adopt(&self, dir: &Arc<Node>, name: &[u8], file: File) -> Result<(Arc<Node>, Stat)> {
        let stat = Stat { epoch: self.epoch(), ..self.stat_of(&file)? };
        let node = self.identify((dir, name), dir.file_system.clone(), (&file, b""), &stat);
        node.add_name(dir, name);
        self.keep(&node, file, Rights::READ | Rights::WRITE);
        Ok((node, stat))
    }

    /// The node of a file that `Change::CreateUnnamed` made in `dir`.
    pub fn adopt_unnamed(&self, dir: &Arc<Node>, file: File) -> Result<Arc<Node>> {
        let (node, _) = self.adopt(dir, b"", file)?;
        node.mark_removed();
        self.descriptors.pin(&node, self.descriptor(&node, Rights::NONE)?);
        Ok(node)
    }
}
