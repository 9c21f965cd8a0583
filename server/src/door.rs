//! Accepting connections, within limits.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use dafs_os::sync::{Condvar, Mutex};
use dafs_os::thread;
use dafs_proto::Failure;
use dafs_transport::{Accepted, Connection, Incoming, Listener};
use rustix::process::{Resource, getrlimit};

use crate::catalog::Catalog;
use crate::config::Keyring;
use crate::connection::{self, HANDSHAKE};
use crate::link::Caller;
use crate::principal::Proof;

/// Connections of known clients, however many descriptors the process may have.
const MAX_CONNECTIONS: usize = 16 << 10;
/// Connections that have yet to prove who they are.
const MAX_STRANGERS: usize = 512;
/// What a connection takes: a socket, a waker, and as much again for other uses.
const DESCRIPTORS_EACH: u64 = 3;

pub(crate) struct Door {
    catalog: Arc<Catalog>,
    max_connections: usize,
    max_strangers: usize,
    guests: Mutex<Guests>,
    left: Condvar,
}

#[derive(Default)]
struct Guests {
    known: BTreeMap<u64, Arc<dyn Connection>>,
    strangers: usize,
    last_number: u64,
    closed: bool,
}

impl Door {
    pub fn new(catalog: Arc<Catalog>) -> Self {
        let descriptors = getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX);
        let max_connections = (descriptors / DESCRIPTORS_EACH).min(MAX_CONNECTIONS as u64) as usize;
        let max_strangers = max_connections.min(MAX_STRANGERS);
        Self {
            catalog,
            max_connections,
            max_strangers,
            guests: Mutex::default(),
            left: Condvar::new(),
        }
    }

    /// Returns when the listener is closed.
    pub fn attend(self: &Arc<Self>, listener: &Listener) {
        loop {
            match listener.accept() {
                Ok(None) => return,
                Ok(Some(incoming)) => self.let_in(incoming),
                Err(error) => {
                    tracing::warn!("cannot accept on {}: {error}", listener.endpoint());
                    thread::sleep(Duration::from_millis(100));
                }
            }
        }
    }

    fn let_in(self: &Arc<Self>, incoming: Incoming) {
        let origin = incoming.origin();
        let mut guests = self.guests.lock();
        if guests.strangers >= self.max_strangers {
            let limit = self.max_strangers;
            return tracing::debug!(from = origin, "refused: {limit} handshakes are under way");
        }
        guests.strangers += 1;
        drop(guests);
        let door = self.clone();
        let started = thread::spawn("dafs-client", move || {
            let keyring = door.catalog.keyring();
            let accepted = incoming.handshake(keyring.keys(), HANDSHAKE);
            door.guests.lock().strangers -= 1;
            match accepted {
                Ok(accepted) => door.serve(accepted, keyring, origin),
                Err(error) => tracing::warn!(from = origin, "refused: {error}"),
            }
        });
        if let Err(error) = started {
            self.guests.lock().strangers -= 1;
            tracing::error!("cannot start a thread for a client: {error}; raise `ulimit -u`");
        }
    }

    /// Returns when the connection has ended. `keyring` is what its handshake used.
    fn serve(&self, accepted: Accepted, keyring: Arc<Keyring>, origin: String) {
        let Accepted { connection, kind, peer, is_encrypted } = accepted;
        let Some(proof) = Proof::new(peer, is_encrypted, &keyring) else {
            return connection::refuse(&*connection, &origin, Failure::new(libc::EACCES).into());
        };
        drop(keyring);
        let mut guests = self.guests.lock();
        let refusal = if guests.closed {
            Some(Failure::because(libc::EAGAIN, "the server is stopping"))
        } else {
            let limit = self.max_connections;
            let detail =
                format!("the server is at its limit of {limit} connections; raise its `ulimit -n`");
            (guests.known.len() >= limit).then(|| Failure::because(libc::EUSERS, detail))
        };
        if let Some(failure) = refusal {
            drop(guests);
            return connection::refuse(&*connection, &origin, failure.into());
        }
        guests.last_number += 1;
        let number = guests.last_number;
        guests.known.insert(number, connection.clone());
        drop(guests);
        connection::serve(
            &self.catalog,
            &Caller { connection, kind, origin, number },
            &Arc::new(proof),
        );
        self.guests.lock().known.remove(&number);
        self.left.notify_all();
    }

    /// Hangs up on everyone, and waits for their threads to let go of the volumes.
    pub fn close(&self) {
        let mut guests = self.guests.lock();
        guests.closed = true;
        guests.known.values().for_each(|connection| connection.close());
        while !guests.known.is_empty() {
            guests = self.left.wait(guests);
        }
    }
}
