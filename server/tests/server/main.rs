//! The protocol, spoken by hand to a real `dafs serve`.

mod client;
mod data;
mod delegations;
mod limits;
mod names;
mod permissions;
mod recovery;
