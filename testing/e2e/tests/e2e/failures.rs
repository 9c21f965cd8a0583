//! Processes that stall and die, and other trouble. `docs/failures.md` has the promises.

mod crashes;
mod leases;
mod locking;
mod reordering;
mod retries;
mod shortages;

use dafs_testkit::{Server, Transport, in_guest};

use crate::puppet::Puppet;

/// A server whose lease is short enough to wait for, and long enough to keep on a loaded machine.
fn impatient_server(transport: Transport) -> Server {
    Server::builder(transport).args(["--lease", if in_guest() { "6" } else { "2" }]).start()
}
