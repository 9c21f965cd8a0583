//! `Read`, `ReadSmall` and `Advise`.

use std::io::{self, IoSliceMut};
use std::num::NonZeroU64;
use std::sync::Arc;

use dafs_coherence::Need;
use dafs_os::clock;
use dafs_proto::limits::{MAX_INLINE, MAX_OFFSET};
use dafs_proto::{Destination, Failure, Mode, NodeId, Outcome, Range, Rights, Segment};
use dafs_transport::Remote;
use rustix::fs::Advice;
use rustix::io::Errno;
use smallvec::SmallVec;

use super::claims::bytes;
use super::{Result, Step, Stop, refuse};
use crate::export::{Descriptor, Node};
use crate::storage::Latency;

pub(super) fn remotes(segments: &[Segment]) -> SmallVec<[Remote; 8]> {
    segments.iter().map(|&Segment { address, len, key }| Remote { address, len, key }).collect()
}

pub(crate) fn len_of(segments: &[Segment]) -> usize {
    segments.iter().map(|segment| segment.len as usize).sum()
}

pub(super) fn room_in(destination: &Destination) -> usize {
    match destination {
        Destination::Inline(len) => *len as usize,
        Destination::Direct(segments) => len_of(segments),
    }
}

impl Step<'_> {
    /// A full read of a range that nobody else writes takes one system call.
    pub(super) fn read(
        &mut self,
        node: NodeId,
        offset: u64,
        into: &Destination,
    ) -> Result<Outcome> {
        let node = self.file(node)?;
        if offset > MAX_OFFSET {
            return refuse(Errno::INVAL);
        }
        let len = room_in(into);
        let range = Range::at(offset, len as u64);
        self.require_to_read(&node, range)?;
        let need = Need::data(node.id, range, Mode::Shared);
        let mut core = self.volume.lock();
        let held = core.table.pass(self.claim, need, clock::now());
        let claimed = held || core.table.try_add(self.claim, &[need], clock::now());
        drop(core);
        if !claimed {
            self.claim(&[bytes(&node, &self.export.stat(&node)?, range, Mode::Shared)])?;
        }

        let fd = self.export.descriptor(&node, Rights::READ)?;
        let (count, outcome) = match into {
            Destination::Inline(_) => {
                let data = self.read_inline(&fd, offset, len)?;
                (data.len(), Outcome::Inline(data))
            }
            Destination::Direct(segments) => {
                let mut at = offset;
                let fill = &mut |buffers: &mut [IoSliceMut<'_>]| {
                    self.fill(&fd, at, buffers).inspect(|&count| at += count as u64)
                };
                let count = self.link.connection.write_in_parts(&remotes(segments), fill);
                let count = count.map_err(|error| self.lost(error))?.map_err(Failure::from)?;
                (count, Outcome::Read(count as u32))
            }
        };
        if count < len && (!held || self.avoids_disk()) {
            let stat = self.export.stat(&node)?;
            if !held {
                self.claim(&[bytes(&node, &stat, range, Mode::Shared)])?;
            }
            if offset + (count as u64) < stat.attr.size {
                // Files such as those of sysfs are shorter than they say.
                match self.avoids_disk() {
                    true => return Err(Stop::Blocks),
                    false if self.export.epoch() != self.epoch => return Err(Stop::Again),
                    false => {}
                }
            }
        }
        if let Outcome::Inline(data) = &outcome {
            self.reserve(data.len())?;
        }
        Ok(outcome)
    }

    pub(super) fn read_small(&mut self, node: NodeId, limit: u32) -> Result<Outcome> {
        let node = self.node(node)?;
        if !node.is_file()
            || self.require_to_read(&node, Range::ALL).is_err()
            || !self.pass(Need::data(node.id, Range::ALL, Mode::Shared))
        {
            return Ok(Outcome::Done);
        }
        let size = self.export.stat(&node)?.attr.size;
        if size > (limit as usize).min(MAX_INLINE).min(self.chain.room) as u64 {
            return Ok(Outcome::Done);
        }
        let mut data = Vec::new();
        if size > 0 {
            let fd = self.export.descriptor(&node, Rights::READ)?;
            data = self.read_inline(&fd, 0, size as usize)?;
        }
        if (data.len() as u64) < size {
            return self.block().map(|()| Outcome::Done);
        }
        self.reserve(data.len())?;
        Ok(Outcome::Inline(data))
    }

    pub(super) fn advise(&self, node: NodeId, range: Range, advice: u32) -> Result<Outcome> {
        let node = self.file(node)?;
        let advice = match advice as i32 {
            libc::POSIX_FADV_NORMAL => Advice::Normal,
            libc::POSIX_FADV_RANDOM => Advice::Random,
            libc::POSIX_FADV_SEQUENTIAL => Advice::Sequential,
            libc::POSIX_FADV_WILLNEED => Advice::WillNeed,
            libc::POSIX_FADV_DONTNEED => Advice::DontNeed,
            libc::POSIX_FADV_NOREUSE => Advice::NoReuse,
            _ => return refuse(Errno::INVAL),
        };
        if !self.may_have_open(&node, Rights::WRITE) {
            self.require_access(&node, Rights::READ)?;
        }
        self.block_on_disk()?;
        if !range.is_empty() && range.start <= MAX_OFFSET {
            let len = NonZeroU64::new(range.end - range.start).filter(|_| range.end <= MAX_OFFSET);
            let file = self.export.descriptor(&node, Rights::READ)?;
            self.storage.advise(&file, range.start, len, advice)?;
        }
        Ok(Outcome::Done)
    }

    /// A shared delegation gives no right: a lookup grants one for the sake of `stat`.
    fn require_to_read(&self, node: &Arc<Node>, range: Range) -> Result<()> {
        let own = Need::data(node.id, range, Mode::Exclusive);
        self.require_access(node, Rights::READ).or_else(|refusal| {
            self.volume.lock().table.holds(self.holder, own).then_some(()).ok_or(refusal)
        })
    }

    /// Whether a read stops at the first page that is not in the page cache.
    fn avoids_disk(&self) -> bool {
        !self.may_block && self.latency.get() != Latency::Memory
    }

    fn read_inline(&self, fd: &Descriptor, offset: u64, len: usize) -> Result<Vec<u8>> {
        let mut data = vec![0; len];
        let count = self.fill(fd, offset, &mut [IoSliceMut::new(&mut data)]);
        data.truncate(count.map_err(Failure::from)?);
        Ok(data)
    }

    fn fill(&self, fd: &Descriptor, offset: u64, into: &mut [IoSliceMut<'_>]) -> io::Result<usize> {
        Ok(self.storage.read(fd, offset, into, !self.avoids_disk())?)
    }
}
