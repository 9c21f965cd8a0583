//! The operations. Each looks, claims what it will touch, and then acts.
//!
//! Until it acts, an operation has no effect, so it may stop and be run again from the top.

mod admin;
mod attrs;
mod claims;
mod create;
mod extents;
mod grants;
mod handover;
mod hide;
mod locks;
mod lookup;
mod open;
mod permission;
mod read;
mod reclaim;
mod remove;
mod write;
mod xattrs;

use std::cell::{Cell, OnceCell};
use std::sync::Arc;

use dafs_coherence::{Claim, Holder};
use dafs_proto::{Entry, Failure, Identity, NodeId, Op, Outcome, Rights};
use dafs_transport::MAX_MESSAGE;
use rustix::io::Errno;

pub(crate) use self::read::len_of;
use crate::export::{Descriptor, Export, Node};
use crate::identity::{Actor, failure};
use crate::link::SessionLink;
use crate::storage::{Latency, Storage};
use crate::volume::Volume;

/// The bytes of a reply that are kept for what is not of variable size: 64 outcomes and a failure.
const FIXED_PART: usize = 24 << 10;

/// Why an operation gave no outcome.
pub(crate) enum Stop {
    Fail(Failure),
    /// Run the operation again when its claim is woken.
    Wait,
    /// Run the operation again now, because what it saw may have changed.
    Again,
    /// Run the operation again in the pool, because it may wait for a disk.
    Blocks,
    /// Neither run nor answer the request, because the server or the connection is going away.
    Drop,
}

pub(crate) type Result<T> = std::result::Result<T, Stop>;

impl From<Failure> for Stop {
    fn from(failure: Failure) -> Self {
        Self::Fail(failure)
    }
}

impl From<Errno> for Stop {
    fn from(errno: Errno) -> Self {
        Self::Fail(failure(errno))
    }
}

pub(crate) fn refuse<T>(errno: Errno) -> Result<T> {
    Err(errno.into())
}

/// How far a request has come.
pub(crate) struct Chain {
    pub outcomes: Vec<Outcome>,
    /// End the session with the reply.
    pub goodbye: bool,
    current: Option<Arc<Node>>,
    /// The bytes that earlier operations exposed for one-sided reads.
    exposed: usize,
    /// What is left of the reply for data, names and documents.
    room: usize,
    /// The volume's count of failed syncs when the request came.
    failed_syncs: u64,
    /// The file whose times are kept from moving, because the request is writing it back.
    writing_back: Option<Arc<Node>>,
}

impl Chain {
    pub fn new(len: usize, failed_syncs: u64) -> Self {
        let (outcomes, room) = (Vec::with_capacity(len), MAX_MESSAGE - FIXED_PART);
        Self {
            outcomes,
            goodbye: false,
            current: None,
            exposed: 0,
            room,
            failed_syncs,
            writing_back: None,
        }
    }

    /// Must follow a write-back, before the request does anything else.
    pub fn end_write_back(&mut self, volume: &Volume) {
        if let Some(node) = self.writing_back.take() {
            let ctime = volume.export.stat(&node).map(|stat| stat.attr.ctime);
            volume.write_times.end(node.id, ctime.ok());
        }
    }
}

/// One attempt at one operation.
pub(crate) struct Step<'a> {
    pub volume: &'a Arc<Volume>,
    pub export: &'a Export,
    /// For reading. Every change goes through [`Step::change`].
    storage: &'a dyn Storage,
    pub link: &'a SessionLink,
    pub holder: Holder,
    pub claim: Claim,
    pub actor: Actor<'a>,
    pub may_block: bool,
    pub only_if_held: bool,
    pub cargo: &'a [u8],
    chain: &'a mut Chain,
    /// The export's epoch before the operation looked at anything.
    epoch: u64,
    /// Whether the operation has changed the export.
    acted: Cell<bool>,
    /// Looked up at most once for each attempt, since the export can be remounted at any time.
    root_is_read_only: OnceCell<bool>,
    /// The highest latency among the nodes that the operation has named.
    latency: Cell<Latency>,
}

impl<'a> Step<'a> {
    pub fn new(
        volume: &'a Arc<Volume>,
        link: &'a SessionLink,
        user: Option<&'a Identity>,
        claim: Claim,
        chain: &'a mut Chain,
    ) -> Self {
        let stands_for_all_but_root = user.is_none() && link.principal.stands_for_all_but_root();
        let user = user.unwrap_or(&link.principal.identity);
        Self {
            volume,
            export: &volume.export,
            storage: &*volume.export.storage,
            link,
            holder: link.holder,
            claim,
            actor: Actor { user, server: &volume.host.identity, stands_for_all_but_root },
            may_block: false,
            only_if_held: false,
            cargo: &[],
            chain,
            epoch: volume.export.epoch(),
            acted: Cell::new(false),
            root_is_read_only: OnceCell::new(),
            latency: Cell::new(Latency::Memory),
        }
    }

    /// The root, as a new connection hears of it.
    pub fn root_entry(&self) -> Result<Entry> {
        let root = &self.export.root;
        self.entry(root, &self.export.stat(root)?, grants::Offer::NOTHING)
    }

    /// Runs `op`, and adds its outcome to the chain.
    pub fn run(&mut self, op: &Op) -> Result<()> {
        self.enter(op)?;
        if !matches!(op, Op::WriteBack { .. } | Op::Commit { .. }) {
            self.chain.end_write_back(self.volume);
        }
        if self.export.root.latency() == Latency::Remote {
            self.block()?;
        }
        if matches!(
            op,
            Op::Lookup { .. }
                | Op::Open { .. }
                | Op::List { .. }
                | Op::Reclaim { .. }
                | Op::HoldVolume { .. }
        ) {
            self.volume.catch_up();
        }
        let outcome = self.dispatch(op)?;
        self.chain.outcomes.push(outcome);
        Ok(())
    }

    fn dispatch(&mut self, op: &Op) -> Result<Outcome> {
        match *op {
            Op::Lookup { dir, ref name } => self.lookup(dir, name),
            Op::Open { dir, ref name, flags } => self.open(dir, name, flags),
            Op::Reopen { node, flags } => self.reopen(node, flags),
            Op::Close { node, opens } => self.close(node, opens),
            Op::Create { dir, ref name, mode, ref what } => self.create(dir, name, mode, what),
            Op::Link { node, dir, ref name } => self.link(node, dir, name),
            Op::Remove { dir, ref name, directory, closed } => {
                self.remove(dir, name, directory, closed)
            }
            Op::Rename { from_dir, ref from, to_dir, ref to, flags, closed } => {
                self.rename((from_dir, from), (to_dir, to), flags, closed)
            }
            Op::List { dir, cookie } => self.list(dir, cookie),
            Op::ReadLink { node } => self.read_link(node),
            Op::GetAttr { node } => self.get_attr(node),
            Op::SetAttr { node, ref changes } => self.set_attr(node, changes),
            Op::Acquire { node, range, mode, insist } => self.acquire(node, range, mode, insist),
            Op::Read { node, offset, ref into } => self.read(node, offset, into),
            Op::ReadSmall { node, limit } => self.read_small(node, limit),
            Op::Write { node, offset, ref data } => self.write(node, Some(offset), data, 0),
            Op::Append { node, ref data, total } => self.write(node, None, data, total),
            Op::WriteBack { node, offset, ref data } => self
                .write_back(node, offset, data)
                .inspect_err(|stop| self.note_failure(node, stop)),
            Op::Commit { node, mtime } => {
                self.commit(node, mtime).inspect_err(|stop| self.note_failure(node, stop))
            }
            Op::Allocate { node, mode, offset, len } => self.allocate(node, mode, offset, len),
            Op::Advise { node, range, advice } => self.advise(node, range, advice),
            Op::GetXattr { node, ref name } => self.get_xattr(node, name),
            Op::ListXattrs { node } => self.list_xattrs(node),
            Op::SetXattr { node, ref name, ref value, flags } => {
                self.set_xattr(node, name, value.as_deref(), flags)
            }
            Op::Seek { node, offset, hole } => self.seek(node, offset, hole),
            Op::Copy { from, from_offset, to, to_offset, len } => {
                self.copy((from, from_offset), (to, to_offset), len)
            }
            Op::OpenUnnamed { dir, flags } => self.open_unnamed(dir, flags),
            Op::Usage => self.usage(),
            Op::Reclaim { ref nodes, last } => self.reclaim(nodes, last),
            Op::HoldVolume { stamp } => self.hold_volume(stamp),
            Op::HandOver { ref to } => self.hand_over(to),
            Op::Goodbye => {
                self.block()?;
                self.chain.goodbye = true;
                Ok(Outcome::Done)
            }
            Op::Lock { node, lock, ticket, reclaim } => self.lock(node, lock, ticket, reclaim),
            Op::CancelLock { ticket } => self.cancel_lock(ticket),
            Op::Unlock { node, owner, family, range, failed } => {
                self.unlock(node, owner, family, range, failed)
            }
            Op::TestLock { node, lock } => self.test_lock(node, lock),
            Op::Status => self.status(),
            Op::StatusOf { ref path } => self.status_of(path),
            Op::Activity => self.activity(),
            Op::Evict { session } => self.evict(session),
            Op::Unknown => refuse(Errno::OPNOTSUPP),
        }
    }

    /// A node that the session refers to. For one on a network file system, the operation leaves the
    /// runner's thread.
    pub fn node(&self, id: NodeId) -> Result<Arc<Node>> {
        let node = match id {
            NodeId::CURRENT => self.chain.current.clone().ok_or(Errno::NOENT)?,
            _ => self.volume.lock().node(self.holder, id).ok_or(Errno::STALE)?,
        };
        self.latency.set(self.latency.get().max(node.latency()));
        if node.latency() == Latency::Remote {
            self.block()?;
        }
        Ok(node)
    }

    /// A regular file that the session refers to.
    fn file(&self, id: NodeId) -> Result<Arc<Node>> {
        match self.node(id)? {
            node if node.is_file() => Ok(node),
            node if node.is_dir() => refuse(Errno::ISDIR),
            _ => refuse(Errno::INVAL),
        }
    }

    /// A directory in which the user may look names up.
    fn directory(&self, id: NodeId) -> Result<(Arc<Node>, Arc<Descriptor>)> {
        let dir = self.node(id)?;
        if !dir.is_dir() {
            return refuse(Errno::NOTDIR);
        }
        if !self.actor.is_server() && !self.actor.is_root() {
            self.require(&dir, &self.export.stat(&dir)?, Rights::EXECUTE)?;
        }
        self.watch(&dir, None);
        let descriptor = self.export.descriptor(&dir, Rights::NONE)?;
        Ok((dir, descriptor))
    }

    /// A transfer has failed, and the connection with it. The operation did not run, so the reply
    /// cache must let the client send it again.
    fn lost(&self, error: dafs_transport::Error) -> Stop {
        tracing::debug!(from = self.link.origin, "a transfer failed: {error}");
        self.link.connection.close();
        self.give_up()
    }

    /// Leaves the runner's thread.
    pub fn block(&self) -> Result<()> {
        if self.may_block { Ok(()) } else { Err(Stop::Blocks) }
    }

    /// Leaves the runner's thread, unless the operation's nodes are in memory.
    fn block_on_disk(&self) -> Result<()> {
        if self.latency.get() == Latency::Memory { Ok(()) } else { self.block() }
    }

    /// Takes `bytes` of the room that is left in the reply, or fails with `E2BIG`.
    pub fn reserve(&mut self, bytes: usize) -> Result<()> {
        self.chain.room = self.chain.room.checked_sub(bytes).ok_or_else(|| {
            let detail = format!("the reply would be over the limit of {MAX_MESSAGE} bytes");
            Failure::because(libc::E2BIG, detail)
        })?;
        Ok(())
    }
}
