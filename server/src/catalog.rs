//! The volumes by name, and who may use which.

use std::sync::Arc;

use dafs_os::sync::Mutex;
use dafs_proto::{Failure, Hello};
use rustc_hash::FxHashMap;

use crate::config::Keyring;
use crate::host::Host;
use crate::principal::{Principal, Proof};
use crate::volume::Volume;

/// Clients whose volumes are remembered from before reloads, beyond those that are still there.
const MAX_REMEMBERED: usize = 64 << 10;

pub(crate) struct Catalog {
    host: Arc<Host>,
    keyring: Mutex<Arc<Keyring>>,
    /// A client that names no volume gets the first.
    named: Mutex<Vec<NamedVolume>>,
    /// The volume that each client had when the volumes last changed. One that names none must not
    /// find itself in another when it reconnects.
    earlier_volumes: Mutex<FxHashMap<u64, Arc<str>>>,
}

#[derive(Clone)]
struct NamedVolume {
    name: String,
    /// None while another server of the cluster owns the volume.
    volume: Option<Arc<Volume>>,
}

/// Why a connection is not served, and where to go instead.
pub(crate) struct Refusal {
    pub failure: Failure,
    pub referral: Vec<String>,
}

impl From<Failure> for Refusal {
    fn from(failure: Failure) -> Self {
        Self { failure, referral: Vec::new() }
    }
}

impl Catalog {
    pub fn new(keyring: Keyring, host: Arc<Host>, names: impl Iterator<Item = String>) -> Self {
        let named = Mutex::new(names.map(|name| NamedVolume { name, volume: None }).collect());
        let keyring = Mutex::new(Arc::new(keyring));
        Self { host, keyring, named, earlier_volumes: Mutex::default() }
    }

    pub fn keyring(&self) -> Arc<Keyring> {
        self.keyring.lock().clone()
    }

    /// Replaces the keys and the list of volume names. Gives the volumes whose names are no longer
    /// listed.
    pub fn change(&self, keyring: Keyring, names: &[&str]) -> Vec<Arc<Volume>> {
        let volumes = self.volumes();
        let mut earlier = self.earlier_volumes.lock();
        if earlier.len() > MAX_REMEMBERED {
            earlier.clear();
        }
        for volume in &volumes {
            let name = Arc::<str>::from(&*volume.name);
            earlier.extend(volume.lock().sessions.values().map(|it| (it.client, name.clone())));
        }
        drop(earlier);
        let mut named = self.named.lock();
        let entry = |&name: &&str| {
            let old = named.iter().find(|entry| entry.name == name).cloned();
            old.unwrap_or_else(|| NamedVolume { name: name.to_owned(), volume: None })
        };
        *named = names.iter().map(entry).collect();
        *self.keyring.lock() = Arc::new(keyring);
        volumes.into_iter().filter(|volume| !names.contains(&&*volume.name)).collect()
    }

    /// Serves `volume` under `name` from now on, and gives what was served before.
    pub fn put(&self, name: &str, volume: Option<Arc<Volume>>) -> Option<Arc<Volume>> {
        let mut named = self.named.lock();
        let entry = named.iter_mut().find(|entry| entry.name == name)?;
        std::mem::replace(&mut entry.volume, volume)
    }

    /// The volumes that this server is serving.
    pub fn volumes(&self) -> Vec<Arc<Volume>> {
        self.named.lock().iter().filter_map(|entry| entry.volume.clone()).collect()
    }

    pub fn host(&self) -> &Host {
        &self.host
    }

    /// The volumes that the client may use: of the whole cluster, if there is one.
    pub fn names(&self, proof: &Arc<Proof>) -> Result<Vec<String>, Failure> {
        let keyring = self.keyring();
        let (permit, _) = proof.judge(&keyring, &self.host.identity)?;
        let mut names = match &self.host.cluster {
            Some(cluster) => cluster.volumes(),
            None => self.named.lock().iter().map(|entry| entry.name.clone()).collect(),
        };
        names.retain(|name| permit.allows(name));
        Ok(names)
    }

    /// What the client may do in a volume, by the keys as they are now.
    pub fn judge(&self, proof: &Arc<Proof>, volume: &str) -> Result<Principal, Failure> {
        let keyring = self.keyring();
        let (permit, principal) = proof.judge(&keyring, &self.host.identity)?;
        if !permit.allows(volume) {
            let detail = format!("{} may no longer use the volume", principal.name);
            return Err(Failure::because(libc::EACCES, detail));
        }
        Ok(principal)
    }

    /// The volume that the client asks for, and what it may do there.
    pub fn admit(
        &self,
        proof: &Arc<Proof>,
        hello: &Hello,
    ) -> Result<(Arc<Volume>, Principal), Refusal> {
        let keyring = self.keyring();
        let (permit, principal) = proof.judge(&keyring, &self.host.identity)?;
        let earlier = self.earlier_volumes.lock().get(&hello.client).cloned();
        let name = earlier.as_deref().filter(|_| hello.volume.is_empty()).unwrap_or(&hello.volume);
        let is_wanted =
            |it: &&NamedVolume| permit.allows(&it.name) && (name.is_empty() || it.name == name);
        let entry = self.named.lock().iter().find(is_wanted).cloned();
        let name = entry.as_ref().map_or(&name[..name.floor_char_boundary(256)], |it| &it.name);
        let volume = entry.as_ref().and_then(|entry| entry.volume.clone());
        if let Some(volume) = volume.filter(|volume| volume.is_owner()) {
            return Ok((volume, principal));
        }
        let cluster = self.host.cluster.as_ref().filter(|_| permit.allows(name));
        if let Some(refusal) = cluster.and_then(|cluster| cluster.refer(name)) {
            return Err(refusal);
        }
        let (code, problem) = match entry {
            Some(_) => {
                let detail = "the server is stopping, or has yet to open the volume";
                return Err(Failure::because(libc::EAGAIN, detail).into());
            }
            None if permit.allows(name) => (libc::ENOENT, format!("there is no volume {name:?}")),
            None => (libc::EACCES, format!("{} may not use the volume {name:?}", principal.name)),
        };
        Err(Failure::because(code, format!("{problem}; choose from {:?}", self.names(proof)?))
            .into())
    }
}
