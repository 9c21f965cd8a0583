//! Work that the server does for itself, under a claim like any request's.

use std::sync::Arc;

use dafs_coherence::{Claim, Need};
use dafs_os::clock;
use dafs_proto::{Failure, NodeId};

use super::core::SERVER;
use super::{Locked, Phase, Volume};

/// The work, which is told whether it has its claim.
type Work = Box<dyn FnOnce(&Arc<Volume>, Result<(), Failure>) + Send>;

pub(super) struct Job {
    work: Work,
    /// Whether it fails, as a request does, when a holder cannot write back.
    pub can_fail: bool,
}

/// The owner under which the pool counts the server's own jobs. No connection has this number.
const OWNER: u64 = 0;

impl Locked<'_> {
    /// Runs `job` in the pool once `needs` are claimed, unless the volume closes first.
    pub fn run_claimed(
        &mut self,
        needs: &[Need<NodeId>],
        job: impl FnOnce(&Arc<Volume>) + Send + 'static,
    ) {
        self.queue_job(needs, Job { work: Box::new(|volume, _| job(volume)), can_fail: false });
    }

    /// As `run_claimed`, for a job that a client waits for. It may get a failure for its claim.
    pub fn try_claimed(
        &mut self,
        needs: &[Need<NodeId>],
        job: impl FnOnce(&Arc<Volume>, Result<(), Failure>) + Send + 'static,
    ) {
        self.queue_job(needs, Job { work: Box::new(job), can_fail: true });
    }

    fn queue_job(&mut self, needs: &[Need<NodeId>], job: Job) {
        let claim = self.table.begin(SERVER);
        if self.table.wait_for(claim, needs, clock::now()) {
            self.start_job(claim, job, Ok(()));
        } else {
            self.waiting.add_job(claim, job);
        }
    }

    pub(super) fn start_job(&self, claim: Claim, job: Job, claimed: Result<(), Failure>) {
        let volume = self.volume.clone();
        self.run_in_pool(move || {
            if !matches!(volume.lock().phase, Phase::Closed) && volume.is_owner() {
                (job.work)(&volume, claimed);
            }
            volume.lock().table.release(claim, clock::now());
        });
    }

    pub(super) fn run_in_pool(&self, work: impl FnOnce() + Send + 'static) {
        self.volume.host.pool.run(OWNER, work);
    }
}
