//! Work that the server does for itself, under a claim like any request's.

use std::sync::Arc;

use dafs_coherence::{Claim, Need};
use dafs_os::clock;
use dafs_proto::NodeId;

use super::core::SERVER;
use super::{Locked, Phase, Volume};

pub(super) type Job = Box<dyn FnOnce(&Arc<Volume>) + Send>;

/// Whose share of the pool the jobs take. No connection has this number.
const OWNER: u64 = 0;

impl Locked<'_> {
    /// Runs `job` in the pool once `needs` are claimed, unless the volume closes first.
    pub fn run_claimed(
        &mut self,
        needs: &[Need<NodeId>],
        job: impl FnOnce(&Arc<Volume>) + Send + 'static,
    ) {
        let claim = self.table.begin(SERVER);
        if self.table.wait_for(claim, needs, clock::now()) {
            self.start_job(claim, Box::new(job));
        } else {
            self.jobs.insert(claim, Box::new(job));
        }
    }

    pub(super) fn start_job(&self, claim: Claim, job: Job) {
        let volume = self.volume.clone();
        self.volume.host.pool.run(OWNER, move || {
            if !matches!(volume.lock().phase, Phase::Closed) && volume.in_office() {
                job(&volume);
            }
            volume.lock().table.release(claim, clock::now());
        });
    }
}
