//! What a client does with no message, and what sharing costs it.

use std::path::{Path, PathBuf};

use dafs_client::{Attributes, Client, Follow, Timestamp};
use dafs_testkit::{Transport, on_every_transport, pattern, wait_until};

use crate::clients::{connect, growth, open, put_sparse, read, server, write};

const BLOCK: u64 = 16 << 10;

on_every_transport!(a_reader_downgrades_a_writer, writers_on_two_halves_settle);

fn a_reader_downgrades_a_writer(transport: Transport) {
    let (server, bytes) = (server(transport), pattern(1, 200_000));
    let (writer, reader) = (connect(&server, ""), connect(&server, ""));
    writer.write("file", &bytes).unwrap();
    let recalls = growth(&writer, "recalls", || assert!(reader.read("file").unwrap() == bytes));
    assert!(recalls > 0);
    let fetched =
        growth(&writer, "blocks_fetched", || assert!(writer.read("file").unwrap() == bytes));
    assert_eq!(fetched, 0);
}

fn writers_on_two_halves_settle(transport: Transport) {
    let server = server(transport);
    put_sparse(&server, "file", 64 * BLOCK);
    let clients = [connect(&server, ""), connect(&server, "")];
    let files = clients.each_ref().map(|client| open(client, "file"));
    let round = |value: u8| {
        for block in 0..32 {
            for (half, file) in [0, 32].into_iter().zip(&files) {
                write(file, (half + block) * BLOCK + 9, &[value; 100]);
                assert_eq!(read(file, (half + block) * BLOCK + 9, 100), [value; 100]);
            }
        }
    };
    let total = |name| clients.iter().map(|client| client.counter(name).unwrap()).sum::<u64>();
    (0..3).for_each(round);
    let settled = (total("recalls"), total("read_misses"));
    (3..20).for_each(round);
    assert_eq!((total("recalls"), total("read_misses")), settled);
    assert_eq!(read(&files[0], 63 * BLOCK + 9, 100), [19; 100]);
}

/// Counts the names beneath `directory`, and stats each, and one that is missing.
fn stat_tree(client: &Client, directory: &Path) -> usize {
    assert_eq!(client.metadata(directory.join("none")).unwrap_err().errno(), libc::ENOENT);
    let paths =
        client.read_dir(directory).unwrap().map(|entry| directory.join(entry.unwrap().name()));
    let below = |path: PathBuf| {
        if client.metadata(&path).unwrap().is_dir() { stat_tree(client, &path) } else { 0 }
    };
    paths.map(|path| 1 + below(path)).sum()
}

#[test]
fn a_repeated_stat_of_a_whole_tree_sends_no_request_and_still_sees_a_change() {
    let server = server(Transport::Tcp);
    (0..900).for_each(|file| server.put(format!("{}/sub/{file}", file % 3), b"x"));
    let client = connect(&server, "");
    let walk =
        |names| growth(&client, "requests", || assert_eq!(stat_tree(&client, "/".as_ref()), names));
    let first = walk(906);
    assert!(first < 50, "{first} requests: the attributes did not come with the names");
    assert_eq!(walk(906), 0);
    connect(&server, "").write("1/sub/new", b"").unwrap();
    assert!(walk(907) > 0);
}

#[test]
fn a_file_that_is_held_is_opened_written_read_and_closed_with_no_request() {
    let server = server(Transport::Tcp);
    let client = connect(&server, "");
    client.write("file", b"first").unwrap();
    let mut rounds = (0..100).map(|round| {
        growth(&client, "requests", || {
            write(&open(&client, "file"), 0, &[round; 5]);
            assert_eq!(client.read("file").unwrap(), [round; 5]);
            assert_eq!(client.metadata("file").unwrap().len(), 5);
        })
    });
    // The flusher's requests may fall into a few rounds.
    assert!(rounds.by_ref().filter(|&requests| requests == 0).count() >= 90);
}

#[test]
fn a_stat_sees_another_clients_delayed_write_and_recalls_nothing() {
    let server = server(Transport::Tcp);
    let (writer, other) = (connect(&server, ""), connect(&server, ""));
    let file = open(&writer, "file");
    write(&file, 70_000, b"end");
    let recalls =
        growth(&writer, "recalls", || assert_eq!(other.metadata("file").unwrap().len(), 70_003));
    assert_eq!(recalls, 0);
}

#[test]
fn blocks_survive_a_recall_if_the_file_did_not_change() {
    let (server, bytes) = (server(Transport::Shm), pattern(1, 200_000));
    server.put("file", &bytes);
    let (reader, other) = (connect(&server, ""), connect(&server, ""));
    reader.read("file").unwrap();
    let recalls = growth(&reader, "recalls", || {
        let changes = Attributes::new().mode(0o600).modified(Timestamp::Now);
        other.set_attributes("file", Follow::Yes, &changes).unwrap();
    });
    assert!(recalls > 0);
    assert_eq!(
        growth(&reader, "blocks_fetched", || assert!(reader.read("file").unwrap() == bytes)),
        0
    );
}

#[test]
fn hard_links_share_one_cache() {
    let server = server(Transport::Shm);
    server.put("file", &pattern(1, 200_000));
    std::fs::hard_link(server.export().join("file"), server.export().join("link")).unwrap();
    let client = connect(&server, "");
    write(&open(&client, "file"), 0, b"new");
    let bytes = client.read("file").unwrap();
    assert_eq!(
        growth(&client, "blocks_fetched", || assert!(client.read("link").unwrap() == bytes)),
        0
    );
}

#[test]
fn a_range_that_ping_pongs_is_withheld_and_comes_back_when_sharing_ends() {
    let server = server(Transport::Shm);
    let clients = [connect(&server, ""), connect(&server, "")];
    let files = clients.each_ref().map(|client| open(client, "file"));
    let recalls = growth(&clients[0], "recalls", || {
        for turn in 0..200_u8 {
            write(&files[usize::from(turn % 2)], 0, &[turn]);
            assert_eq!(read(&files[usize::from(1 - turn % 2)], 0, 9), [turn]);
        }
    });
    assert!(recalls < 50, "{recalls} recalls in 200 turns");
    wait_until("the one client that is left caches again", || {
        growth(&clients[0], "requests", || {
            write(&files[0], 0, b"mine");
            assert_eq!(read(&files[0], 0, 9), b"mine");
        }) == 0
    });
}
