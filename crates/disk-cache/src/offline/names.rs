//! Names and attributes, offline. Each call fails as it would on the server.

use std::time::{Duration, UNIX_EPOCH};

use dafs_proto::{NodeId, Rights, Time};

use super::contents::failed;
use super::{Object, Offline, fail, not_cached};
use crate::Result;
use crate::{Log, Place, Step};

impl Offline {
    /// Checks that the client has these rights to a node.
    pub fn allowed(&self, node: NodeId, rights: Rights) -> Result<&Object> {
        let object = self.get(node)?;
        if object.rights.contains(rights) { Ok(object) } else { fail(libc::EACCES) }
    }

    fn directory(&self, dir: NodeId, rights: Rights) -> Result<&Object> {
        if self.get(dir)?.attr.format() != libc::S_IFDIR {
            return fail(libc::ENOTDIR);
        }
        self.allowed(dir, rights)
    }

    /// What a name leads to, as far as that is cached.
    pub fn find(&self, at: &Place) -> Result<Option<NodeId>> {
        Ok(self.directory(at.dir, Rights::EXECUTE)?.names.get(&at.name).copied())
    }

    /// What a name leads to. It is an error if only the server can tell.
    pub fn lookup(&self, at: &Place) -> Result<Option<NodeId>> {
        match self.find(at)? {
            None if !self.get(at.dir)?.listed => Err(not_cached("the name")),
            found => Ok(found),
        }
    }

    /// A directory whose names are all cached.
    pub fn listing(&self, dir: NodeId) -> Result<&Object> {
        let dir = self.directory(dir, Rights::READ)?;
        if dir.listed { Ok(dir) } else { Err(not_cached("the directory's listing")) }
    }

    /// A symbolic link's target.
    pub fn target(&self, node: NodeId) -> Result<Vec<u8>> {
        self.get(node)?.target.clone().ok_or_else(|| not_cached("the link's target"))
    }

    /// What has a name that is to be given. If only the server knows of it, a replay keeps both.
    fn occupant(&self, at: &Place) -> Result<Option<NodeId>> {
        if self.get(at.dir)?.places.is_empty() && at.dir != self.origin.root {
            return fail(libc::ENOENT);
        }
        self.find(at)
    }

    fn check_free(&self, at: &Place) -> Result<()> {
        if self.occupant(at)?.is_some() {
            return fail(libc::EEXIST);
        }
        self.directory(at.dir, Rights::WRITE).map(drop)
    }

    /// Makes an empty file, a directory, or a symbolic link to `target`, as `mode` says.
    pub fn create(&mut self, at: Place, mode: u32, target: &[u8]) -> Result<NodeId> {
        self.check_free(&at)?;
        let (file, time) = (dafs_os::random(), dafs_os::clock::wall().into());
        let node = Log::new_node(file);
        let is_file = mode & libc::S_IFMT == libc::S_IFREG;
        if is_file {
            self.log.open_edit(file)?;
        }
        self.take(Step::Create { node, at, mode, time, target: target.to_vec(), file })?;
        self.written.extend(is_file.then_some(node));
        Ok(node)
    }

    /// As `link`.
    pub fn link(&mut self, node: NodeId, at: Place) -> Result<()> {
        self.check_free(&at)?;
        match self.get(node)? {
            object if object.attr.format() == libc::S_IFDIR => fail(libc::EPERM),
            object if object.places.is_empty() => fail(libc::ENOENT),
            _ => self.take(Step::Link { node, at }),
        }
    }

    /// As `rmdir` if `directory`, and else as `unlink`.
    pub fn remove(&mut self, at: Place, directory: bool) -> Result<()> {
        let Some(node) = self.lookup(&at)? else { return fail(libc::ENOENT) };
        self.directory(at.dir, Rights::WRITE)?;
        self.check_removable(node, directory)?;
        self.prepare_to_unlink(node)?;
        self.take(Step::Remove { node, at })?;
        self.drop_if_nameless(node)
    }

    fn check_removable(&self, node: NodeId, as_directory: bool) -> Result<()> {
        let object = self.get(node)?;
        match (object.attr.format() == libc::S_IFDIR, as_directory) {
            (true, false) => fail(libc::EISDIR),
            (false, true) => fail(libc::ENOTDIR),
            (true, true) if !object.names.is_empty() => fail(libc::ENOTEMPTY),
            _ => Ok(()),
        }
    }

    /// As `rename`, or with `RENAME_NOREPLACE` unless it may `replace`.
    pub fn rename(&mut self, from: Place, to: Place, replace: bool) -> Result<()> {
        let Some(node) = self.lookup(&from)? else { return fail(libc::ENOENT) };
        let victim = self.occupant(&to)?;
        if victim.is_some() && !replace {
            return fail(libc::EEXIST);
        } else if self.is_within(to.dir, node) {
            return fail(libc::EINVAL);
        } else if victim.is_some_and(|victim| self.is_within(from.dir, victim)) {
            return fail(libc::ENOTEMPTY);
        } else if victim == Some(node) {
            return Ok(());
        }
        self.directory(from.dir, Rights::WRITE)?;
        self.directory(to.dir, Rights::WRITE)?;
        let is_dir = self.get(node)?.attr.format() == libc::S_IFDIR;
        if let Some(victim) = victim {
            self.check_removable(victim, is_dir)?;
            self.prepare_to_unlink(victim)?;
            // After a loss of power, the name must not lead to half a file.
            self.sync_contents(node)?;
        }
        self.take(Step::Rename { node, from, to, victim })?;
        victim.map_or(Ok(()), |victim| self.drop_if_nameless(victim))
    }

    fn is_within(&self, dir: NodeId, ancestor: NodeId) -> bool {
        let parent = |dir: &NodeId| Some(self.objects.get(dir)?.places.first()?.dir);
        std::iter::successors(Some(dir), parent).take(self.objects.len()).any(|it| it == ancestor)
    }

    /// Sets the permissions and the time of the last write.
    pub fn set_attributes(
        &mut self,
        node: NodeId,
        mode: Option<u32>,
        mut mtime: Option<Time>,
    ) -> Result<()> {
        if let Some(time) = mtime.filter(|_| self.get(node).is_ok_and(|it| it.edit.is_some())) {
            let whole = Duration::from_secs(time.seconds.unsigned_abs());
            let time = match time.seconds {
                ..0 => UNIX_EPOCH.checked_sub(whole),
                _ => UNIX_EPOCH.checked_add(whole),
            }
            .and_then(|it| it.checked_add(Duration::from_nanos(time.nanos.into())));
            let Some(time) = time else { return fail(libc::EINVAL) };
            let set = self.edit(node, u64::MAX)?.set_modified(time);
            set.map_err(failed("set the time of"))?;
            mtime = None;
        }
        match (mode, mtime) {
            (None, None) => Ok(()),
            _ => self.take(Step::Change { node, mode, mtime }),
        }
    }

    /// Opens the edit file for the handles that will outlive its name.
    fn prepare_to_unlink(&mut self, node: NodeId) -> Result<()> {
        if self.get(node)?.handles > 0 { self.edited(node).map(drop) } else { Ok(()) }
    }

    /// Frees the contents of an edited file that has lost its last name. Open handles keep them.
    fn drop_if_nameless(&mut self, node: NodeId) -> Result<()> {
        let Some(edit) =
            self.get(node).ok().filter(|it| it.places.is_empty()).and_then(|it| it.edit)
        else {
            return Ok(());
        };
        self.log.sync()?;
        self.log.remove_edit(edit)
    }
}
