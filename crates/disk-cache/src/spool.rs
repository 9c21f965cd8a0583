//! The store's writes to its files, carried out in order and without the store.
//!
//! A client changes the store while it handles the server's replies, where it must never wait for a
//! disk. So the store only queues its writes here, and a block is read from the queue until it is
//! written.
//!
//! Lock order: `index`, then `queue` or `descriptors`. Only `index` is held during file I/O.

use std::collections::VecDeque;
use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::sync::Arc;
use std::time::Duration;

use dafs_os::sync::{Condvar, Mutex};
use rustc_hash::FxHashMap;

use super::directory::{self, Directory, INDEX, private};
use super::frames::Writer;
use super::packs::{Block, SUFFIX};
use super::store::MAGIC;
use crate::{Error, Result};

const MAX_DESCRIPTORS: usize = 16;

/// The writes that a [`Store`](super::Store) has yet to make.
pub struct Spool {
    directory: Directory,
    queue: Mutex<Queue>,
    queued: Condvar,
    /// Held by the thread that carries jobs out. None if the index cannot be written.
    index: Mutex<Option<Writer>>,
    /// Open packs, the latest first.
    descriptors: Mutex<VecDeque<(u64, Arc<File>)>>,
}

pub(super) enum Job {
    /// The first block of a pack creates it.
    Write(Block, Arc<[u8]>),
    Remove(u64),
    AppendToIndex(Vec<u8>),
    ReplaceIndex(Vec<u8>),
}

/// What has gone wrong since the store last asked.
#[derive(Default)]
pub(super) struct Failures {
    pub first: Option<Error>,
    pub packs: Vec<u64>,
    pub index: bool,
}

#[derive(Default)]
struct Queue {
    jobs: VecDeque<Job>,
    /// The blocks of `Write` jobs that have not ended, by pack and offset.
    unwritten: FxHashMap<(u64, u32), Arc<[u8]>>,
    /// The bytes of the jobs that have not ended.
    bytes: usize,
    failures: Failures,
    is_woken: bool,
}

impl Job {
    fn len(&self) -> usize {
        match self {
            Self::Write(_, bytes) => bytes.len(),
            Self::AppendToIndex(bytes) | Self::ReplaceIndex(bytes) => bytes.len(),
            Self::Remove(_) => 0,
        }
    }
}

impl Spool {
    pub(super) fn new(directory: &Directory) -> Self {
        let (queue, queued, index, descriptors) = Default::default();
        Self { directory: directory.clone(), queue, queued, index, descriptors }
    }

    pub(super) fn set_index(&self, index: Writer) {
        *self.index.lock() = Some(index);
    }

    /// The bytes that wait to be written.
    pub fn backlog(&self) -> usize {
        self.queue.lock().bytes
    }

    /// Waits until there are jobs, [`wake`](Self::wake) is called, or `limit` has passed.
    pub fn wait(&self, limit: Duration) {
        let mut queue = self.queue.lock();
        if queue.jobs.is_empty() && !queue.is_woken {
            queue = self.queued.wait_for(queue, limit);
        }
        queue.is_woken = false;
    }

    /// Ends the current [`wait`](Self::wait), or the next.
    pub fn wake(&self) {
        self.queue.lock().is_woken = true;
        self.queued.notify_one();
    }

    /// Carries out the jobs that are queued now.
    pub fn drain(&self) {
        let mut index = self.index.lock();
        let jobs = std::mem::take(&mut self.queue.lock().jobs);
        for job in jobs {
            let result = self.carry_out(&job, &mut index);
            let mut queue = self.queue.lock();
            queue.bytes -= job.len();
            if let Job::Write(block, _) = &job {
                queue.unwritten.remove(&(block.pack, block.offset));
            }
            if let Err(error) = result {
                queue.failures.first.get_or_insert(error);
                match job {
                    Job::Write(block, _) => queue.failures.packs.push(block.pack),
                    _ => (queue.failures.index, *index) = (true, None),
                }
            }
        }
    }

    pub(super) fn push(&self, job: Job) {
        let mut queue = self.queue.lock();
        if let Job::Write(block, bytes) = &job {
            queue.unwritten.insert((block.pack, block.offset), Arc::clone(bytes));
        }
        queue.bytes += job.len();
        queue.jobs.push_back(job);
        if queue.jobs.len() == 1 {
            self.queued.notify_one();
        }
    }

    pub(super) fn take_failures(&self) -> Failures {
        std::mem::take(&mut self.queue.lock().failures)
    }

    /// Fills `bytes`, which is as long as the block, and says whether it could.
    pub(super) fn read(&self, block: Block, bytes: &mut [u8]) -> bool {
        let unwritten = self.queue.lock().unwritten.get(&(block.pack, block.offset)).cloned();
        if let Some(unwritten) = unwritten.filter(|it| it.len() == bytes.len()) {
            bytes.copy_from_slice(&unwritten);
            return true;
        }
        let file = self.descriptor(block.pack, false);
        file.is_ok_and(|file| file.read_exact_at(bytes, block.offset.into()).is_ok())
    }

    fn carry_out(&self, job: &Job, index: &mut Option<Writer>) -> Result<()> {
        match (job, index) {
            (Job::Write(block, bytes), _) => {
                let file = self.descriptor(block.pack, block.offset == 0)?;
                let written = file.write_all_at(bytes, block.offset.into());
                written
                    .map_err(|it| Error::at("write", &self.directory.file(block.pack, SUFFIX))(it))
            }
            (&Job::Remove(pack), _) => {
                // One that stays is found, and removed, at the next start.
                let _ = directory::remove(&self.directory.file(pack, SUFFIX));
                let mut descriptors = self.descriptors.lock();
                let at = descriptors.iter().position(|(open, _)| *open == pack);
                let _closed = at.map(|at| descriptors.remove(at));
                drop(descriptors);
                Ok(())
            }
            (Job::AppendToIndex(bytes), Some(index)) => index.append(bytes),
            (Job::ReplaceIndex(bytes), Some(index)) => {
                let path = self.directory.path().join(INDEX);
                let draft = path.with_extension("new");
                *index = Writer::open(&draft, MAGIC, 0)?;
                index.append(bytes)?;
                fs::rename(&draft, &path).map_err(Error::at("replace", &path))
            }
            (_, None) => Ok(()),
        }
    }

    fn descriptor(&self, pack: u64, create: bool) -> Result<Arc<File>> {
        if let Some((_, file)) = self.descriptors.lock().iter().find(|(open, _)| *open == pack) {
            return Ok(Arc::clone(file));
        }
        let path = self.directory.file(pack, SUFFIX);
        let file = private().write(self.directory.is_locked()).create(create).open(&path);
        let file =
            Arc::new(file.map_err(Error::at(if create { "create" } else { "open" }, &path))?);
        let mut descriptors = self.descriptors.lock();
        // Another reader may have opened it meanwhile.
        if !descriptors.iter().any(|(open, _)| *open == pack) {
            descriptors.push_front((pack, Arc::clone(&file)));
        }
        let _closed = (descriptors.len() > MAX_DESCRIPTORS).then(|| descriptors.pop_back());
        drop(descriptors);
        Ok(file)
    }
}
