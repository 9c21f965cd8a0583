//! What the cache fetches, and when.

use dafs_client::OpenOptions;
use dafs_testkit::{Transport, on_every_transport, pattern};

use crate::clients::{connect, growth, open, put_sparse, read, server, write};

const BLOCK: usize = 16 << 10;

on_every_transport!(a_request_larger_than_the_cache_works_in_every_mode);

fn a_request_larger_than_the_cache_works_in_every_mode(transport: Transport) {
    let server = server(transport);
    let modes = ["cache=16K", "cache=0", "cache=64K&register=per-io", "cache=1M&register=elastic"];
    for (seed, options) in modes.into_iter().enumerate() {
        let bytes = pattern(seed as u64, 2_500_001);
        write(&open(&connect(&server, options), "file"), 7, &bytes);
        assert!(read(&open(&connect(&server, options), "file"), 7, 3 << 20) == bytes, "{options}");
    }
}

#[test]
fn the_least_recently_used_block_leaves() {
    let server = server(Transport::Shm);
    put_sparse(&server, "file", 100 * BLOCK as u64);
    let client = connect(&server, "cache=64K&readahead=0");
    let file = client.open("file").unwrap();
    let fetched = [10, 11, 12, 13, 10, 14, 10, 12, 11].map(|block| {
        growth(&client, "blocks_fetched", || drop(read(&file, block * BLOCK as u64, BLOCK)))
    });
    assert_eq!(fetched, [1, 1, 1, 1, 0, 1, 0, 0, 1]);
}

#[test]
fn a_write_that_covers_a_block_or_lies_past_the_end_fetches_nothing() {
    let server = server(Transport::Tcp);
    put_sparse(&server, "file", 100 * BLOCK as u64);
    let client = connect(&server, "");
    let file = open(&client, "file");
    let fetched = growth(&client, "blocks_fetched", || {
        write(&file, 3 * BLOCK as u64, &[1; 2 * BLOCK]);
        write(&file, 100 * BLOCK as u64 + 5, b"past the end");
        write(&file, 200 * BLOCK as u64 + 5, b"further");
        file.sync_all().unwrap();
    });
    assert_eq!(fetched, 0);
}

#[test]
fn the_blocks_of_a_large_read_go_out_together() {
    let server = server(Transport::Tcp);
    put_sparse(&server, "file", 100 * BLOCK as u64);
    let client = connect(&server, "readahead=0");
    let file = client.open("file").unwrap();
    let requests = growth(&client, "requests", || drop(read(&file, 0, 32 * BLOCK)));
    assert!(requests <= 4, "{requests}");
    assert_eq!(client.counter("blocks_fetched"), Some(32));
}

#[test]
fn read_ahead_grows_on_sequential_reads_and_closes_on_random_ones() {
    let server = server(Transport::Shm);
    put_sparse(&server, "file", 4096 * BLOCK as u64);
    let client = connect(&server, "cache=16M");
    let file = client.open("file").unwrap();
    let read_block = |block: u64| drop(read(&file, block * BLOCK as u64, BLOCK));
    let requests = growth(&client, "requests", || (0..512).for_each(read_block));
    assert!(requests <= 64, "{requests}");
    let scattered =
        |turns: std::ops::Range<u64>| turns.for_each(|turn| read_block(4000 - 29 * turn));
    scattered(0..10);
    assert_eq!(growth(&client, "requests", || scattered(10..60)), 50);
}

#[test]
fn without_a_cache_and_under_o_direct_every_read_goes_to_the_server() {
    let server = server(Transport::Tcp);
    server.put("file", &pattern(1, 10 * BLOCK));
    for (options, flags) in [("cache=0", 0), ("", libc::O_DIRECT)] {
        let client = connect(&server, options);
        let file =
            client.open_with("file", &OpenOptions::new().read(true).custom_flags(flags)).unwrap();
        let requests =
            growth(&client, "requests", || (0..5).for_each(|_| drop(read(&file, 0, BLOCK))));
        assert_eq!(requests, 5, "{options}");
    }
}

#[test]
fn a_small_file_is_opened_and_read_in_one_round_trip() {
    let server = server(Transport::Tcp);
    server.put("file", &pattern(1, 3000));
    let client = connect(&server, "");
    client.metadata("/").unwrap();
    let requests =
        growth(&client, "requests", || assert!(client.read("file").unwrap() == pattern(1, 3000)));
    assert_eq!(requests, 1);
}

#[test]
fn uniform_reads_through_128_mb_hit_as_often_as_in_the_thesis() {
    let server = server(Transport::Shm);
    // The smallest set misses only while the cache fills, so there the count includes that.
    for (megabytes, warm_up, reads, percent) in
        [(100, 0, 320_000, 98.0), (500, 10_000, 15_000, 25.0), (900, 10_000, 15_000, 14.0)]
    {
        put_sparse(&server, "set", megabytes << 20);
        let client = connect(&server, "cache=128M");
        let (file, mut buffer) = (client.open("set").unwrap(), [0; BLOCK]);
        let mut random = fastrand::Rng::with_seed(megabytes);
        let mut run = |reads: u32| {
            for _ in 0..reads {
                file.read_at(&mut buffer, random.u64(..megabytes * 64) * BLOCK as u64).unwrap();
            }
        };
        run(warm_up);
        let hit = 100.0 * growth(&client, "read_hits", || run(reads)) as f64 / f64::from(reads);
        println!("{megabytes} MB: {hit:.1}% hits");
        assert!((hit - percent).abs() < 1.5, "{megabytes} MB: {hit}%");
    }
}
