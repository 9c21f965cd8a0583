//! The subcommands that need no server.

use std::fs;
use std::process::Command;

use dafs_testkit::{Process, Server, Transport, dafs};

use crate::shell::sh;

fn output(args: &[&str]) -> String {
    let mut command = Command::new(dafs());
    command.args(args);
    Process::run(command).success()
}

#[test]
fn every_key_is_new_and_well_formed() {
    assert_ne!(output(&["keygen"]), output(&["keygen"]));
    let server = Server::start(Transport::Tcp);
    let refusal = sh(&server, "umask 077; dafs keygen >new; dafs ls \"$V?key=new\"").failure();
    assert!(refusal.contains("key") && !refusal.contains("malformed"), "{refusal}");
}

#[test]
fn completions_know_the_options() {
    for shell in ["bash", "zsh", "fish"] {
        assert!(output(&["completions", shell]).contains("recursive"), "{shell}");
    }
}

#[test]
fn each_subcommand_has_a_man_page() {
    let directory = tempfile::tempdir().unwrap();
    output(&["man", directory.path().to_str().unwrap()]);
    let page = |name| fs::read_to_string(directory.path().join(name)).unwrap();
    assert!(page("dafs.1").contains("serve") && page("dafs-cp.1").contains("recursive"));
}
