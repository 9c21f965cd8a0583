//! The volumes by name, and who may use which.

use std::sync::Arc;

use dafs_os::sync::Mutex;
use dafs_proto::{Failure, Identity};
use dafs_transport::Peer;

use crate::config::{Keyring, Permit};
use crate::link::Principal;
use crate::volume::Volume;

pub(crate) struct Catalog {
    pub keyring: Keyring,
    /// Whom a key stands for if it names nobody.
    own: Identity,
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
    pub fn new(keyring: Keyring, own: Identity, names: impl Iterator<Item = String>) -> Self {
        let shelves = names.map(|name| Shelf { name, volume: Mutex::new(None) }).collect();
        Self { keyring, own, shelves }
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

    /// The volume that `peer` asks for, what it may do there, and the standbys' addresses.
    pub fn admit(
        &self,
        peer: &Peer,
        name: &str,
    ) -> Result<(Arc<Volume>, Principal, Vec<String>), Refusal> {
        let (permit, principal) = self.identify(peer)?;
        let mut allowed = self.shelves.iter().filter(|shelf| permit.allows(&shelf.name));
        let Some(shelf) = allowed.clone().find(|shelf| name.is_empty() || shelf.name == name)
        else {
            let names: Vec<_> = allowed.by_ref().map(|shelf| &shelf.name).collect();
            let name = &name[..name.floor_char_boundary(255)];
            let (code, problem) = match permit.allows(name) {
                true => (libc::ENOENT, format!("there is no volume {name:?}")),
                false => {
                    (libc::EACCES, format!("{} may not use the volume {name:?}", principal.name))
                }
            };
            return Err(Failure::because(code, format!("{problem}; choose from {names:?}")).into());
        };
        let volume = shelf.volume.lock().clone();
        let volume = volume.ok_or(Failure::because(libc::EAGAIN, "the server is stopping"))?;
        Ok((volume, principal, Vec::new()))
    }

    fn identify(&self, peer: &Peer) -> Result<(&Permit, Principal), Failure> {
        let (permit, name, identity) = match peer {
            Peer::Key(index) => {
                let permit = self.keyring.of_key(*index).ok_or(Failure::new(libc::EACCES))?;
                let identity = permit.identity.as_ref().unwrap_or(&self.own);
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
