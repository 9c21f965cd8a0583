//! Who a client has proved to be, and what that allows.

use std::sync::Arc;

use dafs_proto::{Failure, Identity};
use dafs_transport::{Key, Peer};

use crate::config::{Keyring, Permit};

/// The user and group that a squashed root acts as.
pub(crate) const NOBODY: u32 = 65_534;

/// How a client has authenticated. The server judges it anew when the keys are read again.
#[derive(Debug)]
pub(crate) enum Proof {
    Key {
        key: Key,
        is_encrypted: bool,
    },
    /// A process of this host, over shared memory.
    Local(Identity),
}

/// A client's name and rights.
#[derive(Clone, Debug)]
pub(crate) struct Principal {
    /// As in "key backup" or "user 1000".
    pub name: String,
    pub identity: Identity,
    pub read_only: bool,
    pub acts_for_others: bool,
    pub squashes_root: bool,
    pub proof: Arc<Proof>,
}

impl Proof {
    /// `keyring` is the one whose keys the handshake was given.
    pub fn new(peer: Peer, is_encrypted: bool, keyring: &Keyring) -> Option<Self> {
        Some(match peer {
            Peer::Key(index) => Self::Key { key: keyring.keys().get(index)?.clone(), is_encrypted },
            Peer::Local { uid, gid, groups, .. } => Self::Local(Identity { uid, gid, groups }),
        })
    }

    /// What `keyring` allows the client, on a server that runs as `server`.
    pub fn judge<'a>(
        self: &Arc<Self>,
        keyring: &'a Keyring,
        server: &Identity,
    ) -> Result<(&'a Permit, Principal), Failure> {
        let refuse = |detail: String| Failure::because(libc::EACCES, detail);
        let (permit, name, identity) = match &**self {
            Self::Key { key, is_encrypted } => {
                let index = keyring.keys().iter().position(|known| known == key);
                let permit = index.and_then(|index| keyring.of_key(index));
                let permit = permit.ok_or_else(|| refuse("the key was withdrawn".into()))?;
                let name = format!("the key {:?}", permit.name);
                if permit.requires_encryption && !is_encrypted {
                    return Err(refuse(format!(
                        "{name} needs an encrypted connection; use tcp://HOST?encrypt=on"
                    )));
                }
                (permit, name, permit.identity.as_ref().unwrap_or(server))
            }
            Self::Local(identity @ Identity { uid, .. }) => {
                let permit = keyring.of_local(*uid).ok_or_else(|| {
                    refuse(format!(
                        "user {uid} may not use this server; give it an entry with `local = true` \
                         in the server's --keys file"
                    ))
                })?;
                (permit, format!("user {uid}"), identity)
            }
        };
        let Permit { read_only, acts_for_others, squashes_root, .. } = *permit;
        let (identity, proof) = (identity.clone(), self.clone());
        let mut principal =
            Principal { name, identity, read_only, acts_for_others, squashes_root, proof };
        if squashes_root {
            squash(&mut principal.identity);
        }
        Ok((permit, principal))
    }
}

impl Principal {
    /// Whether a request may name `user`, who must have been [squashed](Self::squash).
    pub fn may_act_as(&self, user: &Identity) -> bool {
        let own = &self.identity;
        let has = |gid: &u32| *gid == own.gid || own.groups.contains(gid);
        self.acts_for_others || user.uid == own.uid && has(&user.gid) && user.groups.iter().all(has)
    }

    /// Takes root's ids from a user that a request names, if the key squashes root.
    pub fn squash(&self, user: &mut Identity) {
        if self.squashes_root {
            squash(user);
        }
    }

    /// Whether its own identity would have been root's, for the sake of a mount that serves every
    /// user. Such a mount looks names up and caches for all of them.
    pub fn stands_for_all_but_root(&self) -> bool {
        self.squashes_root && self.acts_for_others && self.identity.uid == NOBODY
    }

    /// Whether it may hand the volume over, and evict any client.
    pub fn is_administrator(&self) -> bool {
        self.acts_for_others && !self.read_only && !self.squashes_root
    }

    pub fn has_rights_of(&self, other: &Self) -> bool {
        let flags = |it: &Self| (it.read_only, it.acts_for_others, it.squashes_root);
        self.identity == other.identity && flags(self) == flags(other)
    }
}

/// A client may prove who it is by another key from one connection to the next.
impl PartialEq for Principal {
    fn eq(&self, other: &Self) -> bool {
        self.name == other.name && self.has_rights_of(other)
    }
}

fn squash(user: &mut Identity) {
    for id in [&mut user.uid, &mut user.gid].into_iter().filter(|id| **id == 0) {
        *id = NOBODY;
    }
    user.groups.retain(|&gid| gid != 0);
}
