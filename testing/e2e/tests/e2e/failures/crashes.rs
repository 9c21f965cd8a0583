//! SIGKILL of either side.

use std::fs;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::time::Instant;

use dafs_client::{Lock, OpenOptions};
use dafs_testkit::{Server, Transport, on_every_transport, pattern, wait_until};

use super::{Puppet, impatient_server};
use crate::clients::{connect, growth, open, read, server, total, write};

on_every_transport!(
    a_client_that_is_killed_in_mid_write_leaves_what_it_synced_and_frees_its_lock,
    a_server_that_is_killed_in_mid_write_fails_no_call_and_loses_no_byte,
    opens_locks_and_delegations_outlive_a_restart,
);

const RECORD: usize = 100_000;

fn records(count: u64) -> Vec<u8> {
    (0..count).map(|n| pattern(n, RECORD)).collect::<Vec<_>>().concat()
}

fn a_client_that_is_killed_in_mid_write_leaves_what_it_synced_and_frees_its_lock(on: Transport) {
    let server = impatient_server(on);
    let mut writer = Puppet::connected(&server, "");
    writer.does("lock file");
    writer.does(&format!("stream file {RECORD}"));
    writer.answer().unwrap();
    writer.process.kill();
    let synced: u64 = writer.process.stdout().rsplit("= ").next().unwrap().trim().parse().unwrap();

    let heir = connect(&server, "");
    open(&heir, "file").lock(&Lock::whole_file()).unwrap();
    let (left, meant) = (heir.read("file").unwrap(), records(synced + 4));
    let safe = synced as usize * RECORD;
    assert!(left[..safe] == meant[..safe]);
    let is_sound = |(left, meant): (&u8, &u8)| left == meant || *left == 0;
    assert!(left.len() <= meant.len() && left[safe..].iter().zip(&meant[safe..]).all(is_sound));
}

fn a_server_that_is_killed_in_mid_write_fails_no_call_and_loses_no_byte(transport: Transport) {
    let mut server = server(transport);
    let names = ["cache=1M", "cache=0"];
    let clients = names.map(|options| connect(&server, options));
    let (counts, done) = (names.map(|_| AtomicU64::new(0)), AtomicBool::new(false));
    std::thread::scope(|scope| {
        let writers = [0, 1].map(|at| {
            let (file, count, done) = (open(&clients[at], names[at]), &counts[at], &done);
            scope.spawn(move || {
                for n in (0..).take_while(|_| !done.load(SeqCst)) {
                    // The file stays small, however long the restarts take.
                    write(&file, n % 32 * RECORD as u64, &pattern(n, RECORD));
                    count.store(n + 1, SeqCst);
                }
                file.sync_all().unwrap();
            })
        });
        for restarts_left in (0..4).rev() {
            for (count, writer) in counts.iter().zip(&writers) {
                let goal = count.load(SeqCst) + 8;
                wait_until("more records", || count.load(SeqCst) >= goal || writer.is_finished());
            }
            // The last restart comes while the writers finish, so that nothing covers its traces.
            if restarts_left == 0 {
                server.process().kill();
                done.store(true, SeqCst);
            }
            server.restart();
        }
    });
    for (name, count) in names.into_iter().zip(counts.map(AtomicU64::into_inner)) {
        let stored = fs::read(server.export().join(name)).unwrap();
        for n in count - 32..count {
            let at = n as usize % 32 * RECORD;
            assert!(stored[at..at + RECORD] == pattern(n, RECORD), "{name}: record {n}");
        }
    }
}

/// The lease is ten minutes, so the grace period must end because both clients are back.
fn opens_locks_and_delegations_outlive_a_restart(transport: Transport) {
    let mut server = server(transport);
    server.put("dir/cached", &pattern(1, 50_000));
    server.put("reserved", b"");
    let (holder, other) = (connect(&server, ""), connect(&server, ""));
    let (cached, dirty) = (holder.open("dir/cached").unwrap(), open(&holder, "dir/dirty"));
    let reserving = OpenOptions::new().read(true).deny_write(true);
    let _reserved = holder.open_with("reserved", &reserving).unwrap();
    read(&cached, 0, 50_000);
    dirty.lock(&Lock::range(0, 10)).unwrap();
    write(&dirty, 0, b"before");
    other.rename("dir", "moved").unwrap();

    server.restart();
    connect(&server, "").write("newcomer", "").unwrap();
    wait_until("the holder is back", || holder.counter("reconnects") > Some(0));
    assert_eq!(total(&holder, "grace"), 0);
    let requests = growth(&holder, "requests", || {
        assert!(read(&cached, 0, 50_000) == pattern(1, 50_000));
        write(&dirty, 6, b" after");
    });
    assert_eq!(requests, 0);

    assert_eq!(other.read("moved/dirty").unwrap(), b"before after");
    let refusal = open(&other, "moved/dirty").try_lock(&Lock::range(9, 1)).unwrap_err();
    assert_eq!(refusal.errno(), libc::EAGAIN);
    assert_eq!(other.write("reserved", "x").unwrap_err().errno(), libc::EBUSY);
    other.write("moved/cached", "theirs").unwrap();
    assert_eq!(read(&cached, 0, 100), b"theirs");
}

#[test]
fn a_client_that_misses_the_grace_period_cannot_overwrite_what_came_after() {
    let mut server = impatient_server(Transport::Tcp);
    let mut late = Puppet::connected(&server, "");
    late.does("write contested delayed");
    late.does("write untouched delayed");
    late.process.stop();
    server.restart();
    let other = connect(&server, "close=flush");
    other.write("contested", "new").unwrap();
    assert_eq!(late.wakes_to("sync contested").unwrap_err().0, libc::EIO);
    late.does("sync untouched");
    assert_eq!(late.does("read contested"), "new");
    assert_eq!(other.read("untouched").unwrap(), b"delayed");
}

#[test]
fn a_file_that_a_power_cut_has_shortened_has_one_size_for_all() {
    const BLOCK: u64 = 16 << 10;
    let mut server = server(Transport::Tcp);
    server.put("file", &[1; 4 * BLOCK as usize]);
    let clients = [connect(&server, ""), connect(&server, "")];
    let [writer, appender] = clients.each_ref().map(|client| open(client, "file"));
    write(&appender, 4 * BLOCK, b"tail");
    appender.sync_all().unwrap();
    write(&writer, BLOCK, b"delayed");
    server.process().kill();
    let stored = fs::File::options().write(true).open(server.export().join("file")).unwrap();
    stored.set_len(100).unwrap();
    server.restart();

    writer.sync_all().unwrap();
    assert_eq!(read(&writer, BLOCK, 100), b"delayed");
    let log = clients[1].open_with("file", &OpenOptions::new().append(true)).unwrap();
    log.write_next(b", appended").unwrap();
    assert_eq!(read(&writer, BLOCK, 100), b"delayed, appended");
}

#[test]
fn what_a_power_cut_has_taken_does_not_live_on_beside_a_delayed_write() {
    let mut server = server(Transport::Tcp);
    server.put("file", b"unsynced, ...");
    let file = open(&connect(&server, ""), "file");
    write(&file, 10, b"new");
    server.process().kill();
    fs::write(server.export().join("file"), "old text, ...").unwrap();
    server.restart();
    file.sync_all().unwrap();
    assert_eq!(read(&file, 0, 100), b"old text, new");
}

#[test]
fn calls_wait_for_their_timeout_and_delayed_writes_wait_for_the_server() {
    let mut server = Server::start(Transport::Tcp);
    let client = connect(&server, "timeout=1");
    let file = open(&client, "file");
    write(&file, 0, b"delayed");
    server.process().kill();
    let start = Instant::now();
    let error = file.sync_all().unwrap_err();
    assert!(error.errno() == libc::ETIMEDOUT && start.elapsed().as_millis() > 900, "{error}");
    server.restart();
    wait_until("the sync succeeds", || file.sync_all().is_ok());
    assert_eq!(fs::read(server.export().join("file")).unwrap(), b"delayed");
}

#[test]
fn a_read_that_fails_halfway_gives_the_error_and_not_a_short_count() {
    let mut server = Server::start(Transport::Tcp);
    server.put("file", &pattern(1, 1 << 20));
    let file = open(&connect(&server, "cache=256K&readahead=0&timeout=1"), "file");
    read(&file, 0, 64 << 10);
    server.process().stop();
    let error = file.read_at(&mut vec![0; 1 << 20], 0).unwrap_err();
    assert_eq!(error.errno(), libc::ETIMEDOUT, "{error}");
}

#[test]
#[ignore = "needs verbs: scripts/test runs it in the guest"]
fn losing_the_rdma_device_moves_a_bare_host_to_tcp_with_its_delayed_writes() {
    assert!(std::env::var_os("DAFS_GUEST").is_some(), "it makes a device, so it needs the guest");
    let shell = |script: &str| {
        let mut command = std::process::Command::new("sh");
        command.args(["-ec", script]);
        dafs_testkit::Process::spawn(command)
    };
    let add = "ip link add roce2 up type dummy; ip address add 203.0.113.1/24 dev roce2
               rdma link add rxe2 type rxe netdev roce2";
    shell(add).finish().success();
    let server = Server::builder(Transport::Tcp).listen("dafs://203.0.113.1:0").start();
    let mut writer = Puppet::start(&server);
    writer.does(&format!("connect {}?cache=1M", server.address().replace("tcp:", "dafs:")));
    assert_eq!(writer.does("transport"), "rdma");
    writer.does("lock file");
    writer.does("fill file 100000");

    // The kernel holds the command until every user has let go of the device.
    let mut removal = shell("rdma link delete rxe2");
    wait_until("it has reconnected", || writer.does("transport") == "tcp");
    writer.does("sync file");
    assert!(fs::read(server.export().join("file")).unwrap() == pattern(0, 100_000));
    assert_eq!(total(&connect(&server, ""), "locks"), 1);
    drop((writer, server));
    removal.finish().success();
}

#[test]
fn a_closed_file_that_another_client_has_removed_is_no_loss() {
    let mut server = super::impatient_server(Transport::Tcp);
    let writer = connect(&server, "");
    write(&open(&writer, "scratch"), 0, b"scratch");
    connect(&server, "").remove_file("scratch").unwrap();
    server.restart();
    writer.disconnect().unwrap();
}
