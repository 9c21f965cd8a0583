//! The volume as the lowest layer of a stack.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::sync::{Arc, Weak};

use dafs_proto::{Mode, Op, Outcome, Rights};

use super::Volume;
use crate::layer::{Caller, Delegation, Layer, Listed, NewNode, Node, Opened, Target, Watcher};
use crate::provider::{Request, protocol_error};
use crate::types::error::fail;
use crate::types::posix::statvfs_of;
use crate::volume::names::attributes::check_xattr_name;
use crate::volume::node::inode::Inode;
use crate::{Attributes, Metadata, OpenOptions, Policy, Result};

impl Volume {
    fn directory(&self, node: &Node) -> Result<Arc<Inode>> {
        if node.format() == libc::S_IFDIR { self.shared_inode(node) } else { fail(libc::ENOTDIR) }
    }
}

impl Layer for Volume {
    fn below(&self) -> Option<&dyn Layer> {
        None
    }

    fn root(&self) -> Result<Node> {
        Ok(Arc::clone(&self.root).into_node())
    }

    fn lookup(&self, caller: &Caller, dir: &Node, name: &OsStr) -> Result<Option<Node>> {
        let (inode, name) = (self.inode(dir)?, name.as_bytes());
        let found = if name == b".." {
            let parent = inode.state.read().place.as_ref().map(|(dir, _)| Arc::clone(dir));
            Some(parent.unwrap_or_else(|| Arc::clone(&self.root)))
        } else if let Some(found) = self.known_name(caller, dir, name)? {
            found
        } else {
            self.fetch_name(caller, self.directory(dir)?, name)?
        };
        Ok(found.map(Inode::into_node))
    }

    fn metadata(&self, _: &Caller, node: &Node) -> Result<Metadata> {
        match self.cached_metadata(self.inode(node)?)? {
            Some(metadata) => Ok(metadata),
            None => Ok(self.fetch_metadata(self.shared_inode(node)?)?.0),
        }
    }

    fn access(&self, _: &Caller, node: &Node, mode: i32) -> Result<()> {
        match mode & 7 {
            0 => Ok(()),
            rights => self.check_rights(self.shared_inode(node)?, Rights(rights as u8)),
        }
    }

    fn set_attributes(&self, caller: &Caller, node: &Node, changes: &Attributes) -> Result<()> {
        self.change(caller, &self.shared_inode(node)?, changes.on_wire(), None)
    }

    fn open(&self, caller: &Caller, target: Target<'_>, options: &OpenOptions) -> Result<Opened> {
        self.open_file(caller, target, options)
    }

    fn list(&self, caller: &Caller, dir: &Node, cookie: u64) -> Result<Vec<Listed>> {
        self.page(caller, self.directory(dir)?, cookie)
    }

    fn create(&self, caller: &Caller, dir: &Node, name: &OsStr, what: NewNode<'_>) -> Result<Node> {
        self.survey(caller, dir);
        self.make(caller, &self.directory(dir)?, name.as_bytes(), what).map(Inode::into_node)
    }

    fn link(&self, caller: &Caller, node: &Node, dir: &Node, name: &OsStr) -> Result<()> {
        self.add_link(caller, &self.shared_inode(node)?, &self.directory(dir)?, name.as_bytes())
    }

    fn remove(&self, caller: &Caller, dir: &Node, name: &OsStr, directory: bool) -> Result<()> {
        self.remove_name(caller, &self.directory(dir)?, name.as_bytes(), directory)
    }

    fn rename(
        &self,
        caller: &Caller,
        from: (&Node, &OsStr),
        to: (&Node, &OsStr),
        flags: u32,
    ) -> Result<()> {
        let (from_dir, to_dir) = (self.directory(from.0)?, self.directory(to.0)?);
        self.move_name(caller, (&from_dir, from.1.as_bytes()), (&to_dir, to.1.as_bytes()), flags)
    }

    fn read_link(&self, _: &Caller, node: &Node) -> Result<OsString> {
        self.link_target(self.inode(node)?).map(OsString::from_vec)
    }

    fn xattr(&self, caller: &Caller, node: &Node, name: &OsStr) -> Result<Vec<u8>> {
        check_xattr_name(name.as_bytes())?;
        let op = Op::GetXattr { node: self.inode(node)?.id, name: name.as_bytes().to_vec() };
        self.ask_bytes(caller.request(vec![op]))
    }

    fn xattr_names(&self, caller: &Caller, node: &Node) -> Result<Vec<OsString>> {
        let names =
            self.ask_bytes(caller.request(vec![Op::ListXattrs { node: self.inode(node)?.id }]))?;
        let names = names.split(|byte| *byte == 0).filter(|name| !name.is_empty());
        Ok(names.map(|name| OsString::from_vec(name.to_vec())).collect())
    }

    fn set_xattr(
        &self,
        caller: &Caller,
        node: &Node,
        name: &OsStr,
        value: Option<&[u8]>,
        flags: i32,
    ) -> Result<()> {
        self.change_xattr(caller, &self.shared_inode(node)?, name.as_bytes(), value, flags)
    }

    fn usage(&self, _: &Node) -> Result<libc::statvfs> {
        let Outcome::Usage(usage) = self.ask(Request::new(vec![Op::Usage]))? else {
            return Err(protocol_error());
        };
        Ok(statvfs_of(&usage, self.device))
    }

    fn priority(&self, caller: &Caller, node: &Node, new: Option<i32>) -> Result<i32> {
        let (inode, manager) = (self.inode(node)?, caller.manager());
        let Some(pool) = &self.pool else { return Ok(0) };
        if let Some(priority) = new {
            // The hint lasts only as long as the node's place in the table.
            inode.state.write().rare_mut().has_priority |= priority != 0;
            pool.cache.set_priority(manager, inode.file, priority);
        }
        Ok(pool.cache.priority(manager, inode.file))
    }

    fn policy(&self, caller: &Caller, priority: i32, new: Option<Policy>) -> Result<Policy> {
        const PAIRS: [(Policy, dafs_cache::Policy); 3] = [
            (Policy::Lru, dafs_cache::Policy::Lru),
            (Policy::Mru, dafs_cache::Policy::Mru),
            (Policy::Auto, dafs_cache::Policy::Auto),
        ];
        let Some(pool) = &self.pool else { return Ok(Policy::default()) };
        if let Some((_, policy)) = PAIRS.into_iter().find(|pair| Some(pair.0) == new) {
            pool.cache.set_policy(caller.manager(), priority, policy);
        }
        let now = pool.cache.policy(caller.manager(), priority);
        Ok(PAIRS.into_iter().find(|pair| pair.1 == now).map(|pair| pair.0).unwrap_or_default())
    }

    fn delegation(&self, node: &Node, range: std::ops::Range<u64>) -> Delegation {
        let Ok(inode) = self.inode(node) else { return Delegation::default() };
        let lasts = self.provider.trust_left();
        let state = inode.state.read();
        let range = state.extent(range.start, range.end.saturating_sub(range.start));
        let holds = |mode| !lasts.is_zero() && state.keeps(range, mode);
        Delegation {
            attributes: state.holds_attributes() && !lasts.is_zero(),
            read: holds(Mode::Shared),
            write: holds(Mode::Exclusive),
            version: state.invalidations(),
            lasts,
        }
    }

    fn watch(&self, watcher: Weak<dyn Watcher>) {
        self.add_watcher(watcher);
    }

    fn counter(&self, name: &str) -> Option<u64> {
        let cache = self.pool.as_ref().map(|pool| &pool.cache);
        match name {
            "dirty_bytes" => Some(cache.map_or(0, |cache| cache.dirty_bytes() as u64)),
            "offline" => Some(0),
            "nodes" => Some(self.table.lock().len() as u64),
            _ if dafs_cache::COUNTERS.contains(&name) => {
                cache.map_or(Some(0), |it| it.counter(name))
            }
            _ => self.counters.get(name),
        }
    }

    fn flush(&self) -> Result<()> {
        self.flush_all()
    }

    fn disconnect(&self) -> Result<()> {
        self.end()
    }
}
