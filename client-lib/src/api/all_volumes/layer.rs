//! Passes each call to the volume that it concerns, and answers those about the root.

use std::ffi::{OsStr, OsString};
use std::ops::Range;
use std::sync::{Arc, Weak};

use dafs_proto::Attr;
use libc::{EBUSY, EINVAL, EISDIR, ENODATA, EROFS, EXDEV};

use super::{AllVolumes, Place};
use crate::layer::{
    Caller, Delegation, Handle, Layer, Listed, NewNode, Node, Opened, Target, Watcher,
};
use crate::types::error::fail;
use crate::{Attributes, Metadata, OpenOptions, Policy, Result};

const ROOT: u64 = 1;

struct Root;

impl Handle for Root {
    fn below(&self) -> Option<&dyn Handle> {
        None
    }

    fn read_at(&self, _: &mut [u8], _: u64) -> Result<usize> {
        fail(EISDIR)
    }

    fn sync(&self) -> Result<()> {
        Ok(())
    }

    fn write_back(&self) -> Result<()> {
        Ok(())
    }

    fn check(&self) -> Result<()> {
        Ok(())
    }
}

/// The volume's number, or none for the root.
fn volume_of(node: &Node) -> Option<u64> {
    node.inner::<Place>().map(|place| place.member.number)
}

impl Layer for AllVolumes {
    fn below(&self) -> Option<&dyn Layer> {
        None
    }

    fn root(&self) -> Result<Node> {
        Ok(Node::new(ROOT, libc::S_IFDIR, Arc::new(Root)))
    }

    fn lookup(&self, caller: &Caller, dir: &Node, name: &OsStr) -> Result<Option<Node>> {
        match dir.inner::<Place>() {
            None | Some(Place { node: None, .. }) if name == ".." => self.root().map(Some),
            None => Ok(self.member(name)?.map(|member| member.top())),
            Some(_) => {
                let (member, layer, dir) = self.inside(dir, EINVAL)?;
                Ok(layer.lookup(caller, dir, name)?.map(|node| member.wrap(node)))
            }
        }
    }

    fn metadata(&self, caller: &Caller, node: &Node) -> Result<Metadata> {
        if volume_of(node).is_some() {
            let (member, layer, node) = self.inside(node, EINVAL)?;
            let mut metadata = layer.metadata(caller, node)?;
            metadata.inode = member.inode(metadata.inode);
            return Ok(metadata);
        }
        let (time, links) = (self.born.into(), 2 + self.list.lock().members.len() as u32);
        let (mode, none) = (libc::S_IFDIR | 0o555, Attr::default());
        let attr = Attr { mode, links, atime: time, mtime: time, ctime: time, ..none };
        Ok(Metadata { attr, inode: ROOT, generation: 0, device: 0, block_size: 4096 })
    }

    fn access(&self, caller: &Caller, node: &Node, mode: i32) -> Result<()> {
        if volume_of(node).is_none() && mode & libc::W_OK == 0 {
            return Ok(());
        }
        let (_, layer, node) = self.inside(node, EROFS)?;
        layer.access(caller, node, mode)
    }

    fn set_attributes(&self, caller: &Caller, node: &Node, changes: &Attributes) -> Result<()> {
        let (_, layer, node) = self.inside(node, EROFS)?;
        layer.set_attributes(caller, node, changes)
    }

    fn open(&self, caller: &Caller, target: Target<'_>, options: &OpenOptions) -> Result<Opened> {
        let creates = options.has(libc::O_CREAT);
        let (Target::Node(node) | Target::Name(node, _)) = target;
        let leaves =
            |name| name == ".." && node.inner::<Place>().is_some_and(|it| it.node.is_none());
        match target {
            Target::Name(dir, name) if volume_of(dir).is_none() || leaves(name) => {
                match self.lookup(caller, dir, name)? {
                    Some(_) if creates && options.has(libc::O_EXCL) => fail(libc::EEXIST),
                    Some(found) => self.open(caller, Target::Node(&found), options),
                    None => fail(if creates { EROFS } else { libc::ENOENT }),
                }
            }
            Target::Node(_) if volume_of(node).is_none() && !options.write && !creates => {
                Ok(Opened::new(node.clone(), Some(Box::new(Root)), false))
            }
            _ => {
                let (member, layer, node) = self.inside(node, EISDIR)?;
                let target = match target {
                    Target::Node(_) => Target::Node(node),
                    Target::Name(_, name) => Target::Name(node, name),
                };
                let opened = layer.open(caller, target, options)?;
                Ok(Opened { node: member.wrap(opened.node), ..opened })
            }
        }
    }

    fn list(&self, caller: &Caller, dir: &Node, cookie: u64) -> Result<Vec<Listed>> {
        if volume_of(dir).is_none() {
            let later = self.members()?.into_iter().filter(|member| member.number > cookie);
            let listed =
                later.map(|it| Listed::new((&it.name).into(), it.number, it.inode(0), it.top()));
            return Ok(listed.collect());
        }
        let (member, layer, dir) = self.inside(dir, EINVAL)?;
        let mut page = layer.list(caller, dir, cookie)?;
        for listed in &mut page {
            listed.inode = member.inode(listed.inode);
            listed.node = listed.node.take().map(|node| member.wrap(node));
        }
        Ok(page)
    }

    fn create(&self, caller: &Caller, dir: &Node, name: &OsStr, what: NewNode<'_>) -> Result<Node> {
        if volume_of(dir).is_none() && self.member(name)?.is_some() {
            return fail(libc::EEXIST);
        }
        let (member, layer, dir) = self.inside(dir, EROFS)?;
        layer.create(caller, dir, name, what).map(|node| member.wrap(node))
    }

    fn link(&self, caller: &Caller, node: &Node, dir: &Node, name: &OsStr) -> Result<()> {
        if volume_of(node) != volume_of(dir) {
            return fail(EXDEV);
        }
        let ((_, layer, node), (.., dir)) = (self.inside(node, EROFS)?, self.inside(dir, EROFS)?);
        layer.link(caller, node, dir, name)
    }

    fn remove(&self, caller: &Caller, dir: &Node, name: &OsStr, directory: bool) -> Result<()> {
        let (_, layer, dir) = self.inside(dir, EROFS)?;
        layer.remove(caller, dir, name, directory)
    }

    fn rename(
        &self,
        caller: &Caller,
        from: (&Node, &OsStr),
        to: (&Node, &OsStr),
        flags: u32,
    ) -> Result<()> {
        // EXDEV would make `mv` copy a whole volume and then empty it.
        let (_, layer, from_dir) = self.inside(from.0, EBUSY)?;
        if volume_of(from.0) != volume_of(to.0) {
            return fail(EXDEV);
        }
        layer.rename(caller, (from_dir, from.1), (self.inside(to.0, EROFS)?.2, to.1), flags)
    }

    fn read_link(&self, caller: &Caller, node: &Node) -> Result<OsString> {
        let (_, layer, node) = self.inside(node, EINVAL)?;
        layer.read_link(caller, node)
    }

    fn xattr(&self, caller: &Caller, node: &Node, name: &OsStr) -> Result<Vec<u8>> {
        let (_, layer, node) = self.inside(node, ENODATA)?;
        layer.xattr(caller, node, name)
    }

    fn xattr_names(&self, caller: &Caller, node: &Node) -> Result<Vec<OsString>> {
        if volume_of(node).is_none() {
            return Ok(Vec::new());
        }
        let (_, layer, node) = self.inside(node, EINVAL)?;
        layer.xattr_names(caller, node)
    }

    fn set_xattr(
        &self,
        caller: &Caller,
        node: &Node,
        name: &OsStr,
        value: Option<&[u8]>,
        flags: i32,
    ) -> Result<()> {
        let (_, layer, node) = self.inside(node, EROFS)?;
        layer.set_xattr(caller, node, name, value, flags)
    }

    fn usage(&self, node: &Node) -> Result<libc::statvfs> {
        if volume_of(node).is_some() {
            let (_, layer, node) = self.inside(node, EINVAL)?;
            return layer.usage(node);
        }
        // SAFETY: `statvfs` holds only integers.
        let mut usage: libc::statvfs = unsafe { std::mem::zeroed() };
        (usage.f_bsize, usage.f_frsize, usage.f_namemax) = (4096, 4096, 255);
        Ok(usage)
    }

    fn priority(&self, caller: &Caller, node: &Node, new: Option<i32>) -> Result<i32> {
        let (_, layer, node) = self.inside(node, EISDIR)?;
        layer.priority(caller, node, new)
    }

    fn policy(&self, _: &Caller, _: i32, _: Option<Policy>) -> Result<Policy> {
        let why = "each volume has a cache of its own: connect to one by name to set its policies";
        Err(crate::Error::new(libc::EOPNOTSUPP, why))
    }

    fn delegation(&self, node: &Node, range: Range<u64>) -> Delegation {
        let ask = |Place { member, node }: &Place| {
            let connected = member.connected.get()?;
            Some(connected.layer.delegation(node.as_ref().unwrap_or(&connected.root), range))
        };
        node.inner().and_then(ask).unwrap_or_default()
    }

    fn watch(&self, watcher: Weak<dyn Watcher>) {
        let mut watchers = self.watchers.lock();
        watchers.retain(|watcher| watcher.strong_count() > 0);
        watchers.push(watcher);
    }

    fn counter(&self, name: &str) -> Option<u64> {
        let known = crate::Client::counter_names().any(|it| it == name).then_some(0);
        let counts = self.layers().into_iter().filter_map(|layer| layer.counter(name));
        counts.chain(known).reduce(u64::saturating_add)
    }

    fn flush(&self) -> Result<()> {
        self.layers().iter().map(|layer| layer.flush()).fold(Ok(()), Result::and)
    }

    fn disconnect(&self) -> Result<()> {
        self.list.lock().ended = true;
        self.layers().iter().map(|layer| layer.disconnect()).fold(Ok(()), Result::and)
    }
}
