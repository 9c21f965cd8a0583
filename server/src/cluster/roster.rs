//! Who is in the cluster, and who owns which volume, as of one revision.
//!
//! Both kinds of key end with a server's lease: `servers/LEASE` holds its [`Card`], and
//! `owners/VOLUME` has the lease of the owner.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::registry::Pair;

const CARD_VERSION: u32 = 1;

/// What a server says about itself.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Card {
    version: u32,
    /// The boot number of the server's host. Servers with the same one can reach each other's
    /// sockets.
    pub boot: String,
    pub addresses: Vec<String>,
    pub volumes: Vec<OfferedVolume>,
}

/// A volume that a server can serve.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct OfferedVolume {
    pub name: String,
    /// The export's path, only for messages.
    pub path: String,
    /// Identifies the directory.
    pub directory: String,
    /// Identifies the volume's state.
    pub state: String,
}

#[derive(Clone, Copy)]
pub(super) struct Owner {
    pub lease: i64,
    pub modified: i64,
}

#[derive(Default)]
pub(super) struct Roster {
    pub revision: i64,
    /// By lease, each with the revision at which it joined.
    servers: BTreeMap<i64, (Card, i64)>,
    owners: BTreeMap<String, Owner>,
    /// When the first server joined whose card this build cannot read.
    unreadable: Option<i64>,
}

pub(super) fn server_key(lease: i64) -> String {
    format!("servers/{lease:016x}")
}

pub(super) fn owner_key(volume: &str) -> String {
    format!("owners/{volume}")
}

impl Card {
    pub fn new(boot: u64, addresses: Vec<String>, volumes: Vec<OfferedVolume>) -> Self {
        Self { version: CARD_VERSION, boot: format!("{boot:016x}"), addresses, volumes }
    }

    pub fn encode(&self) -> Vec<u8> {
        json!(self).to_string().into_bytes()
    }

    pub fn name(&self) -> &str {
        self.addresses.first().map_or("a server", String::as_str)
    }

    fn offers(&self, volume: &str) -> bool {
        self.volumes.iter().any(|offer| offer.name == volume)
    }

    /// Why the two servers cannot be in one cluster.
    fn clash(&self, other: &Self) -> Option<String> {
        let pairs = self.volumes.iter().flat_map(|it| other.volumes.iter().map(move |to| (it, to)));
        let server = other.name();
        pairs.into_iter().find_map(|(OfferedVolume { name, path, directory, state }, theirs)| {
            let (same_name, same_state) = (*name == theirs.name, *state == theirs.state);
            if same_name && *directory != theirs.directory {
                Some(format!(
                    "the volume {name:?} is a different directory on {server}: {:?} there, {path:?} \
                     here; give this one another name, or export the same shared directory",
                    theirs.path
                ))
            } else if same_name && !same_state {
                Some(format!(
                    "the volume {name:?} has its state in another place on {server}; servers that \
                     stand by for each other need one shared --state-dir, and the volume at the \
                     same path"
                ))
            } else if !same_name && (same_state || self.is_beside(other) && *path == theirs.path) {
                Some(format!(
                    "{path:?} is the volume {:?} on {server}; a directory can have only one name",
                    theirs.name
                ))
            } else {
                None
            }
        })
    }

    /// Whether the two run on one host.
    pub fn is_beside(&self, other: &Self) -> bool {
        self.boot == other.boot
    }
}

impl Roster {
    pub fn new(revision: i64, pairs: Vec<Pair>) -> Self {
        let mut roster = Self { revision, ..Self::default() };
        for Pair { key, value, lease, modified } in pairs {
            if let Some(volume) = key.strip_prefix("owners/") {
                roster.owners.insert(volume.to_owned(), Owner { lease, modified });
            } else if key == server_key(lease) {
                match serde_json::from_slice::<Card>(&value) {
                    Ok(card) if card.version <= CARD_VERSION => {
                        roster.servers.insert(lease, (card, modified));
                    }
                    _ => roster.unreadable = roster.unreadable.into_iter().chain([modified]).min(),
                }
            }
        }
        roster
    }

    pub fn card(&self, lease: i64) -> Option<&Card> {
        self.servers.get(&lease).map(|(card, _)| card)
    }

    pub fn owner(&self, volume: &str) -> Option<Owner> {
        self.owners.get(volume).copied()
    }

    /// Why the server must stay out. Of two that clash, the one that joined first stays in.
    pub fn objection(&self, lease: i64) -> Option<String> {
        let (card, joined) = self.servers.get(&lease)?;
        if self.unreadable.is_some_and(|other| other < *joined) {
            return Some("the cluster has a newer server, whose record this one cannot read; run a newer dafs".into());
        }
        let earlier = self.servers.values().filter(|(_, other)| other < joined);
        earlier.into_iter().find_map(|(other, _)| card.clash(other))
    }

    /// The servers that could take the volume over, longest in the cluster first.
    pub fn standbys(&self, volume: &str) -> Vec<(i64, &Card)> {
        let owner = self.owner(volume).map(|owner| owner.lease);
        let able = |&(&lease, (card, _)): &(&i64, &(Card, i64))| {
            Some(lease) != owner && card.offers(volume) && self.objection(lease).is_none()
        };
        let mut found: Vec<_> = self.servers.iter().filter(able).collect();
        found.sort_by_key(|(_, (_, joined))| joined);
        found.into_iter().map(|(&lease, (card, _))| (lease, card)).collect()
    }

    /// Every volume that any server offers, in order.
    pub fn volumes(&self) -> Vec<&str> {
        let offers = self.servers.values().flat_map(|(card, _)| &card.volumes);
        let mut names: Vec<_> = offers.map(|offer| offer.name.as_str()).collect();
        names.sort_unstable();
        names.dedup();
        names
    }

    /// The servers, and the owner and standbys of each volume that is `visible`.
    pub fn describe(&self, visible: impl Fn(&str) -> bool) -> Value {
        let volume = |name: &str| {
            let owner = self.owner(name).and_then(|owner| self.card(owner.lease)).map(Card::name);
            let standbys: Vec<_> = self.standbys(name).iter().map(|(_, it)| it.name()).collect();
            json!({"name": name, "owner": owner, "standbys": standbys})
        };
        let server = |(card, _): &(Card, i64)| json!({"addresses": card.addresses});
        let volumes = self.volumes().into_iter().filter(|name| visible(name)).map(volume);
        json!({
            "servers": self.servers.values().map(server).collect::<Vec<_>>(),
            "volumes": volumes.collect::<Vec<_>>(),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SAMPLE: &str = include_str!("../../tests/samples/card-1.json");

    fn objection(first: &str, second: &str) -> Option<String> {
        let pair = |lease, card: &str| Pair {
            key: server_key(lease),
            value: card.into(),
            lease,
            modified: lease,
        };
        let roster = Roster::new(2, vec![pair(1, first), pair(2, second)]);
        assert_eq!(roster.objection(1), None);
        roster.objection(2)
    }

    #[test]
    fn the_later_of_two_servers_that_clash_stays_out() {
        assert_eq!(objection(SAMPLE, SAMPLE), None);
        let clashes = [
            ("2-d1", "2-d2", "a different directory"),
            ("\"51\"", "\"52\"", "shared --state-dir"),
            ("\"data\"", "\"other\"", "only one name"),
            ("\"version\":1", "\"version\":2", "run a newer dafs"),
        ];
        for (old, new, expected) in clashes {
            let objection = objection(&SAMPLE.replace(old, new), SAMPLE).unwrap();
            assert!(objection.contains(expected), "{objection}");
        }
    }
}
