//! What an administrator asks: `Status`, `StatusOf`, `Activity` and `Evict`.

use dafs_coherence::Holder;
use dafs_proto::{Failure, Outcome, Rights};
use rustix::io::Errno;

use super::{Result, Step, refuse};

impl Step<'_> {
    pub(super) fn status(&mut self) -> Result<Outcome> {
        self.block()?;
        self.document(self.volume.status(self.link, None))
    }

    /// This claims nothing, so it never waits for a stuck client, which is what an administrator may
    /// be looking for.
    pub(super) fn status_of(&mut self, path: &[u8]) -> Result<Outcome> {
        self.block()?;
        let mut node = self.export.root.clone();
        for name in path.split(|&byte| byte == b'/').filter(|name| !matches!(*name, b"" | b".")) {
            if node.format == libc::S_IFLNK || name == b".." {
                let detail = "a status takes a path without `..` and symbolic links";
                return Err(Failure::because(libc::EINVAL, detail).into());
            }
            if !node.is_dir() {
                return refuse(Errno::NOTDIR);
            }
            self.require(&node, &self.export.stat(&node)?, Rights::EXECUTE)?;
            let fd = self.export.descriptor(&node, Rights::NONE)?;
            node = self.export.lookup(&node, &fd, name)?.ok_or(Errno::NOENT)?.0;
        }
        self.document(self.volume.status(self.link, Some(&node)))
    }

    pub(super) fn activity(&mut self) -> Result<Outcome> {
        self.block()?;
        self.document(self.volume.activity(self.link))
    }

    pub(super) fn evict(&mut self, session: u64) -> Result<Outcome> {
        self.block()?;
        let (asker, holder, core) = (&self.link.principal, Holder(session), self.volume.lock());
        let Some(found) = core.sessions.get(&holder).filter(|_| holder != self.holder) else {
            let detail = format!("there is no session {session}; `dafs status` lists them");
            return Err(Failure::because(libc::ENOENT, detail).into());
        };
        if !asker.is_administrator() && found.principal != *asker {
            let name = &asker.name;
            let detail =
                format!("{name} may evict only its own clients; others take act-for-others");
            return Err(Failure::because(libc::EPERM, detail).into());
        }
        let held = core.describe_holdings(holder);
        drop(core);
        self.volume.evict(holder)?;
        self.document(held)
    }

    fn document(&mut self, json: serde_json::Value) -> Result<Outcome> {
        let bytes = json.to_string().into_bytes();
        self.reserve(bytes.len()).map(|()| Outcome::Bytes(bytes))
    }
}
