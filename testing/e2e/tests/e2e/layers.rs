//! `layers=compress`, `layers=encrypt`, and both.

use std::time::{Duration, UNIX_EPOCH};
use std::{fs, thread};

use dafs_client::{Attributes, Client, Lock, OpenOptions, Recovery, Timestamp};
use dafs_e2e::model::Model;
use dafs_testkit::{Server, Transport, pattern, twin, twin_order};

use crate::clients::{connect, growth, open, read, server, stacked, write};

const BOTH: &str = "compress,encrypt";
const STACKS: [&str; 3] = ["compress", "encrypt", BOTH];

fn agrees_with_a_local_directory(layers: &str, seed: u64) {
    let server = Server::start(Transport::Shm);
    let clients = ["cache=64K&block=4K", "cache=4M&close=flush", "cache=0"]
        .map(|cache| format!("{cache}&{}", stacked(&server, layers)));
    let clients = &clients.each_ref().map(String::as_str);
    Model { clients, seeds: seed..seed + 2, steps: 1000, plain_export: false }.check(&server);
}

#[test]
fn three_clients_agree_with_a_local_directory_through_compress() {
    agrees_with_a_local_directory("compress", 500);
}

#[test]
fn three_clients_agree_with_a_local_directory_through_encrypt() {
    agrees_with_a_local_directory("encrypt", 600);
}

#[test]
fn three_clients_agree_with_a_local_directory_through_both() {
    agrees_with_a_local_directory(BOTH, 700);
}

#[test]
fn repetitive_text_takes_under_half_on_the_server_and_does_not_show() {
    let server = server(Transport::Tcp);
    let url = server.url(&stacked(&server, BOTH));
    let (address, options) = url.split_once('?').unwrap();
    let remote = format!("{address}/data/text?{options}");
    let lines = (0..).map(|n| format!("line {n}: the quick brown fox jumps over the lazy dog\n"));
    let text: Vec<u8> = lines.flat_map(String::into_bytes).take(8_000_000).collect();
    fs::write(server.home().join("text"), &text).unwrap();
    server.dafs(["cp", "text", &remote]).success();

    let stored = fs::read(server.export().join("text")).unwrap();
    assert!(stored.len() < text.len() / 2, "{}", stored.len());
    assert!(!stored.windows(9).any(|bytes| bytes == b"brown fox"));
    assert!(server.dafs(["cat", &remote]).success().as_bytes() == text);
    assert!(
        server
            .dafs(["ls", "-l", &format!("{address}/data?{options}")])
            .success()
            .contains(" 8000000 ")
    );
}

#[test]
fn a_repeated_read_or_stat_asks_nothing_of_the_cache_beneath() {
    let server = server(Transport::Shm);
    let (options, data) = (stacked(&server, BOTH), pattern(1, 300_000));
    connect(&server, &options).write("file", &data).unwrap();
    let client = connect(&server, &options);
    let look = || {
        assert_eq!(client.metadata("file").unwrap().len(), 300_000);
        assert!(client.read("file").unwrap() == data);
    };
    look();
    for counter in ["requests", "read_hits", "read_misses"] {
        assert_eq!(growth(&client, counter, look), 0, "{counter}");
    }
}

#[test]
fn appends_from_many_threads_and_clients_are_whole_and_all_there() {
    const TURNS: usize = 40;
    let server = server(Transport::Shm);
    let options = stacked(&server, BOTH);
    let clients = ["", "cache=0"].map(|cache| connect(&server, &format!("{options}&{cache}")));
    thread::scope(|scope| {
        for writer in 0..4 {
            let appending = OpenOptions::new().append(true).create(true);
            let file = clients[writer % 2].open_with("log", &appending).unwrap();
            scope.spawn(move || (0..TURNS).for_each(|_| write(&file, 0, &[writer as u8; 5000])));
        }
    });
    let (log, mut counts) = (connect(&server, &options).read("log").unwrap(), [0; 4]);
    for record in log.chunks(5000) {
        assert!(record == [record[0]; 5000]);
        counts[record[0] as usize] += 1;
    }
    assert_eq!(counts, [TURNS; 4]);
}

#[test]
fn a_file_that_cannot_be_decoded_says_why_and_can_be_listed_and_replaced() {
    let server = server(Transport::Shm);
    let other_key = server.home().join("other-key");
    fs::write(&other_key, server.dafs(["keygen"]).success()).unwrap();
    for layers in STACKS {
        let (options, plain) = (stacked(&server, layers), connect(&server, ""));
        let client = connect(&server, &options);
        client.write("good", pattern(2, 100_000)).unwrap();
        let good = plain.read("good").unwrap();
        let with = |at: usize, byte| [&good[..at], &[byte], &good[at + 1..]].concat();
        for (bytes, cause) in [
            (with(50_000, !good[50_000]), "was changed"),
            (good[..good.len() - 1].to_vec(), "cut off"),
            (with(8, 2), "upgrade dafs"),
            (b"plain text".to_vec(), "plain file"),
        ] {
            plain.write("bad", &bytes).unwrap();
            let error = client.read("bad").unwrap_err();
            assert!(error.to_string().contains(cause), "{layers}: {error}");
            assert_eq!(error.errno(), libc::EIO);
            assert_ne!(client.metadata("bad").unwrap().len(), 0);
            assert!(plain.read("bad").unwrap() == bytes);
            client.write("bad", "mended").unwrap();
            assert_eq!(client.read("bad").unwrap(), b"mended");
        }
        if layers != "compress" {
            let stranger =
                connect(&server, &format!("{options}&layer-key={}", other_key.display()));
            assert!(stranger.read("good").unwrap_err().to_string().contains("wrong key"));
            assert!(open(&stranger, "good").write_at(b"x", 0).is_err());
            assert!(plain.read("good").unwrap() == good);
        }
    }
}

#[test]
fn a_bad_stack_is_refused_with_the_remedy() {
    let server = server(Transport::Shm);
    for (options, remedy) in [
        ("layers=zip", "use compress, encrypt or both"),
        ("layers=encrypt", "layer-key=FILE"),
        ("layers=encrypt&layer-key=/dev/null", "dafs keygen"),
        ("layers=compress,compress", "twice"),
    ] {
        let error = Client::connect(&server.url(options)).unwrap_err().to_string();
        assert!(error.contains(remedy), "{error}");
    }
}

#[test]
fn a_time_and_a_mode_that_are_set_before_the_close_stay() {
    let server = server(Transport::Shm);
    let client = connect(&server, &stacked(&server, BOTH));
    let (file, time) = (open(&client, "copy"), UNIX_EPOCH + Duration::from_secs(1000));
    write(&file, 0, &pattern(3, 70_000));
    file.set_attributes(&Attributes::new().mode(0o4755).modified(Timestamp::At(time))).unwrap();
    file.close().unwrap();
    client.disconnect().unwrap();
    let found = connect(&server, "").metadata("copy").unwrap();
    assert_eq!((found.modified(), found.mode() & 0o7777), (time, 0o4755));
}

#[test]
fn a_writer_that_is_killed_leaves_each_synced_write_and_no_half_of_another() {
    const SLOT: usize = 50_000;
    const SLOTS: u64 = 8;
    let stamped = |turn: u64| [&turn.to_le_bytes()[..], &pattern(turn, SLOT - 8)].concat();
    if let Some(url) = twin_order() {
        let file = open(&Client::connect(&url).unwrap(), "file");
        for turn in 0..100_000 {
            write(&file, turn % SLOTS * SLOT as u64, &stamped(turn));
            if turn % 10 == 9 {
                file.sync_all().unwrap();
                println!("synced {turn}.");
            }
        }
        return;
    }
    let server = Server::builder(Transport::Shm).args(["--lease", "1"]).start();
    for (layers, synced) in STACKS.into_iter().zip([59, 79, 99]) {
        let options = format!("cache=256K&{}", stacked(&server, layers));
        let mut writer = twin(&server.url(&options));
        writer.wait_for(&format!("synced {synced}."));
        writer.kill();
        let client = connect(&server, &options);
        let file = open(&client, "file");
        for slot in 0..SLOTS {
            let found = read(&file, slot * SLOT as u64, SLOT);
            let turn = u64::from_le_bytes(*found.first_chunk().unwrap());
            assert!(found == stamped(turn) && turn + SLOTS > synced, "{layers}: turn {turn}");
        }
        client.remove_file("file").unwrap();
    }
}

#[test]
fn a_rollback_is_of_the_whole_file_or_is_refused() {
    let undoing = |start, len| Lock::range(start, len).recovery(Recovery::AutoRecover);
    if let Some(url) = twin_order() {
        let file = open(&Client::connect(&url).unwrap(), "file");
        file.lock(&undoing(0, 0)).unwrap();
        write(&file, 50_000, &pattern(2, 100_000));
        file.sync_all().unwrap();
        for part in [Lock::range(0, 4096), Lock::range(60_000, 100), Lock::range(60_000, 0)] {
            let persisting = part.recovery(Recovery::Persist);
            let relocks = [part, part.shared(), persisting].map(|lock| file.lock(&lock));
            for result in relocks.into_iter().chain([file.unlock(&part)]) {
                assert_eq!(result.unwrap_err().errno(), libc::EOPNOTSUPP);
            }
            // Another owner has no part in the lock.
            file.unlock(&part.owned_by(7, 7)).unwrap();
        }
        println!("halfway");
        return std::io::stdin().lines().for_each(drop);
    }
    let server = Server::builder(Transport::Tcp).args(["--lease", "2"]).start();
    let (options, old) = (stacked(&server, BOTH), pattern(1, 100_000));
    let file = open(&connect(&server, &options), "file");
    write(&file, 0, &old);
    for part in [undoing(0, 10), undoing(10, 0)] {
        assert_eq!(file.lock(&part).unwrap_err().errno(), libc::EOPNOTSUPP);
    }
    let mut holder = twin(&server.url(&format!("cache=4M&{options}")));
    holder.wait_for("halfway");
    assert!(read(&file, 50_000, 200_000) == pattern(2, 100_000));
    holder.kill();
    file.lock(&Lock::range(0, 0)).unwrap();
    assert!(read(&file, 0, 200_000) == old);
    file.lock(&undoing(0, 0)).unwrap();
    file.lock(&Lock::range(0, 0)).unwrap();
    file.unlock(&Lock::range(0, 10)).unwrap();
}
