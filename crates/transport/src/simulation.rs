//! Where a simulated network takes the place of every transport; see [`dafs_os::simulation`].

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use crate::{Connection, Endpoint, Error};

static NETWORK: OnceLock<&'static dyn Network> = OnceLock::new();

/// Its clients count as having the server's first key.
pub trait Network: Sync {
    /// Stands for [`connect`](crate::connect).
    fn connect(&self, to: &Endpoint, limit: Duration) -> Result<Arc<dyn Connection>, Error>;

    /// Stands for [`Listener::bind`](crate::Listener::bind).
    fn bind(&self, at: &Endpoint) -> Result<Box<dyn Port>, Error>;
}

/// Stands for a [`Listener`](crate::Listener).
pub trait Port: Send + Sync {
    /// Waits for a connection; gives none after `close`.
    fn accept(&self) -> Option<Arc<dyn Connection>>;

    /// Ends the current `accept` and all later ones.
    fn close(&self);
}

/// Hands all later connections of the process over.
pub fn install(network: &'static dyn Network) {
    NETWORK.get_or_init(|| network);
}

pub(crate) fn network() -> Option<&'static dyn Network> {
    dafs_os::simulation::simulator().and_then(|_| NETWORK.get().copied())
}

/// Its address is what simulated pollers wait on.
static BELL: u8 = 0;

/// Has every [`Poller`](crate::Poller) look at its connections again.
pub fn ring_pollers() {
    if let Some(simulator) = dafs_os::simulation::simulator() {
        simulator.notify(std::ptr::from_ref(&BELL).addr(), true);
    }
}

pub(crate) fn await_ring(limit: Duration) {
    if let Some(simulator) = dafs_os::simulation::simulator() {
        simulator.wait(std::ptr::from_ref(&BELL).addr(), limit);
    }
}
