//! Taking names away: `Remove` and `Rename`.

use std::sync::Arc;

use dafs_coherence::{Holder, Need};
use dafs_proto::{Attr, Failure, Mode, NodeId, Outcome, Range, Rights, Time, Update};
use rustix::io::Errno;
use smallvec::{SmallVec, smallvec};

use super::grants::Offer;
use super::hide::NewLinks;
use super::{Result, Step, refuse};
use crate::export::{Descriptor, Node};
use crate::storage::{Change, Latency, Stat};

/// Freeing a file with more 512-byte blocks than this takes long enough to delay other requests.
const LARGE: u64 = 16 << 10;

/// A node that is about to lose a name.
struct Victim<'a> {
    node: Arc<Node>,
    stat: Stat,
    dir: &'a Arc<Node>,
    name: &'a [u8],
    /// The sessions that may have it open.
    openers: SmallVec<[Holder; 1]>,
    /// Keeps the file reachable for the openers once the name is gone.
    descriptor: Option<Arc<Descriptor>>,
    /// The way to it for the next server.
    links: Option<NewLinks<'a>>,
}

impl Step<'_> {
    pub(super) fn block_if_large(&self, stat: &Stat) -> Result<()> {
        if stat.attr.blocks > LARGE { self.block() } else { Ok(()) }
    }

    pub(super) fn remove(
        &self,
        dir: NodeId,
        name: &[u8],
        directory: bool,
        closed: Option<(NodeId, u64)>,
    ) -> Result<Outcome> {
        let (dir, fd) = self.directory(dir)?;
        self.require_writable()?;
        let (node, stat) = self.export.lookup(&dir, &fd, name)?.ok_or(Errno::NOENT)?;
        self.require_to_name(&dir, Some(&stat))?;
        self.block_if_large(&stat)?;
        self.claim(&[Need::names(dir.id, Mode::Exclusive), Need::attrs(node.id, Mode::Exclusive)])?;
        if directory && !node.is_dir() && self.may_remove(&dir, &stat) {
            return refuse(Errno::NOTDIR);
        }
        let victim = self.keep_for_openers(node, stat, &dir, name, closed)?;
        let remove = Change::Remove { dir: &fd, name, directory };
        self.volume.watch.own_link(Some(&victim.node), || self.change(&[&dir], remove))?;
        let state = self.state(&dir, None, Offer::NOTHING)?;
        let (victim, dropped) = self.finish_removal(victim, state.attr.ctime);
        Ok(Outcome::Removed { dir: state, victim, dropped })
    }

    pub(super) fn rename(
        &self,
        (from_dir, from): (NodeId, &[u8]),
        (to_dir, to): (NodeId, &[u8]),
        flags: u32,
        closed: Option<(NodeId, u64)>,
    ) -> Result<Outcome> {
        if ![0, libc::RENAME_NOREPLACE, libc::RENAME_EXCHANGE].contains(&flags) {
            return refuse(Errno::INVAL);
        }
        let (from_dir, from_fd) = self.directory(from_dir)?;
        let (to_dir, to_fd) = self.directory(to_dir)?;
        self.require_writable()?;
        let (moved, stat) = self.export.lookup(&from_dir, &from_fd, from)?.ok_or(Errno::NOENT)?;
        let other = self.export.lookup(&to_dir, &to_fd, to)?;
        let exchange = flags == libc::RENAME_EXCHANGE;
        match &other {
            Some(_) if flags == libc::RENAME_NOREPLACE => return refuse(Errno::EXIST),
            Some((_, stat)) => self.block_if_large(stat)?,
            None if exchange => return refuse(Errno::NOENT),
            None => {}
        }
        self.require_to_name(&from_dir, Some(&stat))?;
        self.require_to_name(&to_dir, other.as_ref().map(|other| &other.1))?;
        if from_dir.id != to_dir.id {
            // A directory's `..` changes.
            let swapped = other.as_ref().filter(|_| exchange).map(|(node, stat)| (node, stat));
            for (node, stat) in [(&moved, &stat)].into_iter().chain(swapped) {
                let allowed = || !node.is_dir() || self.has_right(node, stat, Rights::WRITE);
                self.unless_kernel_checks(allowed, Errno::ACCESS)?;
            }
        }
        let mut needs: SmallVec<[_; 4]> = smallvec![
            Need::names(from_dir.id, Mode::Exclusive),
            Need::names(to_dir.id, Mode::Exclusive),
            Need::attrs(moved.id, Mode::Exclusive),
        ];
        needs.extend(other.as_ref().map(|(node, _)| Need::attrs(node.id, Mode::Exclusive)));
        self.claim(&needs)?;

        let same = other.as_ref().is_some_and(|(node, _)| node.id == moved.id);
        let victim = match other.clone().filter(|_| !same && !exchange) {
            Some((node, stat)) => Some(self.keep_for_openers(node, stat, &to_dir, to, closed)?),
            None => None,
        };
        if !same {
            let _ahead = self.export.renames.lock();
            let rename = Change::Rename { from: (&from_fd, from), to: (&to_fd, to), flags };
            let replaced = victim.as_ref().map(|victim| &victim.node);
            self.volume.watch.own_link(replaced, || self.change(&[&from_dir, &to_dir], rename))?;
            move_name(&moved, (&from_dir, from), (&to_dir, to));
            if let Some((other, _)) = other.as_ref().filter(|_| exchange) {
                move_name(other, (&to_dir, to), (&from_dir, from));
            }
        }
        self.watch(&moved, Some(&stat));
        if !moved.watched.is_covered() {
            self.volume.lock().recall(&[Need::data(moved.id, Range::ALL, Mode::Exclusive)]);
        }
        let from_state = self.state(&from_dir, None, Offer::NOTHING)?;
        let to_state = self.state(&to_dir, None, Offer::NOTHING)?;
        let (other, dropped) = match victim {
            Some(victim) => {
                let (update, dropped) = self.finish_removal(victim, to_state.attr.ctime);
                (Some(update), dropped)
            }
            None => (other.map(|(node, stat)| self.update(&node, stat.attr)), false),
        };
        let moved = self.update(&moved, stat.attr);
        Ok(Outcome::Renamed { from_dir: from_state, to_dir: to_state, moved, other, dropped })
    }

    /// The change is made, so a failing `stat` must not fail the operation.
    fn update(&self, node: &Arc<Node>, otherwise: Attr) -> Update {
        Update { node: node.id, attr: self.export.stat(node).map_or(otherwise, |stat| stat.attr) }
    }

    /// Finds out who has the node open, and opens it for them while it still has its name.
    fn keep_for_openers<'a>(
        &'a self,
        node: Arc<Node>,
        stat: Stat,
        dir: &'a Arc<Node>,
        name: &'a [u8],
        closed: Option<(NodeId, u64)>,
    ) -> Result<Victim<'a>> {
        let descriptors = &self.export.descriptors;
        // Expired sessions may never come back, so their files get only half of the pinned
        // descriptors.
        let roomy = descriptors.pinned() < descriptors.max_pinned / 2;
        let core = self.volume.lock();
        let referrers = node.referrers.lock();
        let others = referrers.iter().filter(|it| it.holder != self.holder && it.may_be_open());
        let may_return = |it| core.sessions.get(&it).is_some_and(|it| it.keeps_removed_files);
        let others = others.map(|it| it.holder);
        let others = others.filter(|&it| core.is_live(it) || roomy && may_return(it));
        let mut openers: SmallVec<_> = others.collect();
        // The remover may have delayed writes that the others can still read.
        if let Some(own) = referrers.iter().find(|it| it.holder == self.holder)
            && (!openers.is_empty()
                || closed.is_none_or(|(id, serial)| id != node.id || own.was_opened_after(serial)))
        {
            openers.push(self.holder);
        }
        let has_leaving_writer = referrers.has_unsynced_writer(|it| !openers.contains(&it));
        drop((referrers, core));

        if !openers.is_empty() {
            if has_leaving_writer && node.is_file() && is_last(&node, &stat) {
                self.sync_for_leavers(&node)?;
            }
            self.export.copy_up_for_writers(&node);
        }
        let mut descriptor = None;
        if is_last(&node, &stat) && !openers.is_empty() {
            if descriptors.pinned() >= descriptors.max_pinned {
                let detail = format!(
                    "the server is at its limit of {} removed files that are still open; close \
                     some, or raise the server's `ulimit -n`",
                    descriptors.max_pinned
                );
                return Err(Failure::because(libc::ENFILE, detail).into());
            }
            descriptor = Some(self.export.descriptor(&node, Rights::NONE)?);
        } else if !is_last(&node, &stat) {
            descriptor = Some(self.export.descriptor(&node, Rights::NONE)?);
        }
        let outlives_name =
            || node.is_file() && is_last(&node, &stat) && self.may_remove(dir, &stat);
        let file = descriptor.as_deref().filter(|_| outlives_name());
        let links = file.map(|file| self.hide((&node, file), &openers, false));
        Ok(Victim { node, stat, dir, name, openers, descriptor, links })
    }

    /// A writer that has closed a removed file loses its reference, and its later sync finds nothing
    /// to do. But the openers keep the file, and a later sync that fails would drop those writes.
    pub(super) fn sync_for_leavers(&self, node: &Arc<Node>) -> Result<()> {
        if node.latency() != Latency::Memory {
            self.block()?;
            // A failure is logged and reaches the other writers. It must not fail the removal or the close.
            let file = self.export.descriptor(node, Rights::READ);
            let _ = file.and_then(|file| self.volume.sync(node, &file));
        }
        Ok(())
    }

    /// Updates the node after it has lost its name at `time`. Also tells whether the session has lost
    /// its reference.
    fn finish_removal(&self, victim: Victim<'_>, time: Time) -> (Update, bool) {
        let Victim { node, stat, dir, name, openers, descriptor, links } = victim;
        let last = is_last(&node, &stat);
        let attr = match descriptor.as_ref().map(|file| self.export.stat_of(file)) {
            Some(Ok(stat)) => Attr { links: if last { 0 } else { stat.attr.links }, ..stat.attr },
            _ => {
                Attr { links: if last { 0 } else { stat.attr.links - 1 }, ctime: time, ..stat.attr }
            }
        };
        let update = Update { node: node.id, attr };
        // The file's other links may all be outside the export, where no search would find it.
        if let Some(descriptor) = descriptor
            && !openers.is_empty()
            && (last || node.has_only_name(dir, name))
            && (last || self.export.descriptors.pinned() < self.export.descriptors.max_pinned / 2)
        {
            self.export.descriptors.pin(&node, descriptor);
        }
        if !last {
            node.remove_name(dir, name);
            return (update, false);
        }
        node.mark_removed();
        let mut core = self.volume.lock();
        let mut referrers = node.referrers.lock();
        referrers.removed = true;
        // A silent opener's time may have run out while the disk was removing the name.
        let keeps = |holder: &Holder| {
            let may_return = core.sessions.get(holder).is_some_and(|it| it.keeps_removed_files);
            openers.contains(holder) && (may_return || core.is_live(*holder))
        };
        let losers = referrers.iter().map(|it| it.holder).filter(|it| !keeps(it));
        let losers: SmallVec<[_; 2]> = losers.collect();
        drop(referrers);
        core.adopt_hidden_links(links.map(NewLinks::into_links).unwrap_or_default());
        losers.iter().for_each(|&holder| core.forget(holder, &node));
        // The last reference closes the descriptor, which frees the file's blocks.
        drop(core);
        (update, losers.contains(&self.holder))
    }
}

fn is_last(node: &Node, stat: &Stat) -> bool {
    node.is_dir() || stat.attr.links <= 1
}

fn move_name(node: &Node, from: (&Arc<Node>, &[u8]), to: (&Arc<Node>, &[u8])) {
    node.add_name(to.0, to.1);
    node.remove_name(from.0, from.1);
    node.set_unsynced(true);
}
