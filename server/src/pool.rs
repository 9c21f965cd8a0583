//! A bounded pool of threads for work that may block, shared fairly among sessions.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use dafs_os::sync::{Condvar, Mutex};
use dafs_os::{clock, thread};

/// Threads in the pool for requests that wait for a disk.
const MAX_THREADS: usize = 64;
/// Threads that work for one session at a time.
const MAX_PER_OWNER: usize = 16;
/// A thread ends after this long without work.
const LINGER: Duration = Duration::from_secs(10);

type Job = Box<dyn FnOnce() + Send>;

/// The request slots bound its queues.
pub(crate) struct Pool {
    /// The name of its threads, and the most that it has.
    name: &'static str,
    max_threads: usize,
    queues: Mutex<Queues>,
    work: Condvar,
    ended: Condvar,
}

#[derive(Default)]
struct Queues {
    owners: BTreeMap<u64, Owner>,
    /// Jobs that may start, in order. An owner's others wait in its backlog.
    ready: VecDeque<(u64, Job)>,
    threads: usize,
    idle: usize,
    closed: bool,
}

#[derive(Default)]
struct Owner {
    admitted: usize,
    backlog: VecDeque<Job>,
}

impl Default for Pool {
    fn default() -> Self {
        Self::new("dafs-worker", MAX_THREADS)
    }
}

impl Pool {
    pub fn new(name: &'static str, max_threads: usize) -> Self {
        let (queues, work, ended) = Default::default();
        Self { name, max_threads, queues, work, ended }
    }

    /// Runs `job` on another thread.
    pub fn run(self: &Arc<Self>, owner: u64, job: impl FnOnce() + Send + 'static) {
        let mut queues = self.queues.lock();
        let share = queues.owners.entry(owner).or_default();
        if share.admitted == MAX_PER_OWNER {
            share.backlog.push_back(Box::new(job));
            return;
        }
        share.admitted += 1;
        queues.ready.push_back((owner, Box::new(job)));
        if queues.ready.len() <= queues.idle {
            drop(queues);
            self.work.notify_one();
        } else if queues.threads < self.max_threads {
            queues.threads += 1;
            drop(queues);
            let pool = self.clone();
            if let Err(error) = thread::spawn(self.name, move || pool.work()) {
                tracing::error!("cannot start a worker thread: {error}; raise `ulimit -u`");
                self.queues.lock().threads -= 1;
            }
        }
    }

    /// Waits until all work is done and the threads have ended.
    pub fn close(&self) {
        let mut queues = self.queues.lock();
        queues.closed = true;
        self.work.notify_all();
        while queues.threads > 0 {
            queues = self.ended.wait(queues);
        }
    }

    fn work(&self) {
        let mut queues = self.queues.lock();
        let mut worked = clock::now();
        loop {
            if let Some((owner, job)) = queues.ready.pop_front() {
                drop(queues);
                job();
                worked = clock::now();
                queues = self.queues.lock();
                queues.finish(owner);
            } else if queues.closed || clock::now() >= worked + LINGER {
                queues.threads -= 1;
                self.ended.notify_all();
                return;
            } else {
                queues.idle += 1;
                queues = self.work.wait_for(queues, LINGER);
                queues.idle -= 1;
            }
        }
    }
}

impl Queues {
    fn finish(&mut self, owner: u64) {
        let Some(share) = self.owners.get_mut(&owner) else { return };
        match share.backlog.pop_front() {
            Some(job) => self.ready.push_back((owner, job)),
            None if share.admitted > 1 => share.admitted -= 1,
            None => drop(self.owners.remove(&owner)),
        }
    }
}
