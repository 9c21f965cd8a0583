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
use crate::reader::Pollers;

/// Connections of known clients, however many descriptors the process may have.
const MAX_CONNECTIONS: usize = 16 << 10;
/// Connections that have yet to prove who they are.
const MAX_UNAUTHENTICATED: usize = 512;
/// What a connection takes: a socket, a waker, and as much again for other uses.
const DESCRIPTORS_EACH: u64 = 3;

pub(crate) struct Acceptor {
    catalog: Arc<Catalog>,
    pollers: Pollers,
    max_connections: usize,
    max_unauthenticated: usize,
    connections: Mutex<Connections>,
    left: Condvar,
}

#[derive(Default)]
struct Connections {
    known: BTreeMap<u64, Arc<dyn Connection>>,
    unauthenticated: usize,
    last_number: u64,
    closed: bool,
}

impl Acceptor {
    pub fn new(catalog: Arc<Catalog>) -> Self {
        let descriptors = getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX);
        let max_connections = (descriptors / DESCRIPTORS_EACH).min(MAX_CONNECTIONS as u64) as usize;
        let max_unauthenticated = max_connections.min(MAX_UNAUTHENTICATED);
        Self {
            catalog,
            pollers: Pollers::new(),
            max_connections,
            max_unauthenticated,
            connections: Mutex::default(),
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
        let mut connections = self.connections.lock();
        if connections.unauthenticated >= self.max_unauthenticated {
            let limit = self.max_unauthenticated;
            return tracing::debug!(from = origin, "refused: {limit} handshakes are under way");
        }
        connections.unauthenticated += 1;
        drop(connections);
        let acceptor = self.clone();
        let started = thread::spawn("dafs-greet", move || {
            let keyring = acceptor.catalog.keyring();
            let accepted = incoming.handshake(keyring.keys(), HANDSHAKE);
            acceptor.connections.lock().unauthenticated -= 1;
            match accepted {
                Ok(accepted) => acceptor.serve(accepted, keyring, origin),
                Err(error) => tracing::warn!(from = origin, "refused: {error}"),
            }
        });
        if let Err(error) = started {
            self.connections.lock().unauthenticated -= 1;
            tracing::error!("cannot start a thread for a client: {error}; raise `ulimit -u`");
        }
    }

    /// Returns when a poller has the connection. `keyring` is what its handshake used.
    fn serve(self: &Arc<Self>, accepted: Accepted, keyring: Arc<Keyring>, origin: String) {
        let Accepted { connection, kind, peer, is_encrypted } = accepted;
        let Some(proof) = Proof::new(peer, is_encrypted, &keyring) else {
            return connection::refuse(&*connection, &origin, Failure::new(libc::EACCES).into());
        };
        drop(keyring);
        let mut connections = self.connections.lock();
        let refusal = if connections.closed {
            Some(Failure::because(libc::EAGAIN, "the server is stopping"))
        } else {
            let limit = self.max_connections;
            let detail =
                format!("the server is at its limit of {limit} connections; raise its `ulimit -n`");
            (connections.known.len() >= limit).then(|| Failure::because(libc::EUSERS, detail))
        };
        if let Some(failure) = refusal {
            drop(connections);
            return connection::refuse(&*connection, &origin, failure.into());
        }
        connections.last_number += 1;
        let number = connections.last_number;
        connections.known.insert(number, connection.clone());
        drop(connections);
        let (acceptor, caller) = (self.clone(), Caller { connection, kind, origin, number });
        connection::serve((&self.catalog, &self.pollers), caller, &Arc::new(proof), move || {
            let _connection = acceptor.connections.lock().known.remove(&number);
            acceptor.left.notify_all();
        });
    }

    /// Hangs up on everyone, and waits for the threads to let go of the volumes.
    pub fn close(&self) {
        let mut connections = self.connections.lock();
        connections.closed = true;
        connections.known.values().for_each(|connection| connection.close());
        while !connections.known.is_empty() {
            connections = self.left.wait(connections);
        }
        drop(connections);
        self.pollers.close();
    }
}
