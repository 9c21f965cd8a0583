//! Changing directories: create, link, remove and rename.

use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;

use dafs_coherence::client::{Event, Reply};
use dafs_proto::{Mode, NodeId, Op, Outcome, Range, Update};

use super::lookup::check_present;
use crate::Result;
use crate::layer::{Caller, NewNode};
use crate::provider::protocol_error;
use crate::types::error::fail;
use crate::types::posix::check_name;
use crate::volume::Volume;
use crate::volume::node::inode::Inode;
use crate::volume::node::names::Names;

impl Volume {
    pub(in crate::volume) fn make(
        &self,
        caller: &Caller,
        dir: &Arc<Inode>,
        name: &[u8],
        what: NewNode<'_>,
    ) -> Result<Arc<Inode>> {
        let new = what;
        let (mode, what) = match what {
            NewNode::Directory(mode) => (mode, dafs_proto::NewNode::Directory),
            NewNode::Symlink(to) => (0o777, dafs_proto::NewNode::Symlink(to.as_bytes().to_vec())),
            NewNode::Special(mode, device) => (mode, dafs_proto::NewNode::Special(device)),
        };
        let mode = caller.mode_on_wire(mode);
        let op = Op::Create { dir: dir.id, name: name.to_vec(), mode, what };
        self.add_name(caller, dir, name, op).inspect(|inode| self.disk.keep_new(inode.id, new))
    }

    pub(in crate::volume) fn add_link(
        &self,
        caller: &Caller,
        inode: &Arc<Inode>,
        dir: &Arc<Inode>,
        name: &[u8],
    ) -> Result<()> {
        // If this client dies, a file's first name must not lead to half of it.
        let is_unnamed = inode.state.read().is_removed();
        if is_unnamed {
            self.flush_file(inode)?;
        }
        let _changing = self.changing(inode);
        let op = Op::Link { node: inode.id, dir: dir.id, name: name.to_vec() };
        self.add_name(caller, dir, name, op).map(drop)
    }

    fn add_name(
        &self,
        caller: &Caller,
        dir: &Arc<Inode>,
        name: &[u8],
        op: Op,
    ) -> Result<Arc<Inode>> {
        check_name(name)?;
        check_present(dir)?;
        let _changing = self.changing(dir);
        let (dir, name) = (Arc::clone(dir), name.to_vec());
        let made = self.provider.call(caller.request(vec![op]), move |volume, mut answer| {
            let Outcome::Named { dir: told, entry: Some(entry), .. } =
                volume.outcome_of(&mut answer)?
            else {
                return Err(protocol_error());
            };
            let inode = volume.name(&dir, &told, &name, Some(&entry), true, answer.replayed);
            let inode = inode.ok_or_else(protocol_error)?;
            volume.lock_and_apply(&inode, Event::LinksChanged(&entry.state.attr));
            let mut state = inode.state.write();
            if state.holds(Range::ALL, Mode::Shared) && !answer.replayed {
                state.names.iter_mut().for_each(|names| **names = Names::of_empty());
            }
            drop(state);
            Ok(inode)
        });
        self.trim();
        made
    }

    /// Takes in that a node has lost a name.
    fn unlinked(&self, victim: &Update, dropped: bool) {
        let Some(inode) = self.table.lock().get(victim.node) else { return };
        let mut state = inode.state.write();
        self.apply(&inode, &mut state, Event::LinksChanged(&victim.attr));
        if dropped {
            self.apply(&inode, &mut state, Event::Destroyed);
        } else {
            self.retire_if_done(&inode, &state);
        }
    }

    /// The node that `name` leads to, as far as this client remembers.
    fn remembered(&self, dir: &Inode, name: &[u8]) -> Option<Arc<Inode>> {
        dir.state.read().names.as_ref()?.get(name)?
    }

    pub(in crate::volume) fn remove_name(
        &self,
        caller: &Caller,
        dir: &Arc<Inode>,
        name: &[u8],
        directory: bool,
    ) -> Result<()> {
        check_name(name)?;
        check_present(dir)?;
        let victim = self.remembered(dir, name);
        // No open of it happens in silence from here on.
        let _changing = (self.changing(dir), victim.as_deref().map(|it| self.changing(it)));
        let (dir, name) = (Arc::clone(dir), name.to_vec());
        let op = Op::Remove { dir: dir.id, name: name.clone(), directory, closed: closed(&victim) };
        self.provider.call(caller.request(vec![op]), move |volume, mut answer| {
            let Outcome::Removed { dir: told, victim, dropped } = volume.outcome_of(&mut answer)?
            else {
                return Err(protocol_error());
            };
            volume.name(&dir, &told, &name, None, true, answer.replayed);
            volume.unlinked(&victim, dropped);
            Ok(())
        })?;
        self.trim();
        Ok(())
    }

    pub(in crate::volume) fn move_name(
        &self,
        caller: &Caller,
        (from_dir, from): (&Arc<Inode>, &[u8]),
        (to_dir, to): (&Arc<Inode>, &[u8]),
        flags: u32,
    ) -> Result<()> {
        check_name(from)?;
        if let Err(error) = check_name(to) {
            // Linux looks for the old name first.
            let found = self.fetch_name(caller, Arc::clone(from_dir), from)?;
            return if found.is_some() { Err(error) } else { fail(libc::ENOENT) };
        }
        check_present(from_dir).and(check_present(to_dir))?;
        let mut source = self.remembered(from_dir, from);
        if source.is_none() && (self.dirty.any() || self.disk.is_attached()) {
            source = self.fetch_name(caller, Arc::clone(from_dir), from)?;
        }
        // If this client dies, the new name must not lead to half a file.
        if let Some(source) = &source {
            self.flush_file(source)?;
        }
        let victim = self.remembered(to_dir, to);
        let nodes = [Some(from_dir), Some(to_dir), source.as_ref(), victim.as_ref()];
        let _changing = nodes.map(|inode| inode.map(|inode| self.changing(inode)));
        let op = Op::Rename {
            from_dir: from_dir.id,
            from: from.to_vec(),
            to_dir: to_dir.id,
            to: to.to_vec(),
            flags,
            closed: closed(&victim),
        };
        let ends = [(Arc::clone(from_dir), from.to_vec()), (Arc::clone(to_dir), to.to_vec())];
        self.provider.call(caller.request(vec![op]), move |volume, mut answer| {
            let Outcome::Renamed { from_dir, to_dir, moved, other, dropped } =
                volume.outcome_of(&mut answer)?
            else {
                return Err(protocol_error());
            };
            if other.as_ref().is_some_and(|other| other.node == moved.node) {
                return Ok(());
            }
            let (swapped, replaced) = match flags & libc::RENAME_EXCHANGE {
                0 => (None, other.as_ref()),
                _ => (other.as_ref(), None),
            };
            volume.arrive(&ends[0], &from_dir, swapped, answer.replayed);
            volume.arrive(&ends[1], &to_dir, Some(&moved), answer.replayed);
            replaced.inspect(|victim| volume.unlinked(victim, dropped));
            Ok(())
        })
    }

    /// Takes in what a rename has left at one of its two names.
    fn arrive(
        &self,
        (dir, name): &(Arc<Inode>, Vec<u8>),
        told: &dafs_proto::State,
        node: Option<&Update>,
        replayed: bool,
    ) {
        let inode = node.and_then(|node| self.table.lock().get(node.node));
        if let (Some(inode), Some(node)) = (&inode, node) {
            self.lock_and_apply(inode, Event::LinksChanged(&node.attr));
            inode.state.write().place = Some((Arc::clone(dir), name.as_slice().into()));
        }
        let mut state = dir.state.write();
        self.apply(dir, &mut state, Event::Reply(Reply { state: told, is_replayed: replayed }));
        self.set_name((dir, &mut state), name, inode.as_ref(), true, replayed);
        self.disk.keep_name(dir.id, name, node.map(|node| node.node));
        if let (Some(_), None, Some(names)) = (node, &inode, &mut state.names) {
            names.forget(name);
        }
    }
}

fn closed(victim: &Option<Arc<Inode>>) -> Option<(NodeId, u64)> {
    let inode = victim.as_ref()?;
    let state = inode.state.read();
    (!inode.opens.lock().any()).then_some((inode.id, state.serial()))
}
