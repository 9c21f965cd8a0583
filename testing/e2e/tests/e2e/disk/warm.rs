//! What a disk cache keeps from one session to the next, and that it is never stale.

use std::fs;
use std::os::unix::fs::FileExt;

use dafs_client::Client;
use dafs_e2e::model::Model;
use dafs_testkit::{Server, Transport, on_every_transport, pattern};

use super::{cache, offline, online, option, stored, stored_bytes};
use crate::clients::{connect, open, server, write};

const SIZES: [usize; 5] = [0, 1, 5000, 16384, 700_001];

fn put_files(server: &Server) {
    SIZES.iter().for_each(|&len| server.put(format!("d/{len}"), &pattern(len as u64, len)));
}

fn read_files(client: &Client) {
    for len in SIZES {
        assert!(client.read(format!("d/{len}")).unwrap() == pattern(len as u64, len), "{len}");
    }
}

on_every_transport!(a_warm_start_fetches_nothing);

fn a_warm_start_fetches_nothing(transport: Transport) {
    let mut server = server(transport);
    put_files(&server);
    assert_eq!(online(&server, "", read_files), 46);
    assert_eq!(online(&server, "", read_files), 0);
    assert_eq!(online(&server, "cache=32K", read_files), 0);
    assert_eq!(online(&server, "cache=0", read_files), 0);
    server.process().terminate();
    server.restart();
    assert_eq!(online(&server, "", read_files), 0);
    assert_eq!(online(&server, "block=64K", read_files), 14, "blocks of another size are dropped");
}

#[test]
fn a_warm_start_validates_a_directory_in_a_few_requests() {
    let server = server(Transport::Shm);
    (0..300).for_each(|name| server.put(format!("d/{name}"), b"small"));
    let read = |client: &Client| {
        (0..300).for_each(|name| assert_eq!(client.read(format!("d/{name}")).unwrap(), b"small"));
    };
    online(&server, "", read);
    online(&server, "", |client| {
        read(client);
        assert_eq!(client.counter("blocks_from_disk"), Some(300));
        assert!(client.counter("requests") < Some(10), "{:?}", client.counter("requests"));
    });
}

#[test]
fn own_writes_and_renames_stay_cached() {
    let server = server(Transport::Shm);
    let mut expected = pattern(1, 300_000);
    online(&server, "cache=64K", |client| {
        client.create_dir("a", 0o755).unwrap();
        client.write("a/f", &expected).unwrap();
    });
    let packs = stored(&server, ".pack");
    online(&server, "", |client| {
        client.rename("a", "b").unwrap();
        client.rename("b/f", "b/g").unwrap();
    });
    assert_eq!(stored(&server, ".pack"), packs, "a rename moves no data");
    expected[20_000..20_003].copy_from_slice(b"new");
    expected.extend(b"ta");
    let fetched = online(&server, "", |client| {
        write(&open(client, "b/g"), 20_000, b"new");
        write(&open(client, "b/g"), 300_000, b"tail");
        open(client, "b/g").set_len(300_002).unwrap();
    });
    assert_eq!(fetched, 0);
    assert_eq!(online(&server, "", |client| assert!(client.read("b/g").unwrap() == expected)), 0);
}

#[test]
fn a_change_while_the_client_is_away_is_seen() {
    let server = server(Transport::Shm);
    put_files(&server);
    online(&server, "", read_files);
    let (other, path) = (connect(&server, ""), server.export().join("d/f"));
    fs::write(&path, [0; 100]).unwrap();
    // As fast as it goes, with the same size, so that a coarse clock would hide some changes.
    for round in 0..60 {
        let fetched = online(&server, "", |client| {
            assert_eq!(client.read("d/f").unwrap(), [round * 2; 100]);
            read_files(client);
            write(&open(client, "d/f"), 0, &[round * 2 + 1; 100]);
        });
        assert_eq!(fetched, 1, "only the file that changed");
        if round % 2 == 0 {
            write(&open(&other, "d/f"), 0, &[round * 2 + 2; 100]);
        } else {
            let file = fs::File::options().write(true).open(&path).unwrap();
            let modified = file.metadata().unwrap().modified().unwrap();
            file.write_all_at(&[round * 2 + 2; 100], 0).unwrap();
            file.set_modified(modified).unwrap();
        }
    }
}

#[test]
fn clients_with_disk_caches_agree_with_a_local_directory() {
    let server = server(Transport::Shm);
    let options = ["cache=32K&block=4K", "cache=64K&disk-cache-size=256K", "cache=0"];
    let options = options.map(|it| format!("{it}&{}-{}", option(&server), it.len()));
    let clients = options.each_ref().map(String::as_str);
    Model { clients: &clients, seeds: 500..503, steps: 2000, plain_export: true }.check(&server);
    let clients = &clients[..1];
    Model { clients, seeds: 510..512, steps: 2000, plain_export: true }.check(&server);
}

#[test]
fn what_is_damaged_is_fetched_again() {
    let server = server(Transport::Shm);
    put_files(&server);
    online(&server, "", read_files);
    let damages: [fn(&mut Vec<u8>); 4] = [
        |bytes| bytes[9] ^= 1,
        |bytes| bytes[300] ^= 1,
        |bytes| bytes.truncate(bytes.len() / 20),
        |bytes| bytes.fill(0),
    ];
    for (suffix, damage) in [".pack", "index"].iter().flat_map(|it| damages.map(|way| (it, way))) {
        for path in stored(&server, suffix) {
            let mut bytes = fs::read(&path).unwrap();
            damage(&mut bytes);
            fs::write(path, bytes).unwrap();
        }
        assert!(online(&server, "", read_files) > 0, "{suffix}");
        assert_eq!(online(&server, "", read_files), 0, "{suffix}");
    }
}

#[test]
fn eviction_keeps_the_size_and_what_was_used_last() {
    let server = server(Transport::Shm);
    (0..40).for_each(|name| server.put(name.to_string(), &pattern(name, 100_000)));
    let read = |client: &Client, name: u64| {
        assert!(client.read(name.to_string()).unwrap() == pattern(name, 100_000));
    };
    online(&server, "disk-cache-size=1M", |client| (0..40).for_each(|name| read(client, name)));
    assert!((700_000..=1 << 20).contains(&stored_bytes(&server)), "{}", stored_bytes(&server));
    assert_eq!(online(&server, "", |client| (35..40).for_each(|name| read(client, name))), 0);
    assert_eq!(online(&server, "", |client| (0..20).for_each(|name| read(client, name))), 140);
    assert!(stored_bytes(&server) <= 1 << 20, "the size is remembered");

    offline(&server, |client| client.write("edit", pattern(99, 3 << 20)).unwrap());
    assert!(stored(&server, ".pack").is_empty(), "cached contents give way to an edit");
    online(&server, "", |_| {});
    assert!(fs::read(server.export().join("edit")).unwrap() == pattern(99, 3 << 20));
    assert!(stored_bytes(&server) <= 1 << 20);
}

#[test]
fn a_second_user_is_told_who_has_the_cache() {
    let server = server(Transport::Shm);
    online(&server, "", |_| {
        let complaint = server.dafs(["ls", &server.url(&option(&server))]).failure();
        assert!(complaint.contains(&format!("process {}", std::process::id())), "{complaint}");
        server.dafs(["cache", "ls", cache(&server).to_str().unwrap()]).success();
    });
    server.dafs(["ls", &server.url(&option(&server))]).success();
}

#[test]
fn dafs_warm_fills_the_cache_or_says_why_it_cannot() {
    let server = server(Transport::Tcp);
    put_files(&server);
    server.put("other", b"not asked for");
    std::os::unix::fs::symlink("../other", server.export().join("d/link")).unwrap();
    let warm =
        |options: &str| server.dafs(["warm", &format!("{}/data/d?{options}", server.address())]);
    assert!(warm("cache=1M").stderr.contains("add disk-cache=DIR"));
    let small = warm(&format!("{}&disk-cache-size=256K", option(&server)));
    assert!(
        !small.status.success() && small.stderr.contains("raise disk-cache-size="),
        "{}",
        small.stderr
    );

    let printed = warm(&format!("{}&disk-cache-size=16M", option(&server))).success();
    assert_eq!(printed, "cached 5 files, 721386 bytes\n");
    assert_eq!(online(&server, "", read_files), 0);
    offline(&server, |client| {
        assert_eq!(client.read_link("d/link").unwrap().as_os_str(), "../other");
        assert_eq!(client.read("other").unwrap_err().errno(), libc::ENETDOWN);
    });
}
