//! `dafs run` itself.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use dafs_testkit::{Process, Transport, built, dafs, on_every_transport};

use crate::{bash, prefix, server, under_shim};

fn one_line(text: String) -> String {
    assert_eq!(text.lines().count(), 1, "{text}");
    text
}

#[test]
fn the_exit_status_is_the_programs() {
    let server = server(Transport::Tcp);
    assert_eq!(bash(&server, "exit 7").status.code(), Some(7));
    let missing = Process::run(under_shim(&server, "", &["no-such-program"]));
    assert_eq!(missing.status.code(), Some(127));
    assert!(one_line(missing.stderr).contains("no-such-program"));
}

#[test]
fn a_missing_shim_is_one_line_with_the_remedy() {
    let server = server(Transport::Tcp);
    let alone = server.home().join("dafs");
    let mut copy = server.command("cp");
    copy.arg(dafs()).arg(&alone);
    Process::run(copy).success();
    let mut command = server.command(alone);
    command.args(["run", server.address(), "--at", "/volume", "--", "true"]);
    assert!(one_line(Process::run(command).failure()).contains("scripts/install"));
}

#[test]
fn a_shim_in_a_directory_with_a_space_is_still_loaded() {
    let server = server(Transport::Tcp);
    fs::write(server.export().join("file"), "text").unwrap();
    let dir = server.home().join("my tools");
    fs::create_dir(&dir).unwrap();
    let mut copy = server.command("cp");
    copy.arg(dafs()).arg(built("libdafs_preload.so")).arg(&dir);
    Process::run(copy).success();
    let mut command = server.command(dir.join("dafs"));
    command.env("XDG_CACHE_HOME", server.home().join("cache"));
    command.args(["run", server.address(), "--at", "/volume", "--", "cat", "/volume/file"]);
    assert_eq!(Process::run(command).success(), "text");
}

#[test]
fn bad_arguments_are_one_line_and_start_nothing() {
    let server = server(Transport::Tcp);
    fs::write(server.export().join("file"), "").unwrap();
    let url = |rest| format!("{}{rest}", server.address());
    for (url, at, says) in [
        (url("?cahce=1M"), "/volume", "cache"),
        (url("/missing"), "/volume", "missing"),
        (url("/data/file"), "/volume", "not a directory"),
        (url(""), "/", "--at /dafs"),
        (url(""), "/a/../b", ".."),
    ] {
        let finished = server.dafs(["run", &url, "--at", at, "--", "echo", "started"]);
        assert_eq!(finished.stdout, b"");
        assert!(one_line(finished.failure()).contains(says), "{url} at {at}");
    }
    let nested = format!("'{}' run \"$DAFS_SERVER\" --at /other -- true", dafs().display());
    assert!(one_line(bash(&server, &nested).failure()).contains("already under"));
}

fn a_directory_of_the_volume_can_stand_at_the_prefix(transport: Transport) {
    let server = server(transport);
    fs::create_dir_all(server.export().join("a/b")).unwrap();
    let url = format!("{}/data/a", server.address());
    let script = "cd /volume/b; /bin/pwd; echo text >file; cd -P ../..; /bin/pwd; ls /volume";
    let finished = server.dafs(["run", &url, "--at", "/volume/", "--", "bash", "-c", script]);
    assert_eq!(finished.success(), "/volume/b\n/\nb\n");
    assert_eq!(fs::read(server.export().join("a/b/file")).unwrap(), b"text\n");
}

on_every_transport!(a_directory_of_the_volume_can_stand_at_the_prefix);

#[test]
fn the_key_is_found_after_a_change_of_directory_or_environment() {
    let server = server(Transport::Tcp);
    fs::write(server.export().join("file"), "text").unwrap();
    for options in ["", "?key=config/dafs/key"] {
        let url = format!("{}{options}", server.address());
        let program = ["env", "-i", "-C", "/", "cat", "/volume/file"];
        let arguments = ["run", &url, "--at", "/volume", "--"].into_iter().chain(program);
        assert_eq!(server.dafs(arguments).success(), "text");
    }
}

#[test]
fn the_program_may_lie_on_the_volume() {
    let server = server(Transport::Tcp);
    let script = server.export().join("script");
    fs::write(&script, "#!/bin/sh\necho \"$1\"\n").unwrap();
    fs::set_permissions(script, fs::Permissions::from_mode(0o755)).unwrap();
    let program = [prefix(&server).join("script"), "a b".into()];
    assert_eq!(Process::run(under_shim(&server, "", &program)).success(), "a b\n");
}

#[test]
fn the_prefix_hides_a_local_directory_even_from_within() {
    let server = server(Transport::Tcp);
    fs::write(server.export().join("remote"), "").unwrap();
    fs::create_dir_all(prefix(&server)).unwrap();
    fs::write(prefix(&server).join("local"), "").unwrap();
    let mut command = under_shim(&server, "", &["sh", "-c", r#"ls; ls "$D""#]);
    command.current_dir(prefix(&server));
    assert_eq!(Process::run(command).success(), "remote\nremote\n");
}
