//! Data sets of many files, and what a client keeps of them.

use dafs_client::Client;
use dafs_testkit::{Server, Transport, pattern};

use crate::clients::{connect, growth};

fn data_set(files: u64, len: usize) -> Server {
    let server = Server::builder(Transport::Shm).args(["--lease", "600"]).start();
    (0..files).for_each(|file| server.put(file.to_string(), &pattern(file, len)));
    server
}

fn read_all(client: &Client, files: u64, len: usize) {
    for file in 0..files {
        assert!(client.read(file.to_string()).unwrap() == pattern(file, len), "{file}");
    }
}

#[test]
fn a_client_remembers_no_more_files_than_it_is_told_to() {
    let server = data_set(1000, 10);
    let (client, unbounded) = (connect(&server, "max-files=100"), connect(&server, ""));
    [&client, &unbounded].iter().for_each(|client| read_all(client, 1000, 10));
    assert!(client.counter("nodes").unwrap() <= 110, "{:?}", client.counter("nodes"));
    assert_eq!(unbounded.counter("nodes"), Some(1001));
}

#[test]
fn files_of_just_over_half_a_block_fill_the_cache_and_stay() {
    // They take 85% of it.
    let (files, len) = (420, 8500);
    let server = data_set(files, len);
    for registration in ["upfront", "elastic"] {
        let client = connect(&server, &format!("cache=4M&register={registration}"));
        read_all(&client, files, len);
        assert_eq!(growth(&client, "blocks_fetched", || read_all(&client, files, len)), 0);
    }
}
