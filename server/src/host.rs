//! What all volumes of a server share.

use std::io;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use dafs_os::sync::Mutex;
use dafs_proto::Identity;

use crate::cluster::Cluster;
use crate::config::Config;
use crate::export::{Descriptors, Export};
use crate::pool::Pool;
use crate::slow::SlowLog;
use crate::storage::{Local, Storage};

/// Internal: what a server runs on. The default is this host.
pub struct Environment {
    /// Has the files of every volume.
    pub storage: Arc<dyn Storage>,
    /// The longest time between two looks of a volume's timer, while the volume has clients.
    pub timer_period: Duration,
}

impl Default for Environment {
    fn default() -> Self {
        Self { storage: Arc::new(Local::default()), timer_period: crate::volume::PERIOD }
    }
}

pub(crate) struct Host {
    /// The user that the server runs as.
    pub identity: Identity,
    pub umask: u32,
    /// Differs after a reboot, and between hosts.
    pub boot: u64,
    pub lease: Duration,
    pub storage: Arc<dyn Storage>,
    pub timer_period: Duration,
    pub pool: Arc<Pool>,
    pub descriptors: Arc<Descriptors>,
    pub cluster: Option<Arc<Cluster>>,
    pub slow: SlowLog,
    /// Why the latest reload changed nothing.
    pub reload_failure: Mutex<Option<String>>,
}

impl Host {
    pub fn new(lease: Duration, Environment { storage, timer_period }: Environment) -> Self {
        Self {
            identity: crate::identity::own(),
            umask: umask().unwrap_or(0o777),
            boot: storage.boot(),
            storage,
            timer_period,
            lease,
            pool: Arc::default(),
            descriptors: Arc::new(Descriptors::within_process_limit()),
            cluster: None,
            slow: SlowLog::new(Config::default().slow),
            reload_failure: Mutex::default(),
        }
    }

    pub fn open_export(&self, path: &Path) -> io::Result<Export> {
        Export::open(self.storage.clone(), path, self.descriptors.clone())
    }
}

/// The system call cannot read it without setting it.
fn umask() -> Option<u32> {
    let status = std::fs::read_to_string("/proc/self/status").ok()?;
    let digits = status.lines().find_map(|line| line.strip_prefix("Umask:"))?;
    u32::from_str_radix(digits.trim(), 8).ok()
}
