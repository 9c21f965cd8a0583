//! Replaying edits of names and attributes.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use dafs_disk_cache::Place;
use dafs_proto::{NodeId, Time};

use super::{Intent, Outcome, Replay, name_of};
use crate::layer::{NewNode, Node};
use crate::types::error::fail;
use crate::{Attributes, Result, Timestamp};

const GONE: &str = "it was removed or renamed on the server, so the offline change was dropped";

impl Replay<'_> {
    /// Makes a directory or a symbolic link. One that is there already will do.
    pub(super) fn create(&mut self, at: &Place, mode: u32, target: &[u8]) -> Result<Outcome> {
        let (dir, target) = (self.made_directory(at.dir)?, OsStr::from_bytes(target));
        if mode & libc::S_IFMT == libc::S_IFDIR {
            let made = self.enter(&dir, at, Some(mode & 0o7777))?;
            return self.sync(&dir).map(|()| Outcome { at: made.map(|(_, at)| at), note: None });
        }
        let is_it = |found: &Node| {
            Ok(found.format() == libc::S_IFLNK
                && self.server.read_link(&self.caller, found)? == target)
        };
        self.add_name(&dir, at, is_it, |name| {
            self.server.create(&self.caller, &dir, name, NewNode::Symlink(target)).map(drop)
        })
    }

    pub(super) fn link(&mut self, node: NodeId, at: &Place) -> Result<Outcome> {
        let Some(site) = self.ledger.site_of(node) else { return Ok(Outcome::default()) };
        let Some((_, source)) = self.find(&site.at)? else {
            return Ok(Outcome::default().noting(GONE));
        };
        let dir = self.made_directory(at.dir)?;
        self.add_name(
            &dir,
            at,
            |found| Ok(found.id() == source.id()),
            |name| self.server.link(&self.caller, &source, &dir, name),
        )
    }

    /// Runs `add` on the first free name for `at`, unless an earlier one `is_it` already.
    fn add_name(
        &self,
        dir: &Node,
        at: &Place,
        is_it: impl Fn(&Node) -> Result<bool>,
        add: impl Fn(&OsStr) -> Result<()>,
    ) -> Result<Outcome> {
        for at in self.candidates(at) {
            match self.lookup(dir, &at)? {
                Some(found) if !is_it(&found)? => continue,
                Some(_) => {}
                None => add(name_of(&at))?,
            }
            return self.sync(dir).map(|()| Outcome::at(at));
        }
        fail(libc::EEXIST)
    }

    pub(super) fn remove(&mut self, at: &Place) -> Result<Outcome> {
        let Some(site) = self.ledger.site(at) else { return Ok(Outcome::default()) };
        let Some(dir) = self.directory(site.at.dir, false)? else { return Ok(Outcome::default()) };
        let kept = Outcome::default().noting("it was changed on the server, so it was not removed");
        if let Some(found) = self.lookup(&dir, &site.at)? {
            let Some(_unchanged) = self.claim(&found, site.holds, false)? else { return Ok(kept) };
            let is_dir = found.format() == libc::S_IFDIR;
            match self.server.remove(&self.caller, &dir, name_of(&site.at), is_dir) {
                Err(error) if error.errno() == libc::ENOTEMPTY => return Ok(kept),
                removed => removed?,
            }
        }
        self.sync(&dir).map(|()| Outcome::default())
    }

    pub(super) fn rename(&mut self, from: &Place, to: &Place) -> Result<Outcome> {
        let Some(site) = self.ledger.site(from).cloned() else { return Ok(Outcome::default()) };
        if let Some(Intent { at, moved, .. }) = self.begun.clone()
            && let Some((dir, found)) = self.find(&at)?
            && Some(self.id_of(&found)?) == moved
        {
            self.directory(site.at.dir, false)?.map_or(Ok(()), |dir| self.sync(&dir))?;
            return self.sync(&dir).map(|()| Outcome::at(at));
        }
        let format = self.ledger.subject(site.holds).map(|subject| subject.base.attr.format());
        let found = self.find(&site.at)?.filter(|(_, found)| Some(found.format()) == format);
        let Some((from_dir, source)) = found else { return Ok(Outcome::default().noting(GONE)) };

        let victim = self.ledger.site(to).cloned();
        let wanted = victim.as_ref().map_or(to, |victim| &victim.at);
        let to_dir = self.made_directory(wanted.dir)?;
        let replaced = match (self.lookup(&to_dir, wanted)?, &victim) {
            (Some(found), _) if found.id() == source.id() && *wanted == site.at => {
                return Ok(Outcome::at(site.at));
            }
            (Some(found), Some(victim)) if self.can_replace(&found, &source)? => {
                self.claim(&found, victim.holds, false)?
            }
            _ => None,
        };
        let (at, flags) = match replaced {
            Some(_) => (wanted.clone(), 0),
            None => (self.free_place(&to_dir, wanted)?, libc::RENAME_NOREPLACE),
        };
        let moved = Some(self.id_of(&source)?);
        self.begin(site.holds, Intent { at: at.clone(), moved, contents: None })?;
        let ends = ((&from_dir, name_of(&site.at)), (&to_dir, name_of(&at)));
        self.server.rename(&self.caller, ends.0, ends.1, flags)?;
        if from_dir.id() != to_dir.id() {
            self.sync(&from_dir)?;
        }
        self.sync(&to_dir).map(|()| Outcome::at(at))
    }

    fn can_replace(&self, found: &Node, source: &Node) -> Result<bool> {
        Ok(match [found, source].map(|node| node.format() == libc::S_IFDIR) {
            [true, true] => self.server.list(&self.caller, found, 0)?.is_empty(),
            [false, false] => found.id() != source.id(),
            _ => false,
        })
    }

    pub(super) fn change(
        &mut self,
        node: NodeId,
        mode: Option<u32>,
        mtime: Option<Time>,
    ) -> Result<Outcome> {
        let (found, is_ours) = if node == self.ledger.root() {
            (self.server.root()?, true)
        } else {
            let site = self.ledger.site_of(node).filter(|site| site.holds == node);
            let Some(site) = site else { return Ok(Outcome::default()) };
            let format = self.ledger.subject(node).map(|subject| subject.base.attr.format());
            let found = self.find(&site.at)?.filter(|(_, found)| Some(found.format()) == format);
            let Some((_, found)) = found else { return Ok(Outcome::default().noting(GONE)) };
            // An old time on another client's edit would hide that.
            let is_ours = mtime.is_some() && self.claim(&found, node, false)?.is_some();
            (found, is_ours)
        };
        let modified = mtime.filter(|_| is_ours).map(Timestamp::from_wire);
        let changes = Attributes { mode, modified, ..Attributes::new() };
        self.server.set_attributes(&self.caller, &found, &changes)?;
        if matches!(found.format(), libc::S_IFREG | libc::S_IFDIR) {
            self.sync(&found)?;
        }
        Ok(Outcome::default())
    }
}
