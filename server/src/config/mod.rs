//! The server's settings, and the files that hold them.

mod document;
mod keys;

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use dafs_transport::{Endpoint, Key};

use document::{Document, Field};
pub(crate) use keys::{Keyring, Permit};

const DEFAULT_LEASE: Duration = Duration::from_secs(20);
const LEASE_SECONDS: std::ops::RangeInclusive<f64> = 0.1..=3600.0;
const DEFAULT_SLOW: Duration = Duration::from_secs(1);
const SLOW_SECONDS: std::ops::RangeInclusive<f64> = 0.0..=86_400.0;
const SETTINGS: [&str; 10] = [
    "volumes",
    "listen",
    "lease",
    "state-dir",
    "keys",
    "metrics",
    "etcd",
    "advertise",
    "require-encryption",
    "slow",
];

/// What to serve, where, and to whom. `docs/configuration.md` describes each setting.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Config {
    /// The name and directory of each volume. A client that names none gets the first.
    pub volumes: Vec<(String, PathBuf)>,
    /// The URLs to listen on. With none, RDMA and TCP on the default port.
    pub listen: Vec<String>,
    /// How long a silent client keeps what it holds.
    pub lease: Duration,
    /// Where to keep what must survive a restart, if not in the user's state directory.
    pub state_dir: Option<PathBuf>,
    /// The file that says who is let in, if not just the user's own key.
    pub keys: Option<PathBuf>,
    /// The `HOST:PORT` on which to serve Prometheus metrics.
    pub metrics: Option<String>,
    /// The etcd that coordinates a cluster.
    pub etcd: Option<String>,
    /// The URLs to which a cluster refers this server's clients, if not those that it listens on.
    pub advertise: Vec<String>,
    /// Whether every client over a network must encrypt its connection.
    pub requires_encryption: bool,
    /// A request or a recall that takes this long is logged.
    pub slow: Duration,
}

/// A mistake in the settings: where it is, and how to mend it.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct ConfigError(String);

impl Default for Config {
    fn default() -> Self {
        Self {
            volumes: Vec::new(),
            listen: Vec::new(),
            lease: DEFAULT_LEASE,
            state_dir: None,
            keys: None,
            metrics: None,
            etcd: None,
            advertise: Vec::new(),
            requires_encryption: false,
            slow: DEFAULT_SLOW,
        }
    }
}

impl Config {
    /// Reads a TOML file. Relative paths in it start at its own directory.
    pub fn load(path: &Path) -> Result<Self, ConfigError> {
        Self::parse(&Document::read("config file", path)?)
    }

    fn parse(document: &Document) -> Result<Self, ConfigError> {
        let mut config = Self::default();
        for field in document.fields()? {
            match field.among(&SETTINGS)? {
                "volumes" => config.add_volumes(&field)?,
                name @ ("listen" | "advertise") => {
                    for item in field.items() {
                        let url = item.text()?;
                        url.parse::<Endpoint>().map_err(|error| item.mistake(error))?;
                        match name {
                            "listen" => config.listen.push(url),
                            _ => config.advertise.push(url),
                        }
                    }
                }
                "lease" => {
                    config.lease =
                        Self::parse_lease(&field.scalar()?).map_err(|it| field.mistake(it))?;
                }
                "slow" => {
                    config.slow =
                        Self::parse_slow(&field.scalar()?).map_err(|it| field.mistake(it))?;
                }
                "require-encryption" => config.requires_encryption = field.flag()?,
                "state-dir" => config.state_dir = Some(field.path()?),
                "keys" => config.keys = Some(field.path()?),
                "metrics" => config.metrics = Some(field.text()?),
                _ => config.etcd = Some(field.text()?),
            }
        }
        Ok(config)
    }

    fn add_volumes(&mut self, field: &Field<'_>) -> Result<(), ConfigError> {
        if !field.is_table() {
            for item in field.items() {
                let (name, dir) = split_volume(item.text()?.as_ref());
                self.push_volume(name, item.resolve(&dir)).map_err(|it| item.mistake(it))?;
            }
            return Ok(());
        }
        for volume in field.fields()? {
            let dir = volume.path();
            // TOML puts every line after `[volumes]` into that table.
            if volume.among(&SETTINGS).is_ok() && !dir.as_ref().is_ok_and(|dir| dir.is_dir()) {
                let name = volume.name();
                return Err(volume.mistake(format!("move {name} above the line [volumes]")));
            }
            self.push_volume(Some(volume.name().to_owned()), dir?)
                .map_err(|it| volume.mistake(it))?;
        }
        Ok(())
    }

    /// Adds `NAME=DIR`, or a `DIR` under its own name.
    pub fn add_volume(&mut self, argument: &OsStr) -> Result<(), ConfigError> {
        let (name, dir) = split_volume(argument);
        self.push_volume(name, dir)
    }

    fn push_volume(&mut self, name: Option<String>, dir: PathBuf) -> Result<(), ConfigError> {
        let real = real_directory(&dir)?;
        let name = name.unwrap_or_else(|| {
            let own = dir.file_name().or(real.file_name());
            own.map_or("root".into(), |name| name.to_string_lossy().into_owned())
        });
        self.check_name(&name, self.volumes.len())?;
        self.volumes.push((name, dir));
        Ok(())
    }

    /// Reads a lease in seconds, such as `20`, `0.5` or `20s`.
    pub fn parse_lease(text: &str) -> Result<Duration, ConfigError> {
        parse_seconds(text, "a lease", LEASE_SECONDS)
    }

    /// Reads the time from which a request is slow, in the form of a lease.
    pub fn parse_slow(text: &str) -> Result<Duration, ConfigError> {
        parse_seconds(text, "the time that counts as slow", SLOW_SECONDS)
    }

    /// Finds the mistakes in the settings and the keys file, without starting anything.
    pub fn verify(&self) -> Result<(), ConfigError> {
        self.check()?;
        self.keys.iter().try_for_each(|path| Keyring::load(path, &self.volumes).map(drop))
    }

    /// Reads the keys. Without a keys file that is the user's own, whose path it gives if it is new.
    pub(crate) fn keyring(&self) -> Result<(Keyring, Option<PathBuf>), ConfigError> {
        let (mut keyring, new_key) = match &self.keys {
            Some(path) => (Keyring::load(path, &self.volumes)?, None),
            None => {
                let mistake = |error: dafs_transport::Error| ConfigError(error.to_string());
                let path = Key::default_path().map_err(mistake)?;
                let (key, is_new) = Key::load_or_create(&path).map_err(mistake)?;
                (Keyring::single(key), is_new.then_some(path))
            }
        };
        if self.requires_encryption {
            keyring.require_encryption();
        }
        Ok((keyring, new_key))
    }

    /// Checks the settings against each other, and gives the state directory.
    pub(crate) fn check(&self) -> Result<PathBuf, ConfigError> {
        if self.volumes.is_empty() {
            return Err(ConfigError("nothing to serve: name a directory".into()));
        }
        Self::parse_lease(&self.lease.as_secs_f64().to_string())?;
        let state_dir = self.state_dir.clone().map_or_else(default_state_dir, Ok)?;
        let real_state_dir = real_path(&state_dir);
        let mut earlier = Vec::<(&str, PathBuf)>::new();
        for (index, (name, dir)) in self.volumes.iter().enumerate() {
            self.check_name(name, index)?;
            let dir = real_directory(dir)?;
            let overlaps = |other: &PathBuf| dir.starts_with(other) || other.starts_with(&dir);
            if let Some((other, _)) = earlier.iter().find(|(_, other)| overlaps(other)) {
                return Err(ConfigError(format!(
                    "the volumes {other:?} and {name:?} overlap, so their clients would not see \
                     each other's writes; serve only the outer directory"
                )));
            }
            if real_state_dir.starts_with(&dir) {
                return Err(ConfigError(format!(
                    "the state directory {state_dir:?} is inside the volume {name:?}, where \
                     clients could change it; pass --state-dir with a directory outside"
                )));
            }
            earlier.push((name, dir));
        }
        Ok(state_dir)
    }

    fn check_name(&self, name: &str, index: usize) -> Result<(), ConfigError> {
        let is_bad = |c: char| c.is_control() || "/?&\u{fffd}".contains(c);
        if matches!(name, "" | "." | ".." | dafs_proto::ALL_VOLUMES)
            || name.len() > 255
            || name.contains(is_bad)
        {
            return Err(ConfigError(format!(
                "{name:?} cannot name a volume in an address; write NAME=DIR with a plainer name"
            )));
        }
        if self.volumes[..index].iter().any(|(other, _)| other == name) {
            return Err(ConfigError(format!(
                "two volumes are named {name:?}; write NAME=DIR to give each its own name"
            )));
        }
        Ok(())
    }
}

fn parse_seconds(
    text: &str,
    what: &str,
    range: std::ops::RangeInclusive<f64>,
) -> Result<Duration, ConfigError> {
    let seconds = text.trim().trim_end_matches('s').trim_end().parse::<f64>().ok();
    seconds.filter(|it| range.contains(it)).map(Duration::from_secs_f64).ok_or_else(|| {
        let (least, most) = range.into_inner();
        ConfigError(format!("{what} is from {least} to {most} seconds, not {text:?}"))
    })
}

/// An `=` after a `/` belongs to the directory.
fn split_volume(argument: &OsStr) -> (Option<String>, PathBuf) {
    let bytes = argument.as_bytes();
    match bytes.iter().position(|byte| b"=/".contains(byte)).filter(|&at| bytes[at] == b'=') {
        Some(at) => {
            let name = String::from_utf8_lossy(&bytes[..at]).trim().to_owned();
            (Some(name), OsStr::from_bytes(bytes[at + 1..].trim_ascii_start()).into())
        }
        None => (None, argument.into()),
    }
}

fn real_directory(dir: &Path) -> Result<PathBuf, ConfigError> {
    match dir.canonicalize() {
        Ok(real) if real.is_dir() => Ok(real),
        Ok(_) => Err(ConfigError(format!("cannot serve {dir:?}: it is not a directory"))),
        Err(error) => Err(ConfigError(format!("cannot serve {dir:?}: {error}"))),
    }
}

/// The path without links, as far as it exists.
fn real_path(path: &Path) -> PathBuf {
    let path = std::path::absolute(path).unwrap_or_else(|_| path.to_owned());
    let real = |above: &Path| Some(above.canonicalize().ok()?.join(path.strip_prefix(above).ok()?));
    path.ancestors().find_map(real).unwrap_or(path)
}

fn default_state_dir() -> Result<PathBuf, ConfigError> {
    let named = std::env::var_os("XDG_STATE_HOME").map(PathBuf::from).filter(|it| it.is_absolute());
    let base = named.or_else(|| Some(std::env::home_dir()?.join(".local/state")));
    let reason = "there is no home directory to keep the server's state in; pass --state-dir";
    Ok(base.ok_or_else(|| ConfigError(reason.into()))?.join("dafs"))
}

#[cfg(test)]
mod tests;
