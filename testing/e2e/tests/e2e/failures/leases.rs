//! Holders that are stopped, or slow.

use std::fs;

use dafs_client::Lock;
use dafs_testkit::{Server, Transport, on_every_transport, pattern, wait_until};

use super::{Puppet, impatient_server};
use crate::clients::{connect, open, read, total, write};
use crate::relay::Relay;

on_every_transport!(a_holder_that_wakes_serves_nothing_stale_and_overwrites_nothing_newer);

fn a_holder_that_wakes_serves_nothing_stale_and_overwrites_nothing_newer(transport: Transport) {
    const ORDERS: [&str; 3] = ["write by-write later", "sync by-sync", "close by-close"];
    let server = impatient_server(transport);
    server.put("clean", b"old");
    let mut holder = Puppet::connected(&server, "");
    assert_eq!(holder.does("read clean"), "old");
    let contested = ORDERS.map(|order| order.split(' ').nth(1).unwrap());
    for name in contested.iter().chain(&["untouched", "only-read"]) {
        holder.does(&format!("write {name} delayed"));
    }
    holder.process.stop();

    let other = connect(&server, "close=flush");
    contested.iter().chain(&["clean"]).for_each(|name| other.write(name, "new").unwrap());
    assert_eq!(other.read("only-read").unwrap(), b"");

    assert_eq!(holder.wakes_to("read clean").unwrap(), "new");
    for (order, name) in ORDERS.into_iter().zip(contested) {
        let (errno, sentence) = holder.tries(order).unwrap_err();
        assert!(errno == libc::EIO && sentence.contains(name), "{order}: {sentence}");
    }
    for name in ["untouched", "only-read"] {
        holder.does(&format!("sync {name}"));
        assert_eq!(other.read(name).unwrap(), b"delayed", "{name}");
    }
    holder.process.finish();
    for name in contested {
        assert_eq!(fs::read(server.export().join(name)).unwrap(), b"new", "{name}");
    }
}

#[test]
fn a_holder_that_wakes_without_its_lock_is_told_before_it_writes() {
    let server = impatient_server(Transport::Tcp);
    let mut holder = Puppet::connected(&server, "");
    holder.does("lock file");
    holder.process.stop();
    let other = connect(&server, "");
    let file = open(&other, "file");
    file.lock(&Lock::whole_file()).unwrap();
    let (errno, sentence) = holder.wakes_to("write file unprotected").unwrap_err();
    assert!(errno == libc::EIO && sentence.contains("locks"), "{sentence}");
    assert_eq!(other.read("file").unwrap(), b"");
}

#[test]
fn a_truncation_to_the_stored_size_cuts_off_the_writes_of_a_stopped_holder() {
    let server = impatient_server(Transport::Tcp);
    let mut holder = Puppet::connected(&server, "");
    holder.does("write file delayed");
    holder.process.stop();
    let other = connect(&server, "");
    open(&other, "file").set_len(0).unwrap();
    assert_eq!(holder.wakes_to("sync file").unwrap_err().0, libc::EIO);
    assert_eq!(other.read("file").unwrap(), b"");
}

#[test]
fn a_write_back_that_takes_longer_than_a_lease_is_not_revoked() {
    let (server, data) = (impatient_server(Transport::Tcp), pattern(1, 12 << 20));
    let relay = Relay::to(&server);
    let (slow, reader) = (relay.connect(&server, "cache=128M"), connect(&server, ""));
    slow.write("file", &data).unwrap();
    relay.throttle(3 << 20);
    assert!(reader.read("file").unwrap() == data);
    assert_eq!((total(&reader, "revocations_total"), slow.counter("reconnects")), (0, Some(0)));
}

const FILES: usize = 2000;

/// A stopped client whose lease has run out, with all files cached, and what they hold.
fn lapsed_reader(server: &Server) -> (Puppet, String) {
    (0..FILES).for_each(|n| server.put(n.to_string(), format!("<{n}>").as_bytes()));
    let contents: String = (0..FILES).map(|n| format!("<{n}>")).collect();
    let mut reader = Puppet::connected(server, "cache=64M&block=4K");
    assert_eq!(reader.does(&format!("read-numbered {FILES}")), contents);
    reader.process.stop();
    wait_until("its lease ends", || server.log().contains("expired"));
    (reader, contents)
}

#[test]
fn one_stamp_revalidates_a_quiet_volume_until_anything_changes() {
    let server = impatient_server(Transport::Shm);
    let (mut reader, contents) = lapsed_reader(&server);
    let watcher = connect(&server, "");
    let costs = || ["requests_total", "read_bytes_total"].map(|name| total(&watcher, name));
    let before = costs();
    assert_eq!(reader.wakes_to(&format!("read-numbered {FILES}")).unwrap(), contents);
    let after = costs();
    assert!(after[0] - before[0] <= 10 && after[1] == before[1], "{before:?} {after:?}");
    assert_eq!(reader.counter("volume_validations"), 1);

    watcher.write("7", "changed").unwrap();
    assert_eq!(reader.does(&format!("read-numbered {FILES}")), contents.replace("<7>", "changed"));
}

#[test]
fn a_volume_that_changed_is_revalidated_in_batches() {
    let server = impatient_server(Transport::Shm);
    let (mut reader, contents) = lapsed_reader(&server);
    let writer = connect(&server, "close=flush");
    writer.write("7", "changed").unwrap();
    let costs = || ["requests_total", "read_bytes_total"].map(|name| total(&writer, name));
    let before = costs();
    let read = reader.wakes_to(&format!("read-numbered {FILES}")).unwrap();
    assert_eq!(read, contents.replace("<7>", "changed"));
    let after = costs();
    assert!(after[0] - before[0] <= 20, "{before:?} {after:?}");
    assert_eq!(after[1] - before[1], "changed".len() as u64);
    assert_eq!(reader.counter("volume_validations"), 0);
}

#[test]
fn a_writer_that_hears_of_a_change_before_its_revocation_does_not_write_over_it() {
    let server = impatient_server(Transport::Tcp);
    let (writer, other) = (connect(&server, ""), connect(&server, "cache=0"));
    let (file, newer) = (open(&writer, "file"), open(&other, "file"));
    write(&file, 0, &pattern(1, 600_000));
    let obstacle = super::Obstacle::in_the_way_of(&writer);
    write(&newer, 0, b"newer");
    file.metadata().unwrap();
    drop(obstacle);
    assert_eq!(file.sync_all().unwrap_err().errno(), libc::EIO);
    assert_eq!(read(&newer, 0, 5), b"newer");
}
