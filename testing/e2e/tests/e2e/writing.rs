//! When delayed writes reach the server.

use std::fs;

use dafs_client::OpenOptions;
use dafs_testkit::{Server, Transport, on_every_transport, pattern, wait_until};

use crate::clients::{connect, growth, open, server, write};

on_every_transport!(a_sync_merges_adjacent_blocks, sigterm_recalls_dirty_data);

fn exported(server: &Server, name: &str) -> Vec<u8> {
    fs::read(server.export().join(name)).unwrap()
}

fn a_sync_merges_adjacent_blocks(transport: Transport) {
    let (server, bytes) = (server(transport), pattern(1, 512 << 10));
    let client = connect(&server, "");
    let file = open(&client, "file");
    let requests = growth(&client, "requests", || {
        bytes.chunks(1000).for_each(|chunk| assert_eq!(file.write_next(chunk), Ok(chunk.len())));
        file.sync_all().unwrap();
    });
    assert!(requests <= 8, "{requests} requests for 32 blocks");
    assert!(exported(&server, "file") == bytes);
}

fn sigterm_recalls_dirty_data(transport: Transport) {
    let mut server = server(transport);
    let client = connect(&server, "timeout=3");
    write(&open(&client, "file"), 0, b"dirty");
    server.process().terminate().success();
    assert_eq!(exported(&server, "file"), b"dirty");
}

#[test]
fn dirty_data_reaches_the_server_by_its_age_alone() {
    let server = server(Transport::Shm);
    let client = connect(&server, "");
    let file = open(&client, "file");
    write(&file, 0, b"aged");
    wait_until("the flusher has written", || exported(&server, "file") == b"aged");
}

#[test]
fn o_sync_close_flush_and_dropping_the_client_each_write_through() {
    let server = server(Transport::Tcp);
    let client = connect(&server, "");
    let options = OpenOptions::new().write(true).create(true).custom_flags(libc::O_SYNC);
    let file = client.open_with("sync", &options).unwrap();
    write(&file, 0, b"sync");
    assert_eq!(exported(&server, "sync"), b"sync");

    let flushing = connect(&server, "close=flush");
    flushing.write("closed", b"closed").unwrap();
    assert_eq!(exported(&server, "closed"), b"closed");

    connect(&server, "").write("dropped", b"dropped").unwrap();
    assert_eq!(exported(&server, "dropped"), b"dropped");
}
