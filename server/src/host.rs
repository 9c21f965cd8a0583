//! What all volumes of a server share.

use std::sync::Arc;
use std::time::Duration;

use dafs_os::sync::Mutex;
use dafs_proto::Identity;

use crate::cluster::Cluster;
use crate::config::Config;
use crate::export::{Descriptors, mix};
use crate::pool::Pool;
use crate::slow::SlowLog;

pub(crate) struct Host {
    /// The user that the server runs as.
    pub identity: Identity,
    pub umask: u32,
    /// Differs after a reboot, and between hosts.
    pub boot: u64,
    pub lease: Duration,
    pub pool: Arc<Pool>,
    pub descriptors: Arc<Descriptors>,
    pub cluster: Option<Arc<Cluster>>,
    pub slow: SlowLog,
    /// Why the latest reload changed nothing.
    pub reload_failure: Mutex<Option<String>>,
}

impl Host {
    pub fn new(lease: Duration) -> Self {
        Self {
            identity: crate::identity::own(),
            umask: umask().unwrap_or(0o777),
            boot: boot(),
            lease,
            pool: Arc::default(),
            descriptors: Arc::new(Descriptors::within_process_limit()),
            cluster: None,
            slow: SlowLog::new(Config::default().slow),
            reload_failure: Mutex::default(),
        }
    }
}

fn boot() -> u64 {
    if let Some(simulator) = dafs_os::simulation::simulator() {
        return simulator.boot();
    }
    let id = std::fs::read("/proc/sys/kernel/random/boot_id");
    id.map_or_else(|_| dafs_os::random(), |id| mix(id.into_iter().map(u64::from)))
}

/// The system call cannot read it without setting it.
fn umask() -> Option<u32> {
    let status = std::fs::read_to_string("/proc/self/status").ok()?;
    let digits = status.lines().find_map(|line| line.strip_prefix("Umask:"))?;
    u32::from_str_radix(digits.trim(), 8).ok()
}
