//! Clients that take turns get what a local disk gives.

use dafs_e2e::model::Model;
use dafs_testkit::{Server, Transport, in_guest, on_every_transport};

on_every_transport!(three_clients_agree_with_a_local_directory);

fn three_clients_agree_with_a_local_directory(transport: Transport) {
    let clients = &["cache=32K&block=4K", "cache=64K&block=4K&close=flush", "cache=0"];
    let (first, count) = (100 * transport as u64, if in_guest() { 1 } else { 4 });
    let model = Model { clients, seeds: first..first + count, steps: 2000, plain_export: true };
    model.check(&Server::start(transport));
}

#[test]
fn clients_with_different_blocks_and_roomy_caches_agree_too() {
    let clients =
        &["cache=4M", "cache=4M&block=4K&register=per-io", "cache=4M&block=64K&register=elastic"];
    let model = Model { clients, seeds: 300..304, steps: 2000, plain_export: true };
    model.check(&Server::start(Transport::Shm));
}

#[test]
fn a_client_that_is_never_recalled_agrees_too() {
    let model = Model {
        clients: &["cache=256K&block=4K"],
        seeds: 400..404,
        steps: 2000,
        plain_export: true,
    };
    model.check(&Server::start(Transport::Shm));
}
