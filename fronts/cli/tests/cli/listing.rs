//! ls, stat, cat, mkdir and rm.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use dafs_testkit::{Server, Transport, on_every_transport};

use crate::shell::sh;

on_every_transport!(odd_names_arrive_exactly);

fn odd_names_arrive_exactly(transport: Transport) {
    let server = Server::start(transport);
    let script = r#"
        echo text >local
        for name in $'\xff\xfe' $'new\nline' ' %41 #' "$(printf 'x%.0s' {1..255})"; do
            dafs cp local "$V/$name"
            cmp local "export/$name"
            dafs cat "$V/$name" | cmp - local
            dafs ls -0 "$V" | cmp - <(printf '%s\0' "$name")
            dafs rm "$V/$name"
        done
        dafs cp local "$V/what??"
        ls -A export"#;
    assert_eq!(sh(&server, script).success(), "what?\n");
}

#[test]
fn a_terminal_gets_names_escaped() {
    let server = Server::start(Transport::Shm);
    server.put(OsStr::from_bytes(b"\x1b[2J\xff"), b"");
    assert_eq!(
        sh(&server, "script -qec 'dafs ls $V' /dev/null").success().trim(),
        r"\u{1b}[2J\xff"
    );
}

#[test]
fn ls_and_stat_show_the_attributes() {
    let server = Server::start(Transport::Tcp);
    let setup = "cd export; printf 12345 >file; chmod 4750 file; touch -d @86400 file
        ln -s file link; mkdir .hidden";
    sh(&server, setup).success();
    assert_eq!(sh(&server, "dafs ls $V").success(), ".hidden\nfile\nlink\n");
    let long = sh(&server, "dafs ls -l $V/").success();
    assert!(
        long.contains("\n-rwsr-x---   1 ") && long.contains(" 5 1970-01-02T00:00:00Z file\n"),
        "{long}"
    );
    assert!(long.ends_with(" link -> file\n"), "{long}");
    assert!(sh(&server, "dafs stat $V/link").success().contains("type: symbolic link\n"));
    assert!(sh(&server, "dafs stat -L $V/link").success().contains("size: 5\n"));
}

#[test]
fn rm_takes_a_tree_but_follows_no_link_and_spares_the_volume() {
    let server = Server::start(Transport::Shm);
    server.put("kept/file", b"kept");
    sh(&server, "dafs mkdir -p $V/a/b/c $V/a; ln -s ../../kept export/a/b/link").success();
    for refused in ["$V/a", "-r $V", "-r $V/", "-r $V/a/..", "-r $V/a/b/link/", "$V/kept/file?"] {
        sh(&server, &format!("dafs rm {refused}")).failure();
    }
    assert_eq!(
        sh(&server, "dafs rm -rf $V/a $V/none; dafs ls $V; dafs cat $V/kept/file").success(),
        "kept\nkept"
    );
}

#[test]
fn a_failure_names_its_cause_and_the_other_operands_still_run() {
    let server = Server::start(Transport::Tcp);
    server.put("file", b"text");
    let finished = sh(&server, "dafs cat $V/first $V/file $V/last");
    assert_eq!(finished.stdout, b"text");
    assert_eq!(finished.failure().matches("No such file").count(), 2);
    for (script, cause) in [
        ("dafs cat $V", "directory"),
        ("dafs cat $V/file >/dev/full", "No space"),
        ("dafs mkdir $V/file", "exists"),
        ("dafs ls /etc", "local path"),
        ("dafs ls ${V}x", "datax"),
        ("dafs ls \"$V?cahce=1M\"", "\"cache\""),
        ("dafs cp a b", "dafs://"),
    ] {
        let message = sh(&server, script).failure();
        assert!(message.contains(cause) && message.lines().count() == 1, "{script}: {message}");
    }
}

#[test]
fn cat_stops_quietly_when_its_reader_does() {
    let server = Server::start(Transport::Shm);
    server.put("file", &vec![b'x'; 3 << 20]);
    let finished = sh(&server, "dafs cat $V/file | head -c 1");
    assert_eq!(finished.stderr, "");
    assert_eq!(finished.success(), "x");
}
