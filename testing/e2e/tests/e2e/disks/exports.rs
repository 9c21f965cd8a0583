//! What is synced in an export of several file systems, and an export that is not what it was.

use std::fs;

use dafs_testkit::{Disk, FileSystem, Server, Transport, pattern, wait_until};

use super::trees::shell;
use crate::clients::{connect, open, total, write};

/// A tmpfs with ext4 on `a` and XFS on `b c`.
fn disks_in_memory() -> [Disk; 3] {
    let root = Disk::new(FileSystem::Tmpfs);
    let a = Disk::at(FileSystem::Ext4, root.path().join("a"));
    let b = Disk::at(FileSystem::Xfs, root.path().join("b c"));
    [root, a, b]
}

#[track_caller]
fn assert_durable(disk: &Disk, bytes: &[u8]) {
    let left = fs::read(disk.after_power_cut().path().join("file"));
    assert!(left.is_ok_and(|left| left == bytes), "{:?} has lost the file", disk.path());
}

#[test]
#[ignore = "needs root"]
fn fsync_reaches_a_disk_that_is_mounted_inside_a_tmpfs() {
    let [root, a, b] = &disks_in_memory();
    let server = Server::builder(Transport::Shm).export(root.path()).start();
    let (client, bytes) = (connect(&server, ""), pattern(1, 100_000));
    for (path, disk) in [("a/file", a), ("b c/file", b)] {
        let file = open(&client, path);
        write(&file, 0, &bytes);
        file.sync_all().unwrap();
        assert_durable(disk, &bytes);
    }
}

#[test]
#[ignore = "needs root"]
fn a_stop_syncs_every_file_system() {
    let [root, a, b] = &disks_in_memory();
    let mut server = Server::builder(Transport::Shm).export(root.path()).start();
    let (client, bytes) = (connect(&server, "cache=0"), pattern(1, 100_000));
    let files = ["a/file", "b c/file"].map(|path| open(&client, path));
    files.iter().for_each(|file| write(file, 0, &bytes));
    server.process().terminate().success();
    assert_durable(a, &bytes);
    assert_durable(b, &bytes);
    server.restart();
}

#[test]
#[ignore = "needs root"]
fn a_server_does_not_start_on_an_empty_mount_point_and_no_write_is_lost() {
    let disk = Disk::new(FileSystem::Ext4);
    let mut server = Server::builder(Transport::Shm).export(disk.path()).start();
    let client = connect(&server, "");
    let file = open(&client, "file");
    write(&file, 0, b"delayed");
    server.process().kill();
    disk.unmount();
    let error = server.fail_to_restart();
    assert!(error.contains("a file system was mounted there last time"), "{error}");
    disk.mount();
    server.restart();
    file.sync_all().unwrap();
    assert_eq!(fs::read(disk.path().join("file")).unwrap(), b"delayed");
}

#[test]
#[ignore = "needs root"]
fn a_replaced_export_is_reported_and_served_only_on_request() {
    let disk = Disk::new(FileSystem::Ext4);
    let mut server = Server::builder(Transport::Shm).export(disk.path().join("data")).start();
    let client = connect(&server, "");
    assert_eq!(total(&client, "export_displaced"), 0);
    shell(disk.path(), "mv data old; mkdir data");
    wait_until("the status tells", || total(&client, "export_displaced") == 1);
    wait_until("the log tells", || server.log().contains("was moved, removed"));

    let error = server.fail_to_restart();
    assert!(error.contains("clients may still have delayed writes"), "{error}");
    let record = error.split("remove \"").nth(1).and_then(|rest| rest.split('"').next());
    fs::remove_file(record.unwrap()).unwrap();
    server.restart();
}

#[test]
#[ignore = "needs root"]
fn an_export_that_is_replaced_while_it_has_no_clients_is_served_with_a_warning() {
    let disk = Disk::new(FileSystem::Ext4);
    let mut server = Server::builder(Transport::Shm).export(disk.path().join("data")).start();
    server.process().terminate().success();
    shell(disk.path(), "rmdir data; mkdir data");
    server.restart();
    assert!(server.log().contains("is another directory than last time"));
}

#[test]
#[ignore = "needs root"]
fn a_copy_shares_blocks_where_the_export_can_and_crosses_its_mounts() {
    const LEN: usize = 16 << 20;
    for kind in [FileSystem::Xfs, FileSystem::Btrfs] {
        let disk = Disk::new(kind);
        let _inner = Disk::at(FileSystem::Tmpfs, disk.path().join("inner"));
        let server = Server::builder(Transport::Shm).export(disk.path()).start();
        let data = pattern(1, LEN);
        server.put("from", &data);
        let client = connect(&server, "");
        let copy_to = |name| {
            let (from, to) = (client.open("from").unwrap(), client.create(name).unwrap());
            assert_eq!(from.copy_range(0, &to, 0, u64::MAX), Ok(LEN as u64));
            assert!(client.read(name).unwrap() == data);
        };
        let free = || {
            shell(disk.path(), "sync -f .");
            client.usage("/").map(|usage| usage.f_bfree * usage.f_frsize).unwrap()
        };
        let before = free();
        copy_to("to");
        assert!(before.saturating_sub(free()) < LEN as u64 / 4, "{kind:?}");
        copy_to("inner/to");
    }
}

#[test]
#[ignore = "needs root"]
fn an_unnamed_file_keeps_its_identity_when_it_is_linked() {
    let plain =
        [FileSystem::Ext4, FileSystem::Xfs, FileSystem::Btrfs].map(|kind| vec![Disk::new(kind)]);
    for disks in plain.into_iter().chain([super::trees::overlay(FileSystem::Tmpfs, &[], "true")]) {
        let server = Server::builder(Transport::Shm).export(disks[0].path()).start();
        let (client, other) = (connect(&server, ""), connect(&server, ""));
        let file =
            client.open_with("/", &dafs_client::OpenOptions::new().write(true).unnamed(true));
        let file = match file {
            Err(error) if disks.len() > 1 && error.errno() == libc::EOPNOTSUPP => {
                return eprintln!("skipped overlayfs, which has O_TMPFILE only since Linux 6.10");
            }
            file => file.unwrap(),
        };
        file.write_at(b"before ", 0).unwrap();
        file.hard_link("file").unwrap();
        file.write_at(b"after", 7).unwrap();
        assert_eq!(other.read("file").unwrap(), b"before after");
        assert_eq!(other.metadata("file").unwrap().inode(), file.metadata().unwrap().inode());
    }
}
