//! What `stat` shows beside delayed writes.

use std::time::Duration;

use dafs_client::{Attributes, Client, Follow};
use dafs_testkit::{Transport, pattern};

use crate::clients::{connect, open, server, write};

/// The time of modification and the change time.
fn times(client: &Client, path: &str) -> [(i64, i64); 2] {
    let stat = client.metadata(path).unwrap().to_stat();
    assert_eq!(stat.st_rdev, 0);
    [(stat.st_mtime, stat.st_mtime_nsec), (stat.st_ctime, stat.st_ctime_nsec)]
}

/// Lets the clock pass the coarsest tick by which Linux dates files.
fn next_tick() {
    std::thread::sleep(Duration::from_millis(25));
}

#[test]
fn a_write_back_changes_no_time_for_any_client() {
    let mut server = server(Transport::Tcp);
    let (writer, other) = (connect(&server, ""), connect(&server, ""));
    let file = open(&writer, "file");
    let mut before = times(&writer, "file");
    for len in [100, 3 << 19] {
        next_tick();
        write(&file, 0, &pattern(1, len));
        let written = times(&writer, "file");
        assert!(written[0] > before[0] && written[1] > before[1]);
        assert_eq!(times(&other, "file"), written);
        next_tick();
        file.sync_all().unwrap();
        for client in [&writer, &other, &connect(&server, "")] {
            assert_eq!(times(client, "file"), written, "after {len} bytes");
        }
        before = written;
    }
    server.restart();
    file.sync_all().unwrap();
    assert_eq!(times(&writer, "file"), before);
}

#[test]
fn every_other_change_moves_the_change_time() {
    let server = server(Transport::Tcp);
    let (writer, other) = (connect(&server, ""), connect(&server, "cache=0"));
    let file = open(&writer, "file");
    let mut private = Attributes::new();
    private.mode = Some(0o600);
    let changes: [&dyn Fn(); 5] = [
        &|| writer.set_attributes("file", Follow::Yes, &private).unwrap(),
        &|| writer.hard_link("file", "link").unwrap(),
        &|| other.rename("link", "moved").unwrap(),
        &|| write(&open(&other, "file"), 0, b"uncached"),
        &|| file.set_len(3).unwrap(),
    ];
    for (number, change) in changes.into_iter().enumerate() {
        write(&file, 0, b"delayed");
        file.sync_all().unwrap();
        let before = times(&writer, "file");
        next_tick();
        change();
        let after = times(&writer, "file");
        assert!(after[1] > before[1] && times(&other, "file") == after, "change {number}");
    }
}

#[test]
fn a_later_change_never_gets_an_earlier_time() {
    let server = server(Transport::Shm);
    let client = connect(&server, "");
    let mut last = (0, 0);
    for number in 0..600 {
        let name = number.to_string();
        let file = open(&client, &name);
        match number % 3 {
            0 => write(&file, 0, b"delayed"),
            1 => file.set_len(1).unwrap(),
            _ => {}
        }
        let [mtime, _] = times(&client, &name);
        assert!(std::mem::replace(&mut last, mtime) <= mtime, "file {number}");
    }
}

#[test]
fn another_clients_delayed_writes_take_up_blocks() {
    let server = server(Transport::Tcp);
    let (writer, other) = (connect(&server, ""), connect(&server, ""));
    let file = open(&writer, "file");
    write(&file, 0, &pattern(1, 100_000));
    for client in [&writer, &other] {
        assert_eq!(client.metadata("file").unwrap().to_stat().st_blocks, 200);
    }
}
