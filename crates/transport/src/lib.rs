//! Internal to dafs: messages and one-sided transfers over verbs, shared memory and TCP.

mod connection;
mod error;

pub use connection::{
    Access, Connection, MAX_MESSAGE, MAX_TRANSFER, Message, Registration, Remote,
};
pub use error::Error;
