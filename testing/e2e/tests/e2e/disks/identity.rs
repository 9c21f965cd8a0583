//! One file has one identity, two files never share one, and both outlive a restart.

use std::collections::BTreeSet;
use std::fs;

use dafs_client::Client;
use dafs_testkit::{Disk, FileSystem, Server, Transport};

use super::trees::{self, shell};
use crate::clients::{connect, open, read, write};

fn serve(tree: &[Disk]) -> Server {
    Server::builder(Transport::Shm).export(tree[0].path()).start()
}

fn inodes<const N: usize>(client: &Client, paths: [&str; N]) -> [u64; N] {
    paths.map(|path| client.metadata(path).unwrap().inode())
}

/// `shuffle` changes the device numbers while the server is down, as a reboot may.
fn check_twins(tree: &[Disk], shuffle: impl FnOnce()) {
    let mut server = serve(tree);
    let client = connect(&server, "");
    let paths = ["/", "a", "b", "a/f", "b/f"];
    let before = inodes(&client, paths);
    assert_eq!(BTreeSet::from(before).len(), paths.len(), "{before:?}");
    assert_eq!(inodes(&client, ["a/g", "b/g"]), before[3..]);
    let listed: Vec<_> = client.read_dir("b").unwrap().map(|it| it.unwrap().inode()).collect();
    assert_eq!(listed, [before[4]; 2]);

    assert_eq!(client.rename("a/f", "b/new").unwrap_err().errno(), libc::EXDEV);
    assert_eq!(client.hard_link("a/f", "b/new").unwrap_err().errno(), libc::EXDEV);

    let files = ["a/f", "b/f"].map(|path| open(&client, path));
    write(&files[0], 0, b"A");
    write(&files[1], 0, b"B");
    server.process().kill();
    shuffle();
    server.restart();
    files.iter().for_each(|file| file.sync_all().unwrap());
    assert_eq!(shell(server.export(), "cat a/f b/f"), "A\nB\n");

    drop(files);
    client.disconnect().unwrap();
    server.restart();
    let client = connect(&server, "");
    // The order of use plays no part.
    client.metadata("b/g").unwrap();
    assert_eq!(inodes(&client, paths), before);
}

#[test]
#[ignore = "needs root"]
fn file_systems_inside_an_export_have_inode_numbers_of_their_own() {
    check_twins(&trees::twins(FileSystem::Tmpfs), || {});
    for kind in [FileSystem::Ext4, FileSystem::Xfs] {
        let tree = trees::twins(kind);
        check_twins(&tree, || {
            tree[1..].iter().for_each(Disk::unmount);
            tree[1..].iter().rev().for_each(Disk::mount);
        });
    }
}

#[test]
#[ignore = "needs root"]
fn so_have_btrfs_subvolumes() {
    let tree = trees::subvolumes();
    check_twins(&tree, || {
        tree[0].unmount();
        tree[0].mount();
        // A subvolume gets its device number when it is first used.
        shell(tree[0].path(), "stat b/f a/f");
    });
}

#[test]
#[ignore = "needs root"]
fn a_file_system_that_is_mounted_twice_is_one() {
    let tree = trees::twins(FileSystem::Tmpfs);
    // Unmounting the root takes this mount along.
    shell(tree[0].path(), "mkdir 'c d'; mount --bind a 'c d'");
    let mut server = serve(&tree);
    let client = connect(&server, "");
    let before = inodes(&client, ["a/f", "c d/f"]);
    assert_eq!(before[0], before[1]);
    client.disconnect().unwrap();
    server.restart();
    assert_eq!(inodes(&connect(&server, ""), ["c d/f", "a/f"]), before);
}

fn overlays(script: &str) -> impl Iterator<Item = Vec<Disk>> {
    let kinds = [
        (FileSystem::Ext4, "index=off"),
        (FileSystem::Tmpfs, "xino=off"),
        (FileSystem::Tmpfs, "xino=on"),
    ];
    kinds.into_iter().map(move |(upper, option)| trees::overlay(upper, &[option], script))
}

/// The writer's second write is a delayed one, to the copy that its first has caused.
fn check_copy_up(server: &Server, writer: &Client) -> dafs_client::File {
    let file = open(writer, "d/f");
    write(&file, 0, b"1");
    file.sync_all().unwrap();
    write(&file, 0, b"2");
    assert_eq!(connect(server, "").read("d/f").unwrap(), b"2\n");
    file
}

#[test]
#[ignore = "needs root"]
fn a_copy_up_changes_no_identity() {
    for tree in overlays("mkdir -p export/d; echo x >export/d/f") {
        // The export's root is copied up too.
        let export = tree[0].path().join("export");
        let mut server = Server::builder(Transport::Shm).export(&export).start();
        let writer = connect(&server, "");
        let paths = ["/", "d", "d/f"];
        let before = inodes(&writer, paths);
        let file = check_copy_up(&server, &writer);

        write(&file, 0, b"3");
        server.process().kill();
        tree[0].unmount();
        tree[0].mount();
        server.restart();
        file.sync_all().unwrap();
        assert_eq!(fs::read(export.join("d/f")).unwrap(), b"3\n");
        writer.write("new", "").unwrap();
        assert_eq!(inodes(&connect(&server, ""), paths), before);
    }
}

#[test]
#[ignore = "needs root"]
fn nor_does_it_while_the_server_runs_on_a_kernel_without_file_ids() {
    let tree = trees::overlay(FileSystem::Ext4, &[], "mkdir d; echo x >d/f");
    let strace = "strace -D -f -qq --seccomp-bpf -o /dev/null -e trace=name_to_handle_at";
    let old_kernel = format!("{strace} -e inject=name_to_handle_at:error=EOPNOTSUPP");
    let server = Server::builder(Transport::Shm).export(tree[0].path()).under(&old_kernel).start();
    check_copy_up(&server, &connect(&server, ""));
}

#[test]
#[ignore = "needs root"]
fn a_write_to_a_lower_hard_link_goes_where_it_would_locally() {
    let script = "echo x >f; ln f g; ln f h";
    let indexed = trees::overlay(FileSystem::Ext4, &["index=on"], script);
    let parting = overlays(script).map(|tree| (tree, "x\n2\nx\n"));
    for (tree, expected) in parting.chain([(indexed, "2\n2\n2\n")]) {
        let mut server = serve(&tree);
        let (writer, reader) = (connect(&server, ""), connect(&server, ""));
        let files = ["f", "g", "h"].map(|name| reader.open(name).unwrap());
        let seen = || files.each_ref().map(|file| read(file, 0, 9)).concat();
        assert_eq!(seen(), b"x\nx\nx\n");
        let file = open(&writer, "g");
        write(&file, 0, b"1");
        assert_eq!(connect(&server, "").read("g").unwrap(), b"1\n");
        write(&file, 0, b"2");
        server.restart();
        assert_eq!(seen(), expected.as_bytes());
        assert_eq!(shell(server.export(), "cat f g h"), expected);
    }
}

#[test]
#[ignore = "needs root"]
fn links_that_are_made_after_a_copy_up_are_one_file() {
    let tree = trees::overlay(FileSystem::Ext4, &["index=off"], "echo x >f");
    shell(tree[0].path(), "ln f g");
    let server = serve(&tree);
    let (writer, reader) = (connect(&server, ""), connect(&server, ""));
    let file = open(&writer, "f");
    write(&file, 0, b"1");
    assert_eq!(reader.read("g").unwrap(), b"1\n");
    assert_eq!(inodes(&reader, ["f"]), inodes(&reader, ["g"]));
}

#[test]
#[ignore = "needs root"]
fn a_lower_file_that_is_removed_while_open_can_still_be_written() {
    let tree = trees::overlay(FileSystem::Ext4, &[], "echo x >f");
    let server = serve(&tree);
    let client = connect(&server, "");
    // After this, the client opens the file by itself.
    client.read("f").unwrap();
    let file = open(&client, "f");
    client.remove_file("f").unwrap();
    write(&file, 0, b"1");
    file.sync_all().unwrap();
    assert_eq!(read(&file, 0, 9), b"1\n");
}
