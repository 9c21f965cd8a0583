//! Threads for the recalls that must wait for something. They come and go with the work.

use std::collections::VecDeque;
use std::time::Duration;

use dafs_os::sync::{Condvar, Mutex};
use dafs_os::thread;

use super::Volume;

/// One recall may wait for another, so each gets a thread as far as this.
const MAX_THREADS: usize = 64;
const LINGER: Duration = Duration::from_secs(10);

type Job = Box<dyn FnOnce(&Volume) + Send>;

#[derive(Default)]
pub(super) struct Workers {
    crew: Mutex<Crew>,
    changed: Condvar,
}

#[derive(Default)]
struct Crew {
    /// At most one for each recall, each chain of the direct API, and a lapse.
    jobs: VecDeque<Job>,
    threads: usize,
    idle: usize,
    stopped: bool,
}

impl Workers {
    pub fn stop(&self) {
        let mut crew = self.crew.lock();
        crew.stopped = true;
        self.changed.notify_all();
    }
}

impl Volume {
    pub(super) fn run_in_background(&self, job: impl FnOnce(&Volume) + Send + 'static) {
        let mut crew = self.workers.crew.lock();
        let Some(volume) = self.me.upgrade() else { return };
        crew.jobs.push_back(Box::new(job));
        if crew.jobs.len() <= crew.idle {
            self.workers.changed.notify_one();
        } else if crew.threads < MAX_THREADS {
            match thread::spawn("dafs-recall", move || volume.work()) {
                Ok(_detached) => crew.threads += 1,
                Err(error) => tracing::error!(%error, "cannot start a thread to answer a recall"),
            }
        }
    }

    fn work(&self) {
        let mut crew = self.workers.crew.lock();
        loop {
            if crew.jobs.is_empty() && !crew.stopped {
                crew.idle += 1;
                crew = self.workers.changed.wait_for(crew, LINGER);
                crew.idle -= 1;
            }
            let Some(job) = crew.jobs.pop_front() else { break };
            drop(crew);
            job(self);
            crew = self.workers.crew.lock();
        }
        crew.threads -= 1;
    }
}
