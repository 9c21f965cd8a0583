//! A transfer that takes several leases costs a client neither its lease nor its delegations.

use dafs_client::{Client, File, Lock};
use dafs_testkit::{Server, Transport, pattern};

use super::impatient_server;
use crate::clients::{connect, open, read, total, write};
use crate::relay::Relay;

/// The link takes over two leases for this, and more than one for the largest request.
const LEN: usize = 2 << 20;
const RATE: u32 = 400_000;

/// Runs `work` with a client that holds a lock and is behind a link that has just become slow.
fn keeps_its_lease(work: impl FnOnce(&Server, &Client, &File)) {
    let server = impatient_server(Transport::Tcp);
    let relay = Relay::to(&server);
    let slow = relay.connect(&server, "cache=32M");
    let (locked, file) = (open(&slow, "locked"), open(&slow, "file"));
    locked.try_lock(&Lock::whole_file()).unwrap();
    relay.throttle(RATE);
    work(&server, &slow, &file);
    locked.sync_all().unwrap();
    assert_eq!(slow.counter("reconnects"), Some(0));
    assert_eq!(total(&slow, "revocations_total") + total(&slow, "expired_clients_total"), 0);
}

#[test]
fn a_recall_waits_for_a_slow_write_back() {
    keeps_its_lease(|server, _, file| {
        write(file, 0, &pattern(1, LEN));
        assert!(connect(server, "").read("file").unwrap() == pattern(1, LEN));
    });
}

#[test]
fn a_slow_read_keeps_the_lease() {
    keeps_its_lease(|server, _, file| {
        connect(server, "cache=0").write("file", pattern(1, LEN)).unwrap();
        assert!(read(file, 0, LEN) == pattern(1, LEN));
    });
}

#[test]
fn one_direct_request_may_take_longer_than_a_lease() {
    keeps_its_lease(|_, slow, file| {
        let (group, mut buffer) =
            (slow.completion_group().unwrap(), slow.register(1 << 20).unwrap());
        buffer.copy_from_slice(&pattern(1, 1 << 20));
        group.write(file, 0, vec![buffer], 0);
        assert_eq!(group.wait(None).unwrap().result, Ok(1 << 20));
        group.read(file, 0, vec![slow.register(1 << 20).unwrap()], 0);
        assert!(group.wait(None).unwrap().buffers[0][..] == pattern(1, 1 << 20));
    });
}

#[test]
fn a_recall_passes_the_write_back_of_another_file() {
    keeps_its_lease(|server, slow, file| {
        write(&open(slow, "small"), 0, b"small");
        write(file, 0, &pattern(1, LEN));
        let size = || std::fs::metadata(server.export().join("file")).unwrap().len();
        std::thread::scope(|scope| {
            scope.spawn(|| file.sync_all().unwrap());
            dafs_testkit::wait_until("the write-back has begun", || size() > 0);
            assert_eq!(connect(server, "").read("small").unwrap(), b"small");
            assert!(size() < LEN as u64);
        });
    });
}
