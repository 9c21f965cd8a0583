//! What clients are told about the cluster, and the handover that they may ask for.

use std::sync::Arc;

use dafs_os::clock;
use dafs_proto::Failure;
use dafs_transport::Address;
use serde_json::Value;

use super::Cluster;
use super::roster::{Card, Roster};
use crate::catalog::Refusal;

/// Addresses in a list of standbys.
const MAX_STANDBYS: usize = 32;

impl Cluster {
    /// The roster as of now, unless etcd is failing. Referrals by older rosters could lead in a
    /// circle.
    fn fresh_roster(&self) -> Arc<Roster> {
        self.refresh();
        self.shared.lock().election.roster.clone()
    }

    /// The URLs of a volume at the server with this card. Its `shm` sockets are left out unless it is
    /// on this host.
    fn urls(&self, card: &Card, volume: &str) -> Vec<String> {
        let usable = |url: &&String| !url.starts_with("shm:") || card.is_beside(&self.card);
        card.addresses.iter().filter(usable).map(|url| format!("{url}/{volume}")).collect()
    }

    /// The names of all volumes.
    pub fn volumes(&self) -> Vec<String> {
        self.fresh_roster().volumes().into_iter().map(str::to_owned).collect()
    }

    /// What to tell a client that asks for a volume which is not open here; none if it is unknown.
    pub fn refer(&self, volume: &str) -> Option<Refusal> {
        let roster = self.fresh_roster();
        let owner = roster.owner(volume).and_then(|owner| roster.card(owner.lease));
        // A server that was killed and started again has to wait for its former self.
        if let Some(owner) = owner.filter(|&owner| *owner != self.card) {
            let detail = format!("the volume {volume:?} is served by {}", owner.name());
            let failure = Failure::because(libc::EREMOTE, detail);
            return Some(Refusal { failure, referral: self.urls(owner, volume) });
        }
        let is_own = self.card.volumes.iter().any(|offer| offer.name == volume);
        let detail = match self.shared.lock().trouble.clone() {
            Some(trouble) => format!("nobody is known to own the volume {volume:?}: {trouble}"),
            None if is_own || roster.volumes().contains(&volume) => {
                format!("the volume {volume:?} is changing hands")
            }
            None => return None,
        };
        Some(Failure::because(libc::EAGAIN, detail).into())
    }

    /// The addresses of those that would take the volume over.
    pub fn standbys(&self, volume: &str) -> Vec<String> {
        let roster = self.shared.lock().election.roster.clone();
        let urls =
            roster.standbys(volume).into_iter().flat_map(|(_, card)| self.urls(card, volume));
        urls.take(MAX_STANDBYS).collect()
    }

    /// The servers, and the owner and standbys of each volume that is `visible`.
    pub fn describe(&self, visible: impl Fn(&str) -> bool) -> Value {
        let mut description = self.fresh_roster().describe(visible);
        description["etcd_error"] = self.shared.lock().trouble.clone().into();
        description
    }

    /// Starts to give the volume to the standby at the address `to`, or to any, and names it.
    pub fn hand_over(&self, volume: &str, to: &str) -> Result<String, Failure> {
        let wanted = match to {
            "" => None,
            _ => Some(to.parse::<Address>().map_err(|it| Failure::because(it.errno, it.message))?),
        };
        let roster = self.fresh_roster();
        let mut shared = self.shared.lock();
        if let Some(trouble) = &shared.trouble {
            return Err(Failure::because(libc::EHOSTUNREACH, trouble));
        }
        let is_wanted = |url: &String| {
            let place = |url: &str| url.split_once("://").map(|(_, place)| place.to_owned());
            let mut endpoints = wanted.iter().flat_map(|wanted| &wanted.endpoints);
            wanted.is_none() || endpoints.any(|it| place(&it.to_string()) == place(url))
        };
        let mut standbys = roster.standbys(volume);
        // A record may have outlived a server that was started again.
        standbys.reverse();
        let Some(&(successor, card)) =
            standbys.iter().find(|it| it.1.addresses.iter().any(is_wanted))
        else {
            let names: Vec<_> = standbys.iter().map(|(_, card)| card.name()).collect();
            let detail = match names.is_empty() {
                true => format!("no server stands by for the volume {volume:?}; start one first"),
                false => format!("{to:?} does not stand by for {volume:?}; choose from {names:?}"),
            };
            return Err(Failure::because(libc::ENXIO, detail));
        };
        let election = &mut shared.election;
        let seat = election.seats.iter().position(|seat| seat.volume == volume);
        let seat = seat.filter(|&seat| election.owns(seat)).ok_or(Failure::new(libc::EAGAIN))?;
        election.leave(seat, Some(successor), clock::since_boot());
        shared.wanted = shared.begun + 1;
        self.changed.notify_all();
        Ok(card.name().to_owned())
    }
}
