//! Direct reads and writes through `io_submit`.

use std::fs;
use std::process::Command;

use dafs_testkit::{Process, Server, Transport, pattern};

use crate::Mounted;

/// `program FILE MODE`, built from `asynchronous.c`.
fn program(server: &Server, mount: &Mounted, mode: &str) -> Process {
    let (binary, mut compiler) = (server.home().join("asynchronous"), Command::new("cc"));
    compiler.args(["-Wall", "-Werror", "-o"]).arg(&binary);
    compiler.arg(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/mount/asynchronous.c"));
    Process::run(compiler).success();
    let mut command = Command::new(binary);
    command.arg(mount.path("file")).arg(mode);
    Process::spawn(command)
}

#[test]
fn direct_reads_are_submitted_without_waiting_for_the_server() {
    let mut server = Server::builder(Transport::Tcp).args(["--lease", "600"]).start();
    server.put("file", &pattern(1, 1 << 20));
    let mount = Mounted::new(&server, "timeout=600");
    let mut reader = program(&server, &mount, "read");
    reader.wait_for("opened");
    server.process().stop();
    reader.say("go");
    reader.wait_for("submitted");
    server.process().resume();
    reader.finish().success();
}

#[test]
fn the_pieces_of_a_long_append_keep_their_order() {
    let server = Server::start(Transport::Shm);
    let mount = Mounted::new(&server, "");
    program(&server, &mount, "append").finish().success();
    let stored = fs::read(server.export().join("file")).unwrap();
    let pieces = Vec::from_iter(stored.chunks(1 << 20).map(|piece| piece[0]));
    assert_eq!(pieces, Vec::from_iter((0..4).flat_map(|_| 0..16)));
}
