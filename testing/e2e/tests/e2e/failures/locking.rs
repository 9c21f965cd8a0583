//! Lock calls, and writes under a lock, that a fault catches on their way.

use std::{fs, thread};

use dafs_client::{Client, File, Lock, Recovery, Result};
use dafs_testkit::{Server, Transport, wait_until};

use super::{Obstacle, impatient_server};
use crate::clients::{connect, open, read, server, total, write};
use crate::relay::Relay;

/// One file, open in a client behind a relay and in another.
struct Rivals {
    relay: Relay,
    far: File,
    near: File,
    observer: Client,
}

impl Rivals {
    fn new(server: &Server, options: &str) -> Self {
        server.put("file", b"old");
        let (relay, observer) = (Relay::to(server), connect(server, "cache=0"));
        let far = open(&relay.connect(server, options), "file");
        Self { relay, far, near: open(&observer, "file"), observer }
    }

    /// The reply that brings the server's locks to `count` is lost.
    fn cut_at(&self, count: u64) {
        let observer = self.observer.clone();
        self.relay.cut_when(move || total(&observer, "locks") == count);
    }

    /// Makes `call`, and mends the line when it has been cut and `meanwhile` is done.
    fn across_a_cut<T: Send>(
        &self,
        call: impl FnOnce(&File) -> Result<T> + Send,
        meanwhile: impl FnOnce(),
    ) -> Option<i32> {
        thread::scope(|scope| {
            let call = scope.spawn(|| call(&self.far));
            wait_until("the line is cut", || self.relay.is_cut());
            meanwhile();
            self.relay.mend();
            call.join().unwrap().err().map(|error| error.errno())
        })
    }
}

fn all() -> Lock {
    Lock::range(0, 0)
}

#[test]
fn a_grant_that_is_heard_of_after_the_lease_does_not_count() {
    let server = impatient_server(Transport::Tcp);
    let rivals = Rivals::new(&server, "cache=0");
    rivals.cut_at(1);
    let errno =
        rivals.across_a_cut(|far| far.try_lock(&all()), || rivals.near.lock(&all()).unwrap());
    assert_eq!(errno, Some(libc::EAGAIN));
}

#[test]
fn a_lock_or_an_unlock_that_times_out_leaves_no_lock_behind() {
    for is_unlock in [false, true] {
        let server = server(Transport::Tcp);
        let rivals = Rivals::new(&server, "cache=0&timeout=2");
        let result = if is_unlock {
            rivals.far.lock(&all()).unwrap();
            rivals.relay.cut_when(|| true);
            rivals.far.unlock(&all())
        } else {
            rivals.cut_at(1);
            rivals.far.try_lock(&all())
        };
        assert_eq!(result.unwrap_err().errno(), libc::ETIMEDOUT);
        assert_eq!(total(&rivals.observer, "locks"), 1);
        rivals.relay.mend();
        wait_until("the lock is free", || rivals.near.try_lock(&all()).is_ok());
    }
}

#[test]
fn a_lock_whose_unlock_a_restart_hides_is_not_reclaimed() {
    let mut server = server(Transport::Tcp);
    let rivals = Rivals::new(&server, "cache=0");
    rivals.far.lock(&all()).unwrap();
    rivals.cut_at(0);
    let take_over = || {
        rivals.near.lock(&all()).unwrap();
        server.restart();
        wait_until("it is reclaimed", || total(&rivals.observer, "locks") == 1);
    };
    assert_eq!(rivals.across_a_cut(|far| far.unlock(&all()), take_over), None);
    assert_eq!(rivals.far.try_lock(&all()).unwrap_err().errno(), libc::EAGAIN);
}

#[test]
fn a_write_that_was_begun_under_a_lost_lock_does_not_land() {
    let server = impatient_server(Transport::Tcp);
    let rivals = Rivals::new(&server, "cache=0");
    rivals.far.lock(&all()).unwrap();
    // Only the write itself may be lost, and not a renewal before it.
    let mark = b"a write that comes too late";
    rivals.relay.cut_before(mark);
    let errno =
        rivals.across_a_cut(|far| far.write_at(mark, 0), || rivals.near.lock(&all()).unwrap());
    assert_eq!(errno, Some(libc::EIO));
    assert_eq!(fs::read(server.export().join("file")).unwrap(), b"old");
}

#[test]
fn an_update_that_has_lost_a_write_is_rolled_back_at_its_unlock() {
    let server = impatient_server(Transport::Tcp);
    let (writer, observer) = (connect(&server, ""), connect(&server, "cache=0"));
    observer.write("file", "old").unwrap();
    let (file, other) = (open(&writer, "file"), open(&observer, "file"));
    file.lock(&all().recovery(Recovery::AutoRecover)).unwrap();
    write(&file, 0, &[2; 600_000]);
    // The delegation is revoked while the lock stands.
    let obstacle = Obstacle::in_the_way_of(&writer);
    write(&other, 0, b"any");
    drop(obstacle);
    assert_eq!(file.unlock(&all()).unwrap_err().errno(), libc::EIO);
    other.lock(&all()).unwrap();
    assert_eq!(read(&other, 0, 9), b"old");
}
