//! Internal to dafs: messages and one-sided transfers over verbs, shared memory and TCP.
//!
//! [`connect`] and [`Listener`] give authenticated [`Connection`]s. `docs/transports.md` describes
//! how each transport works.

mod address;
mod cargo;
mod connect;
mod connection;
mod early;
mod error;
mod handshake;
mod key;
mod listener;
mod overlap;
mod parts;
mod poller;
pub mod rdma;
mod shm;
pub mod simulation;
mod spin;
mod tcp;
mod text;
mod waker;

pub use address::{Address, DEFAULT_PORT, Endpoint, Host, Kind};
pub use cargo::Cargo;
pub use connect::{Connected, Credentials, connect};
pub use connection::{
    Access, Connection, MAX_MESSAGE, MAX_TRANSFER, Message, Registration, Remote,
};
pub use error::Error;
pub use key::Key;
pub use listener::{Accepted, Incoming, Listener, Peer};
pub use poller::{Pollable, Poller, PollerWaker, Sleep};
pub use tcp::receive_recording;
pub use text::decode_text;
