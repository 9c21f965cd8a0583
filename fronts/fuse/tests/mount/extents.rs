//! Holes, copies on the server, and files with no name.

use std::fs;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::process::Command;
use std::sync::atomic::Ordering::SeqCst;

use dafs_testkit::{Process, Server, Transport, pattern};
use rustix::fs::SeekFrom;

use crate::mapping::Mapping;
use crate::{Mounted, two_mounts};

#[test]
fn holes_copies_and_unnamed_files_are_as_on_a_disk() {
    let server = Server::start(Transport::Shm);
    let (mount, local) = (Mounted::new(&server, ""), server.home().join("local"));
    fs::create_dir(&local).unwrap();
    let program =
        concat!(env!("CARGO_MANIFEST_DIR"), "/../preload/tests/preload/programs/extents.py");
    let run = |dir: &Path| {
        let mut command = Command::new("python3");
        command.arg(program).env("D", dir);
        Process::run(command).success()
    };
    assert_eq!(run(&mount.dir), run(&local));
}

#[test]
fn cp_moves_no_data_and_leaves_no_stale_page() {
    let (mount, other, server) = two_mounts(Transport::Tcp, "");
    let data = pattern(1, 3 << 20);
    server.put("from", &data);
    server.put("to", &pattern(2, 3 << 20));
    let readers = [mount.open("to"), fs::File::open(other.path("to")).unwrap()];
    let middle = |file: &fs::File| {
        let mut bytes = [0; 100];
        file.read_exact_at(&mut bytes, 1 << 20).unwrap();
        bytes
    };
    assert_eq!(middle(&readers[0]), middle(&readers[1]));
    let moved =
        || ["blocks_fetched", "blocks_written", "uncached_writes"].map(|it| mount.counter(it));
    let before = moved();
    let from = fs::File::open(mount.path("from")).unwrap();
    assert_eq!(rustix::fs::copy_file_range(&from, None, &readers[0], None, 2 << 20), Ok(2 << 20));
    Process::run(mount.shell("cp from new")).success();
    assert_eq!(moved(), before);
    readers.iter().for_each(|file| assert_eq!(middle(file), data[1 << 20..][..100]));
    assert!(fs::read(other.path("new")).unwrap() == data);
}

#[test]
fn a_store_into_a_mapping_fills_a_hole() {
    let server = Server::start(Transport::Shm);
    let mount = Mounted::new(&server, "");
    let file = mount.open("file");
    let mapping = Mapping::writable(&file);
    mapping.word(0).store(7, SeqCst);
    assert_eq!(rustix::fs::seek(&file, SeekFrom::Data(0)), Ok(0));
}
