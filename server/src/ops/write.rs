//! `Write`, `Append`, `WriteBack`, `Allocate` and `Commit`.

use std::io::IoSlice;
use std::sync::Arc;

use dafs_coherence::Need;
use dafs_os::clock;
use dafs_proto::limits::MAX_OFFSET;
use dafs_proto::{Data, Failure, Mode, NewTime, NodeId, Outcome, Range, Rights, Time, feature};
use rustix::fs::FallocateFlags;
use rustix::io::Errno;
use smallvec::SmallVec;

use super::grants::Offer;
use super::read::{len_of, remotes};
use super::{Result, Step, Stop, refuse};
use crate::export::{Descriptor, Node};
use crate::storage::{Change, Latency};

/// How many bytes were written, and what stopped the rest.
type Written = (usize, Option<Errno>);

fn len(data: &Data) -> u64 {
    match data {
        Data::Inline(bytes) => bytes.len() as u64,
        Data::Direct(segments) => len_of(segments) as u64,
    }
}

fn range_at(offset: u64, len: u64) -> Result<Range> {
    match Range::at(offset, len) {
        _ if offset > MAX_OFFSET => refuse(Errno::INVAL),
        range if range.end > MAX_OFFSET => refuse(Errno::FBIG),
        range => Ok(range),
    }
}

impl Step<'_> {
    /// With no offset, it appends.
    pub(super) fn write(
        &mut self,
        node: NodeId,
        offset: Option<u64>,
        data: &Data,
        total: u64,
    ) -> Result<Outcome> {
        let node = self.file(node)?;
        self.require_access(&node, Rights::WRITE)?;
        let stat = self.export.stat(&node)?;
        let range = range_at(offset.unwrap_or(stat.attr.size), len(data).max(total))?;
        let claimed = if offset.is_some() { range } else { Range::from(range.start) };
        self.claim_to_write(&node, &stat, claimed)?;
        let fd = self.export.descriptor(&node, Rights::WRITE)?;
        let (count, error) = self.put(&node, &fd, range.start, data)?;
        if error.is_none() && total > len(data) {
            self.change(&[&node], Change::SetSize { file: &fd, size: range.end })?;
        }
        if let Some(error) = error.filter(|_| count == 0) {
            return refuse(error);
        }
        let state = self.state(&node, None, Offer::NOTHING)?;
        Ok(Outcome::Wrote { offset: range.start, count: count as u32, state })
    }

    pub(super) fn write_back(&mut self, node: NodeId, offset: u64, data: &Data) -> Result<Outcome> {
        let node = self.file(node)?;
        let range = range_at(offset, len(data))?.widened_to(self.link.block);
        let need = Need::data(node.id, range, Mode::Exclusive);
        let mut core = self.volume.lock();
        self.follow_resizes(&mut core, need)?;
        // Blocks that were sent before the client knew of a revocation must not pass under a new grant.
        if core.table.is_revoked(self.holder, need)
            || !core.table.pass(self.claim, need, clock::now())
        {
            return Err(Failure::new(Failure::NOT_HELD).into());
        }
        drop(core);
        let fd = self.export.descriptor(&node, Rights::WRITE)?;
        self.begin_write_back(&node)?;
        match self.put(&node, &fd, offset, data)? {
            (_, Some(error)) => refuse(error),
            (_, None) => Ok(Outcome::Done),
        }
    }

    /// Keeps the times that the file shows from moving to those of the write-back.
    fn begin_write_back(&mut self, node: &Arc<Node>) -> Result<()> {
        if self.chain.writing_back.as_ref().is_none_or(|file| file.id != node.id) {
            self.chain.end_write_back(self.volume);
            self.volume.write_times.begin(node.id, &self.export.stat(node)?.attr);
            self.chain.writing_back = Some(node.clone());
        }
        Ok(())
    }

    /// Fails those who wait for a write-back that the export refuses.
    pub(super) fn note_failure(&self, node: NodeId, stop: &Stop) {
        if let Stop::Fail(failure) = stop
            && ![Failure::NOT_HELD, Failure::WOULD_WAIT].contains(&failure.code)
        {
            self.volume.lock().write_back_failed(self.holder, node, failure);
        }
    }

    pub(super) fn allocate(
        &self,
        node: NodeId,
        mode: u32,
        offset: u64,
        len: u64,
    ) -> Result<Outcome> {
        let node = self.file(node)?;
        if len == 0 || len > MAX_OFFSET {
            return refuse(Errno::INVAL);
        }
        let range = range_at(offset, len)?;
        self.require_access(&node, Rights::WRITE)?;
        self.block()?;
        let flags = FallocateFlags::from_bits_retain(mode);
        let shifts =
            flags.intersects(FallocateFlags::COLLAPSE_RANGE | FallocateFlags::INSERT_RANGE);
        let tail = Range::from(offset).widened_to(self.link.block);
        let stat = self.export.stat(&node)?;
        self.claim_to_write(&node, &stat, if shifts { tail } else { range })?;
        let fd = self.export.descriptor(&node, Rights::WRITE)?;
        self.change(&[&node], Change::Allocate { file: &fd, mode, offset, len })?.whole()?;
        let mut state = self.state(&node, None, Offer::NOTHING)?;
        if shifts {
            self.keep_tail(&node, tail, &mut state);
        }
        Ok(Outcome::State(state))
    }

    pub(super) fn commit(&mut self, node: NodeId, mtime: Option<Time>) -> Result<Outcome> {
        let node = self.node(node)?;
        self.block_on_disk()?;
        let mut core = self.volume.lock();
        core.table.progress(self.holder, node.id, clock::now());
        // While it holds a part exclusively, nobody else has the time cached.
        let mtime = mtime.filter(|_| core.table.writers(node.id).contains(&self.holder));
        drop(core);
        if let Some(written) = mtime.filter(|time| time.nanos < 1_000_000_000) {
            let fd = self.export.descriptor(&node, Rights::WRITE)?;
            self.begin_write_back(&node)?;
            let keeps_order = self.link.features & feature::SHOWN_CTIME != 0;
            let mtime = self.volume.write_times.commit(node.id, written, keeps_order);
            // Only the owner may set it. For others, the time of the write-back stands.
            if let mtime @ Some(_) = mtime.map(NewTime::At) {
                let _ =
                    self.change_attrs(&node, Change::SetTimes { file: &fd, atime: None, mtime });
            }
        }
        self.chain.end_write_back(self.volume);
        if node.latency() != Latency::Memory {
            let synced = self.sync(&node);
            self.volume.lock().table.progress(self.holder, node.id, clock::now());
            self.check_earlier_syncs(&node).and(synced)?;
        }
        self.state(&node, None, Offer::NOTHING).map(Outcome::State)
    }

    /// Fails if a sync, whoever asked for it, may have dropped writes of the session's.
    fn check_earlier_syncs(&self, node: &Node) -> Result<()> {
        let mut referrers = node.referrers.lock();
        let own = referrers.get(self.holder);
        let untold =
            own.and_then(|reference| reference.unsynced.take_failure(self.link.main().number));
        // Another request of the session may have been told of a failure that concerns this one.
        let crossed = referrers.syncs.has_failed_since(self.chain.failed_syncs);
        match untold.or(crossed.then_some(Errno::IO)) {
            Some(errno) => {
                let detail = format!("the server's disk failed to store the file: {errno}");
                Err(Failure::because(errno.raw_os_error(), detail).into())
            }
            None => Ok(()),
        }
    }

    /// Syncs the node, and each new name on the way to it.
    fn sync(&self, node: &Arc<Node>) -> Result<()> {
        let sync = |node: &Arc<Node>| {
            let fd = self.export.descriptor(node, Rights::NONE)?;
            match fd.access {
                Rights::NONE => {
                    self.volume.sync(node, &*self.export.descriptor(node, Rights::READ)?)
                }
                _ => self.volume.sync(node, &fd),
            }
        };
        if node.is_file() || node.is_dir() {
            sync(node)?;
        }
        let mut named: SmallVec<[_; 2]> = SmallVec::new();
        let mut at = node.clone();
        while at.is_unsynced()
            && !named.iter().any(|seen| Arc::ptr_eq(seen, &at))
            && let Some((dir, _)) = at.names().pop()
        {
            match sync(&dir) {
                Ok(()) | Err(Errno::ACCESS | Errno::STALE) => {}
                Err(error) => return refuse(error),
            }
            named.push(std::mem::replace(&mut at, dir));
        }
        named.iter().for_each(|node| node.set_unsynced(false));
        Ok(())
    }

    fn put(
        &mut self,
        node: &Arc<Node>,
        fd: &Descriptor,
        offset: u64,
        data: &Data,
    ) -> Result<Written> {
        let put = |offset, buffers: &[IoSlice<'_>]| -> Result<Written> {
            let applied =
                self.change(&[node], Change::Write { file: fd, offset, data: buffers })?;
            Ok((applied.count, applied.stopped_by))
        };
        let segments = match data {
            Data::Inline(bytes) => return put(offset, &[IoSlice::new(bytes)]),
            Data::Direct(segments) => segments,
        };
        let mut written = Ok((0, None));
        let drain = &mut |buffers: &[IoSlice<'_>]| {
            written = put(offset, buffers);
            Ok(0)
        };
        let read =
            self.link.connection.read(&remotes(segments), self.cargo, self.chain.exposed, drain);
        read.map_err(|error| self.lost(error))?.map_err(Failure::from)?;
        self.chain.exposed += len_of(segments);
        written
    }
}
