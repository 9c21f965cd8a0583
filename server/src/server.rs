//! A running server.

mod reload;

use std::io;
use std::net::IpAddr;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Weak};
use std::time::Duration;

use dafs_os::sync::Mutex;
use dafs_os::thread::{self, Thread};
use dafs_transport::{DEFAULT_PORT, Endpoint, Listener};

use crate::acceptor::Acceptor;
use crate::catalog::Catalog;
use crate::cluster::registry::Registry;
use crate::cluster::{Cluster, Etcd};
use crate::config::{Config, ConfigError};
use crate::host::{Environment, Host};
use crate::metrics::Metrics;
use crate::ownership::OwnershipLease;
use crate::state::Store;
use crate::volume::{Loaded, Volume};

/// How often the server looks whether each export is still at its path.
const PATH_CHECK: Duration = Duration::from_secs(1);

/// Why a server could not start: the cause and the remedy.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Error(String);

impl Error {
    pub(crate) fn new(reason: impl ToString) -> Self {
        Self(reason.to_string())
    }
}

impl From<ConfigError> for Error {
    fn from(error: ConfigError) -> Self {
        Self::new(error)
    }
}

/// Serves on threads of its own, until it is stopped or dropped.
pub struct Server {
    /// The settings in force. It is held throughout a reload.
    config: Mutex<Config>,
    host: Arc<Host>,
    catalog: Arc<Catalog>,
    acceptor: Arc<Acceptor>,
    listeners: Vec<(Arc<Listener>, Thread)>,
    new_key: Option<PathBuf>,
    metrics: Option<Metrics>,
}

impl Server {
    /// Returns once the server listens on every address.
    ///
    /// Without a keys file it uses the user's own key, and makes that if there is none.
    pub fn start(config: &Config) -> Result<Self, Error> {
        config.check()?;
        let etcd = config.etcd.as_ref().map(|address| Etcd::new(address, config.lease));
        let registry = etcd.transpose().map_err(Error::new)?.map(|etcd| Arc::new(etcd) as _);
        Self::start_with(config, Environment::default(), registry)
    }

    /// Internal: as `start`, in any environment, and with any registry in the place of etcd.
    #[doc(hidden)]
    pub fn start_with(
        config: &Config,
        environment: Environment,
        registry: Option<Arc<dyn Registry>>,
    ) -> Result<Self, Error> {
        let listeners = bind(&config.listen)?;
        let addresses = advertised(config, &listeners)?;
        let mut server = Self::start_detached(config, addresses, environment, registry)?;
        if listeners.iter().any(|it| matches!(it.endpoint(), Endpoint::Rdma { .. })) {
            crate::identity::USES_VERBS.store(true, std::sync::atomic::Ordering::Relaxed);
        }
        for listener in listeners.into_iter().map(Arc::new) {
            let (acceptor, attended) = (server.acceptor.clone(), listener.clone());
            let thread = thread::spawn("dafs-listen", move || acceptor.attend(&attended));
            server.listeners.push((listener, thread.map_err(Error::new)?));
        }
        Ok(server)
    }

    /// A server that listens nowhere yet, and tells a cluster that it is at `addresses`.
    fn start_detached(
        config: &Config,
        addresses: Vec<String>,
        environment: Environment,
        registry: Option<Arc<dyn Registry>>,
    ) -> Result<Self, Error> {
        let state_dir = config.check()?;
        let (keyring, new_key) = config.keyring()?;
        let mut host = Host::new(config.lease, environment);
        host.slow.set_threshold(config.slow);
        let cluster = registry.map(|it| Cluster::new(config, &state_dir, &host, addresses, it));
        host.cluster = cluster.transpose()?.map(Arc::new);
        let host = Arc::new(host);
        let names = config.volumes.iter().map(|(name, _)| name.clone());
        let catalog = Arc::new(Catalog::new(keyring, host.clone(), names));
        let acceptor = Arc::new(Acceptor::new(catalog.clone()));
        let metrics = config.metrics.as_ref().map(|address| Metrics::start(address, &catalog));
        let metrics = metrics.transpose().map_err(Error::new)?;
        let (listeners, settings) = (Vec::new(), Mutex::new(config.clone()));
        let server =
            Self { config: settings, metrics, host, catalog, acceptor, listeners, new_key };
        if server.host.storage.has_outside_writers() {
            let catalog = Arc::downgrade(&server.catalog);
            // Nobody joins this thread, because a path on a network file system may never answer.
            thread::spawn("dafs-exports", move || check_paths(&catalog)).map_err(Error::new)?;
        }
        if let Some(cluster) = &server.host.cluster {
            return cluster.join(&server.host, &server.catalog).map(|()| server);
        }
        // No client gets in before all volumes are loaded, so no grace period begins before then.
        let load = |(_, dir): &(_, PathBuf)| load_volume(&server.host, dir, &state_dir, None);
        let loaded = config.volumes.iter().map(load).collect::<Result<Vec<_>, _>>()?;
        for ((name, _), loaded) in config.volumes.iter().zip(loaded) {
            let volume = Volume::start(name, loaded, &server.host).map_err(Error::new)?;
            server.catalog.put(name, Some(volume));
        }
        Ok(server)
    }

    /// The URLs that it listens on, with the ports that it got.
    pub fn addresses(&self) -> Vec<String> {
        self.listeners.iter().map(|(listener, _)| listener.endpoint().to_string()).collect()
    }

    /// Where it serves metrics, with the port that it got.
    pub fn metrics_address(&self) -> Option<std::net::SocketAddr> {
        self.metrics.as_ref().map(|metrics| metrics.address)
    }

    /// The key file, if this start made it.
    pub fn new_key(&self) -> Option<&Path> {
        self.new_key.as_deref()
    }

    /// Recalls the clients' delayed writes, answers what is running, and hangs up. A client that
    /// does not answer delays it by a lease. Dropping the server does the same.
    pub fn stop(self) {}
}

impl Drop for Server {
    fn drop(&mut self) {
        self.host.cluster.iter().for_each(|cluster| cluster.retire());
        let volumes = self.catalog.volumes();
        volumes.iter().for_each(Volume::drain);
        for (listener, thread) in self.listeners.drain(..) {
            listener.close();
            thread.join();
        }
        for volume in volumes {
            volume.close();
            self.catalog.put(&volume.name, None);
            volume.resign();
        }
        self.host.cluster.iter().for_each(|cluster| cluster.leave());
        self.acceptor.close();
        self.host.pool.close();
    }
}

impl std::fmt::Debug for Server {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.debug_struct("Server").field("addresses", &self.addresses()).finish()
    }
}

fn check_paths(catalog: &Weak<Catalog>) {
    while let Some(volumes) = catalog.upgrade().map(|catalog| catalog.volumes()) {
        volumes.into_iter().for_each(|volume| volume.export.check_path());
        thread::sleep(PATH_CHECK);
    }
}

fn bind(urls: &[String]) -> Result<Vec<Listener>, Error> {
    let bind = |url: &str| Listener::bind_all(&url.parse::<Endpoint>()?);
    if urls.is_empty() {
        return bind(&format!("dafs://0.0.0.0:{DEFAULT_PORT}")).map_err(Error::new);
    }
    let mut listeners = Vec::new();
    for url in urls {
        listeners.extend(bind(url).map_err(Error::new)?);
    }
    Ok(listeners)
}

/// The addresses to which a cluster refers clients. The host's name stands for "every interface".
fn advertised(config: &Config, listeners: &[Listener]) -> Result<Vec<String>, Error> {
    let mut endpoints = Vec::new();
    for url in &config.advertise {
        endpoints.push(url.parse::<Endpoint>().map_err(Error::new)?);
    }
    if endpoints.is_empty() {
        endpoints.extend(listeners.iter().map(|listener| listener.endpoint().clone()));
    }
    for endpoint in &mut endpoints {
        if let Endpoint::Tcp(host) | Endpoint::Rdma(host) | Endpoint::Any(host) = endpoint
            && host.name.parse::<IpAddr>().is_ok_and(|address| address.is_unspecified())
        {
            host.name = rustix::system::uname().nodename().to_string_lossy().into_owned();
        }
    }
    Ok(endpoints.iter().map(Endpoint::to_string).collect())
}

/// Without a cluster's `ownership`, no other server can open the volume meanwhile.
pub(crate) fn open_volume(
    host: &Arc<Host>,
    name: &str,
    dir: &Path,
    state_dir: &Path,
    ownership: Option<Arc<OwnershipLease>>,
) -> Result<Arc<Volume>, Error> {
    Volume::start(name, load_volume(host, dir, state_dir, ownership)?, host).map_err(Error::new)
}

fn load_volume(
    host: &Host,
    dir: &Path,
    state_dir: &Path,
    ownership: Option<Arc<OwnershipLease>>,
) -> Result<Loaded, Error> {
    let unfit = |error: io::Error| Error::new(format!("cannot serve {dir:?}: {error}"));
    let mut export = host.open_export(dir).map_err(unfit)?;
    let state = Store::open(host.storage.clone(), state_dir, dir, host.lease, ownership)
        .map_err(Error::new)?;
    let root = export.describe_root().map_err(|error| unfit(error.into()))?;
    export.keep_root_id(state.0.enter_root(dir, root, &state.1).map_err(Error::new)?);
    export.honor(crate::locks::stored_nodes(&state.0).map_err(Error::new)?).for_good();
    export.visit_repeated_mounts().map_err(unfit)?;
    Loaded::new(export, state, host).map_err(Error::new)
}
