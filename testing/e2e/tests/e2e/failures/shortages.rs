//! Running out of disk, request slots, time and locked memory.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::time::{Duration, Instant};

use dafs_client::{Lock, Recovery};
use dafs_testkit::{
    PATIENCE, Server, Transport, in_guest, on_every_transport, pattern, wait_until,
};

use super::Puppet;
use crate::clients::{connect, open, read, server, total, write};

on_every_transport!(
    a_recall_is_answered_while_every_slot_and_buffer_is_busy,
    a_server_that_wakes_writes_into_no_buffer_that_was_handed_back,
);

#[test]
fn a_full_disk_is_reported_and_the_data_stays_until_there_is_room() {
    let server = Server::builder(Transport::Tcp).tmpfs(1 << 20).start();
    let (client, data) = (connect(&server, ""), pattern(1, 600_000));
    connect(&server, "").write("ballast", pattern(2, 800_000)).unwrap();
    let file = open(&client, "file");
    write(&file, 0, &data);
    for _ in 0..2 {
        assert_eq!(file.sync_all().unwrap_err().errno(), libc::ENOSPC);
    }
    assert_eq!(file.write_at(b"more", 600_000).unwrap_err().errno(), libc::ENOSPC);
    assert!(read(&file, 0, 700_000) == data);

    client.remove_file("ballast").unwrap();
    wait_until("the room is given back", || file.sync_all().is_ok());
    client.disconnect().unwrap();
    assert!(connect(&server, "").read("file").unwrap() == data);
}

#[test]
fn a_writer_that_outruns_a_full_disk_gets_an_error_and_can_clean_up() {
    let server = Server::builder(Transport::Shm).tmpfs(1 << 20).start();
    for options in ["cache=1M", "cache=0"] {
        let client = connect(&server, options);
        let (file, record) = (open(&client, "file"), pattern(1, 50_000));
        let error = (0..200).find_map(|_| file.write_next(&record).err()).expect(options);
        assert_eq!(error.errno(), libc::ENOSPC, "{options}: {error}");
        drop(file);
        client.remove_file("file").unwrap();
        client.write("small", "fits").unwrap();
        client.disconnect().unwrap();
    }
}

#[test]
fn a_truncation_on_a_full_disk_drops_only_what_lies_past_the_new_end() {
    let server = Server::builder(Transport::Tcp).tmpfs(1 << 20).start();
    let (client, data) = (connect(&server, ""), pattern(1, 800_000));
    connect(&server, "").write("ballast", pattern(2, 900_000)).unwrap();
    let file = open(&client, "file");
    write(&file, 0, &data);
    file.set_len(400_000).unwrap();
    file.set_len(500_000).unwrap();
    let expected = [&data[..400_000], &[0; 100_000]].concat();
    assert!(read(&file, 0, 800_000) == expected);
    assert_eq!(file.sync_all().unwrap_err().errno(), libc::ENOSPC);
    client.remove_file("ballast").unwrap();
    wait_until("the room is given back", || file.sync_all().is_ok());
    assert!(connect(&server, "").read("file").unwrap() == expected);
}

#[test]
fn others_get_an_error_while_a_full_disk_keeps_delayed_writes_from_them() {
    let server = Server::builder(Transport::Tcp).args(["--lease", "2"]).tmpfs(1 << 20).start();
    let (writer, other, data) = (connect(&server, ""), connect(&server, ""), pattern(1, 600_000));
    connect(&server, "").write("ballast", pattern(2, 800_000)).unwrap();
    let file = open(&writer, "file");
    write(&file, 0, &data);
    // For longer than a lease, after which a recall that gets no answer is revoked.
    let start = Instant::now();
    while start.elapsed() < Duration::from_secs(3) {
        let error = other.read("file").map(|bytes| bytes.len()).unwrap_err();
        assert!(error.errno() == libc::EIO && error.to_string().contains("No space"), "{error}");
    }
    let theirs = open(&other, "file");
    assert_eq!(theirs.write_at(b"newer", 0).unwrap_err().errno(), libc::ENOSPC);
    let persistent = Lock::range(0, 0).recovery(Recovery::Persist);
    assert_eq!(theirs.try_lock(&persistent).unwrap_err().errno(), libc::EIO);
    other.remove_file("ballast").unwrap();
    wait_until("the room is given back", || file.sync_all().is_ok());
    assert!(other.read("file").unwrap() == data);
}

#[test]
fn a_dead_client_does_not_keep_the_space_of_a_removed_file() {
    let server = Server::builder(Transport::Tcp).args(["--lease", "1"]).tmpfs(1 << 20).start();
    let mut dead = Puppet::connected(&server, "");
    for name in ["before", "after"] {
        dead.does(&format!("fill {name} 400000"));
        dead.does(&format!("sync {name}"));
    }
    let client = connect(&server, "cache=0");
    client.remove_file("before").unwrap();
    dead.process.kill();
    wait_until("the first file is freed", || client.write("new", pattern(1, 500_000)).is_ok());
    client.remove_file("after").unwrap();
    client.write("new", pattern(1, 1_000_000)).unwrap();
}

fn a_recall_is_answered_while_every_slot_and_buffer_is_busy(transport: Transport) {
    const WAITERS: usize = 70;
    let server = server(transport);
    server.put("borrowed", &pattern(1, 64 << 10));
    let mut obstacle = Puppet::connected(&server, "");
    (0..WAITERS).for_each(|name| drop(obstacle.does(&format!("write {name} theirs"))));
    let (busy, other) = (connect(&server, "cache=32K&block=4K"), connect(&server, ""));
    let waited_for: Vec<_> = (0..WAITERS).map(|n| busy.open(n.to_string()).unwrap()).collect();
    let (dirty, borrowed) = (open(&busy, "dirty"), busy.open("borrowed").unwrap());
    // Whatever the age of the obstacle's writes, it still holds their delegations.
    obstacle.process.stop();
    write(&dirty, 0, &pattern(2, 8192));
    let _views: Vec<_> = (0..6).map(|block| borrowed.view(block * 4096).unwrap()).collect();
    std::thread::scope(|scope| {
        for file in &waited_for {
            scope.spawn(|| assert_eq!(read(file, 0, 10), b"theirs"));
        }
        wait_until("every slot waits", || total(&other, "waiting_requests") >= 40);
        let recalled = other.read("dirty");
        let still_waiting = total(&other, "waiting_requests");
        obstacle.process.resume();
        assert!(recalled.unwrap() == pattern(2, 8192) && still_waiting >= 40);
    });
}

fn a_server_that_wakes_writes_into_no_buffer_that_was_handed_back(transport: Transport) {
    const LEN: usize = 64 << 10;
    let mut server = server(transport);
    let timeout = if in_guest() { 5 } else { 1 };
    ["cold", "warm"].into_iter().zip(1..).for_each(|(it, n)| server.put(it, &pattern(n, 2 * LEN)));
    let client = connect(&server, &format!("cache=64K&readahead=0&timeout={timeout}"));
    let (cold, group) = (client.open("cold").unwrap(), client.completion_group().unwrap());
    group.read(&cold, 0, vec![client.register(LEN).unwrap()], 0);
    let warmed_up = group.wait(Some(PATIENCE)).unwrap();

    server.process().stop();
    group.read(&cold, LEN as u64, warmed_up.buffers, 0);
    assert_eq!(cold.read_at(&mut [0; LEN], LEN as u64).unwrap_err().errno(), libc::ETIMEDOUT);
    // Only shared memory stays within a stopped server's reach, and so cannot come back yet.
    let stays = transport == Transport::Shm;
    let mut early = group.wait(Some(if stays { Duration::from_millis(200) } else { PATIENCE }));
    assert_eq!(early.is_none(), stays);
    early.iter_mut().for_each(|done| done.buffers[0].fill(7));
    server.process().resume();

    wait_until("it has reconnected", || client.metadata("warm").is_ok());
    assert!(client.read("warm").unwrap() == pattern(2, 2 * LEN));
    match early {
        Some(done) => assert!(done.result.is_err() && done.buffers[0].iter().all(|&it| it == 7)),
        None => assert!(group.wait(Some(PATIENCE)).is_some()),
    }
}

#[test]
#[ignore = "needs verbs: scripts/test runs it in the guest"]
fn the_default_cache_works_over_rdma_under_8_mib_of_locked_memory() {
    const LEN: usize = 20 << 20;
    let server = server(Transport::Rdma);
    server.put("theirs", &pattern(0, LEN));
    let key = server.home().join("public-key");
    fs::copy(server.key(), &key).unwrap();
    for (path, mode) in [(server.home(), 0o755), (&key, 0o644)] {
        fs::set_permissions(path, Permissions::from_mode(mode)).unwrap();
    }
    let connect = format!("connect {}?key={}", server.address(), key.display());
    let mut user = Puppet::start(&server);
    user.does(&format!("become-nobody {}", 8 << 20));

    let (errno, sentence) = user.tries(&format!("{connect}&cache=64M")).unwrap_err();
    assert_eq!(errno, libc::ENOMEM, "{sentence}");
    assert!(["8 MiB", "ulimit -l", "cache="].iter().all(|it| sentence.contains(it)), "{sentence}");

    user.does(&connect);
    assert_eq!(user.does(&format!("compare theirs {LEN}")), "true");
    let fetched = user.counter("blocks_fetched");
    assert_eq!(user.does(&format!("compare theirs {LEN}")), "true");
    assert_eq!(user.counter("blocks_fetched"), fetched);
    user.does(&format!("fill ours {LEN}"));
    user.does("sync ours");
    assert!(fs::read(server.export().join("ours")).unwrap() == pattern(0, LEN));
}
