//! The protocol, spoken by hand to a real `dafs serve`.

mod client;
mod cluster;
mod costs;
mod data;
mod delegations;
mod etcd;
mod failover;
mod limits;
mod names;
mod permissions;
mod recovery;
