//! Asynchronous transfers on the application's registered memory, kept coherent with the cache.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;
use std::time::Duration;

use dafs_coherence::client::Event;
use dafs_os::memory::Sharing;
use dafs_os::sync::Mutex;
use dafs_proto::limits::{MAX_OFFSET, MAX_SEGMENTS};
use dafs_proto::{
    Data, Destination, Failure, NodeId, Op, OpenFlags, Outcome, Range, Rights, Segment,
};
use dafs_transport::MAX_TRANSFER;

use super::buffer::Buffer;
use super::handle::{OpenFile, fenced_off};
use crate::layer::{Caller, Node};
use crate::provider::{Answer, Region, Request, protocol_error};
use crate::types::counters::Count;
use crate::types::error::fail;
use crate::volume::Volume;
use crate::volume::node::inode::Inode;
use crate::{Advice, Result};

/// Takes the result of a request, and its buffers back.
pub(crate) type Finish = Box<dyn FnOnce(Result<usize>, Vec<Buffer>) + Send>;
/// Does a chain's work by ordinary calls.
type StepByStep = Box<dyn FnOnce(&mut [Buffer]) -> Result<usize> + Send>;

/// What one request of a transfer moves.
struct Part {
    /// Where it starts within the transfer.
    start: usize,
    len: usize,
    segments: Vec<Segment>,
    request: Request,
}

/// A transfer whose parts are in flight.
struct Job {
    parts: usize,
    /// Where the first part that was short or failed has stopped, and why.
    stop: (usize, Result<()>),
    is_read: bool,
    buffers: Vec<Buffer>,
    finish: Option<Finish>,
}

impl Job {
    fn new(parts: usize, len: usize, is_read: bool, buffers: Vec<Buffer>, finish: Finish) -> Self {
        Self { parts, stop: (len, Ok(())), is_read, buffers, finish: Some(finish) }
    }

    /// Takes a part's result, and says whether it was the last.
    fn record(&mut self, start: usize, len: usize, result: Result<usize>) -> bool {
        let count = result.as_ref().map_or(0, |count| len.min(*count));
        if (count < len || result.is_err()) && start + count <= self.stop.0 {
            self.stop = (start + count, result.map(drop));
        }
        self.parts -= 1;
        self.parts == 0
    }

    fn finish(&mut self) {
        let (count, result) = std::mem::replace(&mut self.stop, (0, Ok(())));
        let mut left = if self.is_read { count } else { 0 };
        for buffer in &mut self.buffers {
            buffer.mirror(left, false);
            left = left.saturating_sub(buffer.len());
        }
        let result = if count > 0 { Ok(count) } else { result.map(|()| 0) };
        if let Some(finish) = self.finish.take() {
            finish(result, std::mem::take(&mut self.buffers));
        }
    }
}

fn total(buffers: &[Buffer]) -> usize {
    buffers.iter().map(|buffer| buffer.len()).sum()
}

impl Volume {
    pub fn sharing(&self) -> Sharing {
        self.sharing
    }

    pub fn register(&self, region: &Arc<Region>) -> Result<()> {
        self.trust()?;
        self.provider.register(region).map(|()| self.provider.route_through(region))
    }

    pub fn poll(&self) {
        self.provider.poll();
    }

    pub fn signal(&self) {
        self.provider.signal();
    }

    pub fn wait_until(&self, limit: Option<Duration>, ready: impl FnMut() -> bool) -> bool {
        self.provider.wait_until(limit, ready)
    }

    pub fn advise(&self, node: &Node, offset: u64, len: u64, advice: Advice) -> Result<()> {
        let advice = match advice {
            Advice::Normal => libc::POSIX_FADV_NORMAL,
            Advice::Sequential => libc::POSIX_FADV_SEQUENTIAL,
            Advice::Random => libc::POSIX_FADV_RANDOM,
            Advice::WillNeed => libc::POSIX_FADV_WILLNEED,
            Advice::DontNeed => libc::POSIX_FADV_DONTNEED,
            Advice::NoReuse => libc::POSIX_FADV_NOREUSE,
        } as u32;
        let range = if len == 0 { Range::from(offset) } else { Range::at(offset, len) };
        self.ask(Request::new(vec![Op::Advise { node: self.inode(node)?.id, range, advice }]))
            .map(drop)
    }

    /// Cuts a transfer into what one request can carry.
    fn parts(&self, buffers: &[Buffer]) -> Result<Vec<Part>> {
        let (mut parts, mut start) = (Vec::<Part>::new(), 0);
        for buffer in buffers {
            let (region, mut bytes) = buffer.place(self)?;
            while !bytes.is_empty() {
                if parts
                    .last()
                    .is_none_or(|it| it.len == MAX_TRANSFER || it.segments.len() == MAX_SEGMENTS)
                {
                    let request = Request { lent: true, ..Request::new(Vec::new()) };
                    parts.push(Part { start, len: 0, segments: Vec::new(), request });
                }
                let Some(part) = parts.last_mut() else { break };
                let len = bytes.len().min(MAX_TRANSFER - part.len);
                // Not joined to the segment before, which may lie in another region.
                let mut own = Vec::new();
                region.extend(&mut own, bytes.start..bytes.start + len);
                part.segments.append(&mut own);
                if !part.request.regions.iter().any(|known| Arc::ptr_eq(known, region)) {
                    part.request.regions.push(Arc::clone(region));
                }
                (part.len, start, bytes.start) = (part.len + len, start + len, bytes.start + len);
            }
        }
        Ok(parts)
    }

    /// Sends the parts. `ended` runs after the last has been answered, before `finish`.
    fn launch(
        &self,
        parts: Vec<Part>,
        job: Job,
        ops: impl Fn(u64, Vec<Segment>) -> Vec<Op>,
        land: impl Fn(&Volume, Answer) -> Result<usize> + Clone + Send + 'static,
        ended: impl Fn(&Volume) + Clone + Send + 'static,
    ) {
        let job = Arc::new(Mutex::new(job));
        for Part { start, len, segments, mut request } in parts {
            request.ops = ops(start as u64, segments);
            let (job, land, ended) = (Arc::clone(&job), land.clone(), ended.clone());
            self.provider.submit(request, move |volume, answer| {
                let result = land(volume, answer);
                let mut job = job.lock();
                if job.record(start, len, result) {
                    ended(volume);
                    job.finish();
                }
            });
        }
    }

    fn end_at_once(&self, result: Result<usize>, buffers: Vec<Buffer>, finish: Finish) {
        finish(result, buffers);
        self.provider.signal();
    }

    /// Open, read and close in one chain. What does not fit one goes `step_by_step`.
    pub fn read_by_name(
        &self,
        (dir, name): (&Node, &OsStr),
        offset: u64,
        mut buffers: Vec<Buffer>,
        finish: Finish,
        step_by_step: StepByStep,
    ) {
        let name = name.as_bytes().to_vec();
        let prepared = self.shared_inode(dir).and_then(|dir| {
            if self.dirty.any() {
                let known = self.cached_name(&dir, &name)?;
                let fetch = || self.fetch_name(&Caller::default(), Arc::clone(&dir), &name);
                known.map_or_else(fetch, Ok)?.map(|it| self.flush_file(&it)).transpose()?;
            }
            Ok((dir, self.parts(&buffers)?))
        });
        let (dir, mut parts) = match prepared {
            Ok(prepared) => prepared,
            Err(error) => return self.end_at_once(Err(error), buffers, finish),
        };
        let fits = parts.len() == 1 && offset <= MAX_OFFSET - MAX_TRANSFER as u64;
        let Some(Part { len, segments, mut request, .. }) = parts.pop().filter(|_| fits) else {
            return self.end_at_once(step_by_step(&mut buffers), buffers, finish);
        };
        let flags = OpenFlags { access: Rights::READ, ..OpenFlags::default() };
        request.ops = vec![
            Op::Open { dir: dir.id, name: name.clone(), flags },
            Op::Read { node: NodeId::CURRENT, offset, into: Destination::Direct(segments) },
        ];
        self.counters.add(Count::UncachedReads, 1);
        self.provider.submit(request, move |volume, mut answer| {
            let read = volume.chain_read(&dir, &name, &mut answer);
            let Some(read) = read.filter(|_| !answer.failed_with(libc::ESTALE)) else {
                return volume.run_in_background(move |volume| {
                    volume.end_at_once(step_by_step(&mut buffers), buffers, finish);
                });
            };
            // Its clone of the client must go while the group, which waits for this, has another.
            drop(step_by_step);
            let mut job = Job::new(1, len, true, buffers, finish);
            job.record(0, len, read);
            job.finish();
        });
        self.trim();
    }

    /// The result of a chain that opens and reads; none if the chain could not do it.
    fn chain_read(
        &self,
        dir: &Arc<Inode>,
        name: &[u8],
        answer: &mut Answer,
    ) -> Option<Result<usize>> {
        let (told, entry, opened) = match answer.take() {
            Ok(Outcome::Named { dir, entry, opened, .. }) => (dir, entry, opened),
            other => return Some(Err(other.err().unwrap_or_else(protocol_error))),
        };
        let Some(inode) = self.name(dir, &told, name, entry.as_ref(), false, answer.replayed)
        else {
            return Some(fail(libc::ENOENT));
        };
        // With the attributes, the server has not recorded the open.
        if opened && !entry.is_some_and(|entry| entry.state.attrs_granted) {
            self.report_opens(&inode);
        }
        let is_plain = opened && inode.format == libc::S_IFREG;
        (is_plain && !answer.failed_with(Failure::WOULD_WAIT)).then(|| count_read(answer))
    }
}

fn count_read(answer: &mut Answer) -> Result<usize> {
    match answer.take()? {
        Outcome::Read(count) => Ok(count as usize),
        _ => Err(protocol_error()),
    }
}

impl OpenFile {
    pub(crate) fn is_of(&self, volume: &Arc<Volume>) -> bool {
        Arc::ptr_eq(&self.volume, volume)
    }

    pub(crate) fn read_direct(&self, offset: u64, buffers: Vec<Buffer>, finish: Finish) {
        let (volume, len) = (&*self.volume, total(&buffers));
        let ready = self.check_read(offset, len).and_then(|()| volume.flush_file(&self.inode));
        let parts = match ready.and_then(|()| volume.parts(&buffers)) {
            Ok(parts) if !parts.is_empty() => parts,
            other => return volume.end_at_once(other.map(|_| 0), buffers, finish),
        };
        volume.counters.add(Count::UncachedReads, 1);
        let (job, inode) =
            (Job::new(parts.len(), len, true, buffers, finish), Arc::clone(&self.inode));
        let ops = |start, segments| {
            let into = Destination::Direct(segments);
            vec![Op::Read { node: self.inode.id, offset: offset + start, into }]
        };
        // The inode stays in the table, and so the server keeps the reference, until the end.
        volume.launch(
            parts,
            job,
            ops,
            |_, mut answer| count_read(&mut answer),
            move |_| _ = &inode,
        );
    }

    pub(crate) fn write_direct(
        &self,
        offset: u64,
        mut buffers: Vec<Buffer>,
        sync: bool,
        finish: Finish,
    ) {
        let (volume, len) = (&*self.volume, total(&buffers));
        let fence = self.check_write(offset, len).and_then(|()| self.fence());
        let (fence, mut parts) = match fence.and_then(|it| Ok((it, volume.parts(&buffers)?))) {
            Ok(prepared) if !prepared.1.is_empty() => prepared,
            other => return volume.end_at_once(other.map(|_| 0), buffers, finish),
        };
        parts.iter_mut().for_each(|part| part.request.void.clone_from(&fence));
        let changing = volume.changing(&self.inode);
        if let Err(error) = volume.flush_file(&self.inode) {
            drop(changing);
            return volume.end_at_once(Err(error), buffers, finish);
        }
        // The last answer ends the change.
        std::mem::forget(changing);
        buffers.iter_mut().for_each(|buffer| buffer.mirror(usize::MAX, true));
        volume.counters.add(Count::UncachedWrites, 1);
        let (job, node) = (Job::new(parts.len(), len, false, buffers, finish), self.inode.id);
        let ops = |start, segments| {
            let write = Op::Write { node, offset: offset + start, data: Data::Direct(segments) };
            std::iter::once(write).chain(sync.then_some(Op::Commit { node, mtime: None })).collect()
        };
        let (inode, changed) = (Arc::clone(&self.inode), Arc::clone(&self.inode));
        let earlier = inode.state.read().uncached_changes();
        let land = move |volume: &Volume, mut answer: Answer| {
            let is_fenced = answer.failed_with(libc::ECANCELED);
            let written = volume.wrote(&inode, &mut answer);
            let written = written.map_err(|error| if is_fenced { fenced_off() } else { error })?;
            if sync {
                volume.check_commit(&inode, &answer);
                answer.take()?;
                volume.lock_and_apply(&inode, Event::Committed { earlier });
            }
            Ok((written.end - written.start) as usize)
        };
        volume.launch(parts, job, ops, land, move |volume| volume.end_change(&changed));
    }
}
