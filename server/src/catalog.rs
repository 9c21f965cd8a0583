//! The volumes by name, and who may use which.

use std::sync::Arc;

use dafs_os::sync::Mutex;
use dafs_proto::{Failure, Identity};
use dafs_transport::Peer;

use crate::config::{Keyring, Permit};
use crate::host::Host;
use crate::link::Principal;
use crate::volume::Volume;

pub(crate) struct Catalog {
    pub keyring: Keyring,
    host: Arc<Host>,
    /// A client that names no volume gets the first.
    shelves: Vec<Shelf>,
}

struct Shelf {
    name: String,
    /// None while another server has it.
    volume: Mutex<Option<Arc<Volume>>>,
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
        let shelves = names.map(|name| Shelf { name, volume: Mutex::new(None) }).collect();
        Self { keyring, host, shelves }
    }

    /// Serves `volume` under `name` from now on, and gives what was served before.
    pub fn put(&self, name: &str, volume: Option<Arc<Volume>>) -> Option<Arc<Volume>> {
        let shelf = self.shelves.iter().find(|shelf| shelf.name == name)?;
        std::mem::replace(&mut *shelf.volume.lock(), volume)
    }

    /// The volumes that this server is serving.
    pub fn volumes(&self) -> Vec<Arc<Volume>> {
        self.shelves.iter().filter_map(|shelf| shelf.volume.lock().clone()).collect()
    }

    /// The volumes that `peer` may use: of the whole cluster, if there is one.
    pub fn names(&self, peer: &Peer) -> Result<Vec<String>, Failure> {
        let (permit, _) = self.identify(peer)?;
        let mut names = match &self.host.cluster {
            Some(cluster) => cluster.volumes(),
            None => self.shelves.iter().map(|shelf| shelf.name.clone()).collect(),
        };
        names.retain(|name| permit.allows(name));
        Ok(names)
    }

    /// The volume that `peer` asks for, and what it may do there.
    pub fn admit(&self, peer: &Peer, name: &str) -> Result<(Arc<Volume>, Principal), Refusal> {
        let (permit, principal) = self.identify(peer)?;
        let mut allowed = self.shelves.iter().filter(|shelf| permit.allows(&shelf.name));
        let shelf = allowed.find(|shelf| name.is_empty() || shelf.name == name);
        let name = shelf.map_or(&name[..name.floor_char_boundary(256)], |shelf| &shelf.name);
        let volume = shelf.and_then(|shelf| shelf.volume.lock().clone());
        if let Some(volume) = volume.filter(|volume| volume.in_office()) {
            return Ok((volume, principal));
        }
        let cluster = self.host.cluster.as_ref().filter(|_| permit.allows(name));
        if let Some(refusal) = cluster.and_then(|cluster| cluster.refer(name)) {
            return Err(refusal);
        }
        let (code, problem) = match shelf {
            Some(_) => return Err(Failure::because(libc::EAGAIN, "the server is stopping").into()),
            None if permit.allows(name) => (libc::ENOENT, format!("there is no volume {name:?}")),
            None => (libc::EACCES, format!("{} may not use the volume {name:?}", principal.name)),
        };
        Err(Failure::because(code, format!("{problem}; choose from {:?}", self.names(peer)?))
            .into())
    }

    fn identify(&self, peer: &Peer) -> Result<(&Permit, Principal), Failure> {
        let (permit, name, identity) = match peer {
            Peer::Key(index) => {
                let permit = self.keyring.of_key(*index).ok_or(Failure::new(libc::EACCES))?;
                let identity = permit.identity.as_ref().unwrap_or(&self.host.identity);
                (permit, format!("the key {:?}", permit.name), identity.clone())
            }
            Peer::Local { uid, gid, groups, .. } => {
                let permit = self.keyring.of_local(*uid).ok_or_else(|| {
                    let detail = format!(
                        "user {uid} may not use this server; give it an entry with `local = true` \
                         in the server's --keys file"
                    );
                    Failure::because(libc::EACCES, detail)
                })?;
                let identity = Identity { uid: *uid, gid: *gid, groups: groups.clone() };
                (permit, format!("user {uid}"), identity)
            }
        };
        let Permit { read_only, acts_for_others, .. } = *permit;
        Ok((permit, Principal { name, identity, read_only, acts_for_others }))
    }
}
