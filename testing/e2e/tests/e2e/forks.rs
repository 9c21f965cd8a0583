//! Forking with delayed writes.

use std::os::unix::process::CommandExt;
use std::process::Command;

use dafs_testkit::{Server, Transport};

use crate::clients::{connect, open, write};

fn fork() {
    let mut command = Command::new("true");
    // SAFETY: the closure does nothing. With one, the program is started by `fork`.
    assert!(unsafe { command.pre_exec(|| Ok(())) }.status().unwrap().success());
}

#[test]
fn a_fork_sends_delayed_writes_but_does_not_wait_for_a_server_that_is_away() {
    let mut server = Server::start(Transport::Tcp);
    let client = connect(&server, "timeout=3600");
    let file = open(&client, "f");
    write(&file, 0, b"first");
    fork();
    assert_eq!(std::fs::read(server.export().join("f")).unwrap(), b"first");

    write(&file, 0, b"later");
    server.process().kill();
    fork();
    server.restart();
    file.sync_all().unwrap();
    assert_eq!(std::fs::read(server.export().join("f")).unwrap(), b"later");
}
