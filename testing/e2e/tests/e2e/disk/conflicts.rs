//! What a replay does when both sides have changed something.

use std::fs::{self, Permissions};
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::process::Command;

use dafs_client::{Client, Follow};
use dafs_testkit::{Process, Server, Transport, dafs};

use super::edits::{tree_in, tree_of};
use super::{offline, online, option};
use crate::clients::{connect, open, server, write};

/// Runs both sides' changes of `f` and `d/g`, and gives the `files`. The server's side keeps its
/// session, and its delayed writes.
fn outcome(server: &Server, ours: fn(&Client), theirs: fn(&Client)) -> String {
    for entry in fs::read_dir(server.export()).unwrap().map(|entry| entry.unwrap().path()) {
        fs::remove_file(&entry).or_else(|_| fs::remove_dir_all(&entry)).unwrap();
    }
    online(server, "", |client| {
        client.create_dir("d", 0o755).unwrap();
        ["f", "d/g"].iter().for_each(|path| client.write(path, "base").unwrap());
        tree_of(client);
    });
    offline(server, ours);
    let other = connect(server, "");
    theirs(&other);
    online(server, "", |_| {});
    other.disconnect().unwrap();
    files(server)
}

/// Each file of the export as `PATH=CONTENTS`, with `~` for the end of a conflict name.
fn files(server: &Server) -> String {
    let files = tree_in(server.export()).into_iter().filter(|(_, (_, bytes))| !bytes.is_empty());
    let show = |(path, (_, bytes)): (PathBuf, (u32, Vec<u8>))| {
        let mut path = path.to_str().unwrap().to_owned();
        if let Some(at) = path.find(".conflict-") {
            path.replace_range(at..at + 18, "~");
        }
        format!("{path}={}", String::from_utf8(bytes).unwrap())
    };
    files.map(show).collect::<Vec<_>>().join(" ")
}

fn save(client: &Client, path: &str, text: &str) {
    client.write("saving", text).unwrap();
    client.rename("saving", path).unwrap();
}

fn remove_d(client: &Client) {
    client.remove_file("d/g").unwrap();
    client.remove_dir("d").unwrap();
}

#[test]
fn both_versions_are_kept() {
    let server = server(Transport::Shm);
    let both = "d/g=base f=them f~=ours";
    let them: fn(&Client) = |it| write(&open(it, "f"), 0, b"them");
    let ours: fn(&Client) = |it| it.write("f", "ours").unwrap();
    assert_eq!(outcome(&server, ours, them), both);
    assert_eq!(outcome(&server, ours, |it| save(it, "f", "them")), both);
    assert_eq!(outcome(&server, |it| save(it, "f", "ours"), them), both);
    let twice = |it: &Client| ["once", "ours"].iter().for_each(|text| save(it, "f", text));
    assert_eq!(outcome(&server, twice, them), both);
    assert_eq!(
        outcome(&server, |it| it.write("n", "ours").unwrap(), |it| it.write("n", "them").unwrap()),
        "d/g=base f=base n=them n~=ours"
    );
    let directory = |it: &Client| {
        it.create_dir("n", 0o755).unwrap();
        it.write("n/o", "ours").unwrap();
    };
    assert_eq!(
        outcome(&server, directory, |it| it.write("n", "them").unwrap()),
        "d/g=base f=base n=them n~/o=ours"
    );
}

#[test]
fn an_edit_wins_over_a_delete() {
    let server = server(Transport::Shm);
    let edit: fn(&Client) = |it| it.write("d/g", "edit").unwrap();
    let remove: fn(&Client) = |it| it.remove_file("d/g").unwrap();
    for (ours, theirs) in [(edit, remove), (remove, edit), (edit, remove_d), (remove_d, edit)] {
        assert_eq!(outcome(&server, ours, theirs), "d/g=edit f=base");
    }
}

#[test]
fn changes_that_do_not_clash_are_merged() {
    let server = server(Transport::Shm);
    let edit: fn(&Client) = |it| it.write("f", "edit").unwrap();
    assert_eq!(outcome(&server, edit, edit), "d/g=base f=edit");
    assert_eq!(outcome(&server, edit, |it| it.write("f", "base").unwrap()), "d/g=base f=edit");
    assert_eq!(outcome(&server, |it| it.rename("f", "d/h").unwrap(), edit), "d/g=base d/h=edit");
    assert_eq!(outcome(&server, remove_d, remove_d), "f=base");
    let tag = |it: &Client| it.set_xattr("f", Follow::No, "user.tag", b"kept", 0).unwrap();
    assert_eq!(outcome(&server, edit, tag), "d/g=base f=edit");
    assert_eq!(connect(&server, "").xattr("f", Follow::No, "user.tag").unwrap(), b"kept");
    let link = |it: &Client| it.hard_link("f", "l").unwrap();
    assert_eq!(outcome(&server, edit, link), "d/g=base f=edit l=edit");
}

#[test]
fn a_file_that_another_client_has_open_for_writing_is_not_replaced() {
    let server = server(Transport::Shm);
    online(&server, "", |client| client.write("f", "base").unwrap());
    offline(&server, |client| client.write("f", "ours").unwrap());
    let theirs = open(&connect(&server, ""), "f");
    online(&server, "", |_| {});
    write(&theirs, 0, b"them");
    theirs.sync_all().unwrap();
    assert_eq!(files(&server), "f=them f~=ours");
}

#[test]
fn an_edit_that_the_server_refuses_is_kept_where_it_can_be() {
    let home = tempfile::tempdir().unwrap();
    let mut keygen = Command::new(dafs());
    keygen.arg("keygen");
    let key = Process::run(keygen).success();
    let chmod =
        |path: &Path, mode| fs::set_permissions(path, Permissions::from_mode(mode)).unwrap();
    let keys = format!("[guest]\nkey = '{}'\nuid = 61000\ngid = 61000\n", key.trim());
    for (name, text) in [("key", key), ("keys", keys)] {
        fs::write(home.path().join(name), text).unwrap();
        chmod(&home.path().join(name), 0o600);
    }
    let keys = home.path().join("keys");
    let server = Server::builder(Transport::Tcp).args(["--keys".as_ref(), keys.as_path()]).start();
    let guest = format!("key={}", home.path().join("key").display());
    ["d/f", "shared"].iter().for_each(|path| server.put(path, b"base"));
    let set_modes = |modes: [u32; 4]| {
        let paths = ["", "d", "d/f", "shared"].map(|path| server.export().join(path));
        paths.iter().zip(modes).for_each(|(path, mode)| chmod(path, mode));
    };
    set_modes([0o777, 0o777, 0o666, 0o666]);
    online(&server, &guest, |client| drop(tree_of(client)));
    offline(&server, |client| {
        ["d/f", "shared"].iter().for_each(|path| client.write(path, "ours").unwrap());
    });

    set_modes([0o755, 0o755, 0o644, 0o644]);
    let url = server.url(&format!("{guest}&{}", option(&server)));
    let refusal = Client::connect(&url).unwrap_err().to_string();
    assert!(refusal.contains("/d/f") && refusal.contains("they are kept"), "{refusal}");
    set_modes([0o777, 0o755, 0o644, 0o666]);
    let owner = || server.export().join("shared").metadata().unwrap().uid();
    let before = owner();
    online(&server, &guest, |_| {});
    assert_eq!((files(&server), owner()), ("d/f=base f~=ours shared=ours".into(), before));
}
