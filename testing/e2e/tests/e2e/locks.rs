//! Locks and share reservations among clients, and what a failure does to them.

use std::sync::Mutex;
use std::{fs, thread};

use dafs_client::{Client, File, Lock, OpenOptions, Recovery, Result};
use dafs_testkit::{
    Process, Server, Transport, on_every_transport, pattern, twin, twin_order, wait_until,
};

use crate::clients::{connect, open, read, server, total, write};

on_every_transport!(waiters_are_served_in_the_order_that_they_came);

fn errno<T>(result: Result<T>) -> i32 {
    result.err().map_or(0, |error| error.errno())
}

/// The same file, opened by each of `N` clients.
fn opened<const N: usize>(server: &Server) -> [File; N] {
    std::array::from_fn(|_| open(&connect(server, "cache=256K"), "file"))
}

fn await_waiters(observer: &Client, count: u64) {
    wait_until("the requests wait", || total(observer, "waiting_locks") == count);
}

#[test]
fn a_range_conflicts_only_where_it_overlaps_and_a_test_names_the_holder() {
    let server = server(Transport::Tcp);
    let [first, second] = opened(&server);
    first.try_lock(&Lock::range(10, 20)).unwrap();
    first.unlock(&Lock::range(15, 5)).unwrap();
    for (start, len, wanted) in [(0, 10, 0), (14, 1, libc::EAGAIN), (15, 5, 0), (30, 0, 0)] {
        assert_eq!(errno(second.try_lock(&Lock::range(start, len).shared())), wanted, "{start}");
    }
    let found = second.test_lock(&Lock::range(16, 100)).unwrap().unwrap();
    assert_eq!((found.start(), found.len(), found.is_shared()), (20, 10, false));
    assert_eq!(found.pid(), std::process::id());
    assert_eq!(first.test_lock(&Lock::range(0, 10).shared()), Ok(None));
    assert_eq!(errno(first.try_lock(&Lock::range(1 << 62, 1))), libc::EAGAIN);
    drop(second);
    first.try_lock(&Lock::range(0, 0)).unwrap();
}

fn waiters_are_served_in_the_order_that_they_came(transport: Transport) {
    let server = server(transport);
    let ([holder, waiters @ ..], observer) = (opened::<5>(&server), connect(&server, "cache=0"));
    let (lock, served) = (Lock::range(0, 8), &Mutex::new(Vec::new()));
    holder.lock(&lock.shared()).unwrap();
    thread::scope(|scope| {
        // The readers could share the lock with its holder, but may not overtake a writer.
        for (turn, file) in (0..).zip(&waiters) {
            scope.spawn(move || {
                file.lock(&if turn % 2 == 0 { lock } else { lock.shared() }).unwrap();
                served.lock().unwrap().push(turn);
                file.unlock(&lock).unwrap();
            });
            await_waiters(&observer, turn + 1);
        }
        holder.unlock(&lock).unwrap();
    });
    assert_eq!(*served.lock().unwrap(), [0, 1, 2, 3]);
}

#[test]
fn increments_under_each_kind_of_lock_are_never_lost() {
    let server = server(Transport::Shm);
    let (files, range) = (opened::<3>(&server), Lock::range(0, 1));
    let strong = [Recovery::Persist, Recovery::AutoRecover].map(|it| (range.recovery(it), 5));
    for (lock, turns) in [(range, 60), (Lock::whole_file(), 60)].into_iter().chain(strong) {
        write(&files[0], 0, &[0]);
        let count = |file: &File| {
            for _ in 0..turns {
                file.lock(&lock).unwrap();
                write(file, 0, &[read(file, 0, 1)[0] + 1]);
                file.unlock(&lock).unwrap();
            }
        };
        thread::scope(|scope| files.iter().for_each(|file| drop(scope.spawn(|| count(file)))));
        assert_eq!(read(&files[0], 0, 1), [3 * turns], "{lock:?}");
    }
}

#[test]
fn a_deadlock_is_refused_and_a_wait_that_is_given_up_leaves_nothing() {
    let server = server(Transport::Shm);
    let ([first, second], observer) = (opened(&server), connect(&server, ""));
    let (a, b) = (Lock::range(0, 1), Lock::range(1, 1));
    first.lock(&a).unwrap();
    second.lock(&b).unwrap();
    assert_eq!(errno(first.lock_while(&b, || false)), libc::EINTR);
    assert_eq!(total(&observer, "waiting_locks"), 0);
    thread::scope(|scope| {
        scope.spawn(|| first.lock(&b).unwrap());
        await_waiters(&observer, 1);
        assert_eq!(errno(second.lock(&a)), libc::EDEADLK);
        second.unlock(&b).unwrap();
    });
}

#[test]
fn a_whole_file_lock_belongs_to_its_open_file_and_ignores_ranges() {
    let server = server(Transport::Shm);
    let (client, whole) = (connect(&server, ""), Lock::whole_file());
    let (first, second, [other]) = (open(&client, "file"), open(&client, "file"), opened(&server));
    first.try_lock(&whole.shared()).unwrap();
    other.try_lock(&whole.shared()).unwrap();
    second.try_lock(&Lock::range(0, 0)).unwrap();
    other.unlock(&whole).unwrap();
    assert_eq!(errno(second.try_lock(&whole)), libc::EAGAIN);
    drop(first);
    second.try_lock(&whole).unwrap();
    assert_eq!(errno(other.try_lock(&whole.shared())), libc::EAGAIN);
    client.disconnect().unwrap();
    other.try_lock(&whole).unwrap();
}

#[test]
fn a_share_reservation_meets_the_opens_that_the_server_never_saw() {
    let server = server(Transport::Tcp);
    let (first, second) = (connect(&server, ""), connect(&server, ""));
    let reading = OpenOptions::new().read(true);
    first.write("file", b"kept").unwrap();
    let local = open(&first, "file");
    for client in [&first, &second] {
        assert_eq!(errno(client.open_with("file", &reading.deny_write(true))), libc::EBUSY);
    }
    drop(local);
    let reserved = second.open_with("file", &reading.deny_write(true)).unwrap();
    for client in [&first, &second] {
        assert_eq!(errno(client.create("file")), libc::EBUSY);
        assert_eq!(client.read("file").unwrap(), b"kept");
    }
    drop(reserved);
    let reserved = second.open_with("file", &reading.deny_read(true)).unwrap();
    assert_eq!(errno(first.open("file")), libc::EBUSY);
    drop(reserved);
    first.create("file").unwrap();
}

#[test]
fn a_reservation_is_over_when_its_close_returns() {
    let server = server(Transport::Shm);
    let clients = [connect(&server, ""), connect(&server, "")];
    let alone = OpenOptions::new().write(true).create(true).deny_read(true).deny_write(true);
    for client in clients.iter().cycle().take(500) {
        client.open_with("file", &alone).unwrap();
    }
}

const SIZE: usize = 100_000;
/// What the holder locks: from here on, and it also makes the file longer.
const START: u64 = 30_000;

/// In a twin: locks, changes the file before and in the range, and waits to be killed.
fn is_the_holder(recovery: Recovery) -> bool {
    let Some(url) = twin_order() else { return false };
    let client = Client::connect(&url).unwrap();
    let file = open(&client, "file");
    // Still delayed when the lock is taken, so part of what it must come back to.
    write(&file, 0, &pattern(1, SIZE));
    file.lock(&Lock::range(START, 0).recovery(recovery)).unwrap();
    write(&file, 0, &pattern(2, 2 * SIZE));
    file.sync_all().unwrap();
    println!("halfway");
    std::io::stdin().lines().for_each(drop);
    true
}

fn start_holder() -> (Server, Process) {
    let server = Server::builder(Transport::Tcp).args(["--lease", "2"]).start();
    let mut holder = twin(&server.url("cache=4M"));
    holder.wait_for("halfway");
    (server, holder)
}

fn assert_rolled_back(server: &Server, file: &File) {
    file.lock(&Lock::range(0, 0)).unwrap();
    let wanted = [&pattern(2, START as usize), &pattern(1, SIZE)[START as usize..]].concat();
    assert!(read(file, 0, 3 * SIZE) == wanted);
    assert!(fs::read(server.export().join("file")).unwrap() == wanted);
}

#[test]
fn the_lock_of_a_killed_holder_is_freed() {
    if is_the_holder(Recovery::Release) {
        return;
    }
    let (server, mut holder) = start_holder();
    holder.kill();
    let [file] = opened(&server);
    file.lock(&Lock::range(0, 0)).unwrap();
    assert!(read(&file, 0, 3 * SIZE) == pattern(2, 2 * SIZE));
}

#[test]
fn autorecover_rolls_back_what_a_killed_holder_wrote_also_in_other_caches() {
    if is_the_holder(Recovery::AutoRecover) {
        return;
    }
    let (server, mut holder) = start_holder();
    let file = open(&connect(&server, ""), "file");
    assert!(read(&file, 0, 3 * SIZE) == pattern(2, 2 * SIZE));
    holder.kill();
    assert_rolled_back(&server, &file);
}

#[test]
fn autorecover_rolls_back_when_holder_and_server_die_together() {
    if is_the_holder(Recovery::AutoRecover) {
        return;
    }
    let (mut server, mut holder) = start_holder();
    let file = open(&connect(&server, ""), "file");
    assert!(read(&file, 0, 3 * SIZE) == pattern(2, 2 * SIZE));
    server.process().kill();
    holder.kill();
    server.restart();
    assert_rolled_back(&server, &file);
}

#[test]
fn a_holder_keeps_its_locks_and_its_writes_across_a_restart() {
    let mut server = server(Transport::Tcp);
    let [holder, other] = opened(&server);
    let kinds = [Recovery::Release, Recovery::Persist, Recovery::AutoRecover];
    let locks = [0, 1, 2].map(|at| Lock::range(at, 1).recovery(kinds[at as usize]));
    locks.iter().for_each(|lock| holder.lock(lock).unwrap());
    write(&holder, 0, b"new");
    server.restart();
    for lock in &locks {
        assert_eq!(errno(other.try_lock(lock)), libc::EAGAIN, "{lock:?}");
    }
    holder.unlock(&Lock::range(0, 0)).unwrap();
    server.restart();
    other.try_lock(&Lock::range(0, 0)).unwrap();
    assert_eq!(read(&other, 0, 9), b"new");
}

#[test]
fn a_persist_lock_of_a_killed_holder_is_refused_until_it_is_repaired() {
    if is_the_holder(Recovery::Persist) {
        return;
    }
    let (mut server, mut holder) = start_holder();
    let ([repairer, other], range) = (opened(&server), Lock::range(START, 0));
    holder.kill();
    let refusal = other.lock(&range.shared()).unwrap_err();
    assert_eq!(refusal.errno(), libc::ENOTRECOVERABLE);
    assert!(refusal.to_string().contains(&format!("process {}", holder.pid())), "{refusal}");
    server.restart();
    assert_eq!(errno(other.try_lock(&range)), libc::ENOTRECOVERABLE);
    other.try_lock(&Lock::range(0, START)).unwrap();

    repairer.lock(&range.recovery(Recovery::Repair)).unwrap();
    write(&repairer, START, b"mended");
    repairer.unlock(&range).unwrap();
    server.restart();
    other.try_lock(&range).unwrap();
    assert_eq!(read(&other, START, 6), b"mended");
}

#[test]
fn a_lock_that_cannot_be_says_why() {
    let server = server(Transport::Shm);
    let client = connect(&server, "");
    let (file, range) = (open(&client, "file"), Lock::range(0, 1));
    assert_eq!(errno(file.lock(&range.shared().recovery(Recovery::Persist))), libc::EINVAL);
    assert_eq!(errno(file.lock(&Lock::range(1 << 63, 1))), libc::EOVERFLOW);
    assert_eq!(errno(client.open("file").unwrap().lock(&range)), libc::EBADF);
    file.set_len(2 << 30).unwrap();
    let refusal = file.lock(&Lock::range(0, 0).recovery(Recovery::AutoRecover)).unwrap_err();
    assert!(refusal.errno() == libc::EFBIG && refusal.to_string().contains("lock less"));
    assert_eq!(total(&client, "locks"), 0);
}
