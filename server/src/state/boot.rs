//! The number by which clients know that writes which were not committed may be lost.
//!
//! They can be if the last server's host has rebooted or is another one, unless that server synced
//! the export as it left. They can also be if one of its syncs failed.

use std::io;

use borsh::{BorshDeserialize, BorshSerialize};

use super::Store;
use crate::hash::mix;

const NAME: &str = "boot";

#[derive(BorshSerialize, BorshDeserialize, PartialEq)]
struct Boot {
    told: u64,
    /// The boot of the host whose memory may hold what the storage lacks.
    host: Option<u64>,
}

impl Store {
    /// The number to tell clients on a host with this boot. Call it before anything is written.
    pub fn enter_boot(&self, host: u64) -> io::Result<u64> {
        let before = self.read::<Boot>(NAME)?;
        let told = match &before {
            None => host,
            Some(before) if before.host.is_none_or(|it| it == host) => before.told,
            Some(before) => mix([before.told, host]),
        };
        let now = Boot { told, host: Some(host) };
        if before.as_ref() != Some(&now) {
            self.write(NAME, &now)?;
        }
        Ok(told)
    }

    /// Notes that the server on this host tells a new number, because a sync has failed.
    pub fn change_boot(&self, told: u64, host: u64) -> io::Result<()> {
        self.write(NAME, &Boot { told, host: Some(host) })
    }

    /// Notes that all is on stable storage, so that any host may go on telling `told`.
    pub fn pass_boot_on(&self, told: u64) -> io::Result<()> {
        self.write(NAME, &Boot { told, host: None })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_number_changes_exactly_when_writes_may_be_lost() {
        let home = tempfile::tempdir().unwrap();
        let store =
            Store::at(std::sync::Arc::new(crate::storage::Local::default()), home.path().into())
                .unwrap();
        let first = store.enter_boot(1).unwrap();
        assert_eq!(store.enter_boot(1).unwrap(), first, "a restart on one host");
        store.pass_boot_on(first).unwrap();
        assert_eq!(store.enter_boot(2).unwrap(), first, "a handover");
        let second = store.enter_boot(1).unwrap();
        assert_ne!(second, first, "back to the first host, after a crash of the other");
        assert!(![first, second].contains(&store.enter_boot(2).unwrap()));
    }
}
