//! Taking up changed keys and volumes while the server runs.

use std::path::Path;
use std::sync::Arc;

use super::{Error, Server, open_volume};
use crate::config::{Config, ConfigError};
use crate::volume::Volume;

impl Server {
    /// Takes up the keys, the volumes and the threshold for slow requests of `config`. It logs the
    /// other settings that differ, since they take a restart.
    ///
    /// Clients whose key or volume is gone are cut off, and the others notice nothing. After an
    /// error nothing has changed. An error in reading the settings is passed in, so that the metrics
    /// and `dafs status` show that too.
    pub fn reload(&self, config: Result<Config, ConfigError>) -> Result<(), Error> {
        let result = config.map_err(Error::from).and_then(|config| self.take_up(config));
        *self.host.reload_failure.lock() = result.as_ref().err().map(Error::to_string);
        result
    }

    fn take_up(&self, wanted: Config) -> Result<(), Error> {
        let mut current = self.config.lock();
        let Config { volumes, keys, requires_encryption, slow, .. } = wanted.clone();
        let config = Config { volumes, keys, requires_encryption, slow, ..current.clone() };
        let state_dir = config.check()?;
        let (keyring, _) = config.keyring()?;
        self.check_volumes(&current, &config)?;
        let is_new = |name: &str| current.volumes.iter().all(|(old, _)| old != name);
        let mut added = Vec::new();
        for (name, dir) in config.volumes.iter().filter(|(name, _)| is_new(name)) {
            match open_volume(&self.host, name, dir, &state_dir, None) {
                Ok(volume) => added.push(volume),
                Err(error) => {
                    added.iter().for_each(Volume::close);
                    return Err(error);
                }
            }
        }

        let names: Vec<_> = config.volumes.iter().map(|(name, _)| name.as_str()).collect();
        let removed = self.catalog.change(keyring, &names);
        self.host.slow.set_threshold(config.slow);
        let served = || self.catalog.volumes().into_iter().chain(removed.iter().cloned());
        let changed: Vec<_> = served().map(|it| (it.review_clients(&self.catalog), it)).collect();
        // A new volume may lie inside one that is about to go, or the other way round.
        let (waiting, ready): (Vec<_>, _) = added
            .into_iter()
            .partition(|new| removed.iter().any(|old| overlap(&old.export.path, &new.export.path)));
        self.publish(ready);
        changed.into_iter().for_each(|(clients, volume)| volume.restart_sessions(&clients));
        for volume in removed {
            volume.drain();
            volume.close();
            volume.resign();
            tracing::info!(volume = ?volume.name, "no longer served");
        }
        self.publish(waiting);
        warn_of_the_rest(&config, &wanted);
        *current = config;
        Ok(())
    }

    fn publish(&self, volumes: Vec<Arc<Volume>>) {
        for volume in volumes {
            tracing::info!(volume = ?volume.name, "served from now on");
            self.catalog.put(&volume.name, Some(volume.clone()));
        }
    }

    /// Refuses the changes that would leave a volume's clients in another directory, or in none.
    fn check_volumes(&self, current: &Config, wanted: &Config) -> Result<(), Error> {
        let real = |dir: &Path| dir.canonicalize().unwrap_or_else(|_| dir.to_owned());
        for (name, dir) in &wanted.volumes {
            for (old_name, old_dir) in &current.volumes {
                let problem = match (name == old_name, real(dir) == real(old_dir)) {
                    (true, false) => format!("the volume {name:?} would move to {dir:?}"),
                    (false, true) => format!("the volume {old_name:?} would be renamed {name:?}"),
                    _ => continue,
                };
                let remedy = "remove it in one reload and add it in the next, or restart";
                return Err(Error::new(format!("{problem}; {remedy}")));
            }
        }
        let names = |config: &Config| {
            config.volumes.iter().map(|it| it.0.clone()).collect::<std::collections::BTreeSet<_>>()
        };
        if self.host.cluster.is_some() && names(current) != names(wanted) {
            return Err(Error::new(
                "a server in a cluster cannot add or remove volumes while it runs; restart it, and \
                 a standby takes over meanwhile",
            ));
        }
        Ok(())
    }
}

fn overlap(a: &Path, b: &Path) -> bool {
    let [a, b] = [a, b].map(|dir| dir.canonicalize().unwrap_or_else(|_| dir.to_owned()));
    a.starts_with(&b) || b.starts_with(&a)
}

fn warn_of_the_rest(running: &Config, wanted: &Config) {
    let settings = [
        ("listen", running.listen != wanted.listen),
        ("lease", running.lease != wanted.lease),
        ("state-dir", running.state_dir != wanted.state_dir),
        ("metrics", running.metrics != wanted.metrics),
        ("etcd", running.etcd != wanted.etcd),
        ("advertise", running.advertise != wanted.advertise),
    ];
    for (name, _) in settings.into_iter().filter(|&(_, differs)| differs) {
        tracing::warn!("the change of {name:?} takes a restart");
    }
}
