//! Processes that stall and die, and other trouble. `docs/failures.md` has the promises.

mod crashes;
mod leases;
mod locking;
mod removed_files;
mod reordering;
mod retries;
mod shortages;
mod slow_links;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use dafs_client::Client;
use dafs_client::layer::{Node, Recalled, Watcher};
use dafs_testkit::{Server, Transport, in_guest};

use crate::puppet::Puppet;

/// A server whose lease is short enough to wait for, and long enough to keep on a loaded machine.
fn impatient_server(transport: Transport) -> Server {
    Server::builder(transport).args(["--lease", if in_guest() { "6" } else { "2" }]).start()
}

/// Keeps a client from answering recalls, until it is dropped.
struct Obstacle(Arc<Gate>);

#[derive(Default)]
struct Gate(AtomicBool);

impl Obstacle {
    fn in_the_way_of(client: &Client) -> Self {
        let gate = Arc::new(Gate::default());
        client.layer().unwrap().0.watch(Arc::downgrade(&gate) as _);
        Self(gate)
    }
}

impl Drop for Obstacle {
    fn drop(&mut self) {
        self.0.0.store(true, SeqCst);
    }
}

impl Watcher for Gate {
    fn recalled(&self, _: &Node, _: &Recalled) {
        dafs_testkit::wait_until("the obstacle is gone", || self.0.load(SeqCst));
    }

    fn lapsed(&self) {}
}
