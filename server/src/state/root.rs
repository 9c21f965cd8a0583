//! Which directory the volume was when it was last served.
//!
//! Clients name files by ids. In another directory at the same path none of those ids exists, so
//! every client would drop its delayed writes. That happens when a disk is not mounted at boot.

use std::io;
use std::path::Path;

use borsh::{BorshDeserialize, BorshSerialize};
use dafs_proto::NodeId;

use super::{Earlier, Store};

const NAME: &str = "root";

/// An export's root.
#[derive(Clone, Copy, Debug, BorshSerialize, BorshDeserialize, PartialEq, Eq)]
pub(crate) struct Root {
    /// The node id by which clients know the root.
    pub id: NodeId,
    /// A hash that differs if another directory takes the root's place.
    pub mark: u64,
    pub is_mount_point: bool,
    /// Whether it is on a local disk, where a directory outlives a reboot and keeps its mark.
    pub is_on_disk: bool,
}

impl Store {
    /// Records the root, and gives the id that clients know it by. It refuses a directory that has
    /// taken the place of the last one, if that looks like a mistake or would cost a client its data.
    pub fn enter_root(
        &self,
        export: &Path,
        mut now: Root,
        earlier: &Earlier,
    ) -> io::Result<NodeId> {
        let before = self.read::<Root>(NAME)?;
        match before {
            None => {}
            Some(before) if before.mark == now.mark => now.id = before.id,
            Some(before) => {
                let refuse = |problem: &str| {
                    Err(io::Error::other(format!(
                        "cannot serve {export:?}: {problem}; mount or restore what was there, or \
                         remove {:?} to serve what is there now",
                        self.path.join(NAME)
                    )))
                };
                if before.is_mount_point && !now.is_mount_point {
                    return refuse("a file system was mounted there last time, and none is now");
                }
                if before.is_on_disk && !earlier.clients.is_empty() {
                    return refuse(
                        "it is another directory than last time, and clients may still have \
                         delayed writes for the old one",
                    );
                }
                tracing::warn!(
                    "{export:?} is another directory than last time: clients must connect anew, \
                     and lose their delayed writes to the old one"
                );
            }
        }
        if before != Some(now) {
            self.write(NAME, &now)?;
        }
        Ok(now.id)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_record_that_format_1_wrote_is_still_read() {
        let sample = include_bytes!("../../tests/samples/root-1");
        let id = NodeId { inode: 12, generation: 34 };
        let expected = Root { id, mark: 56, is_mount_point: true, is_on_disk: false };
        assert_eq!(crate::state::record::decode::<Root>(sample).unwrap(), expected);
    }
}
