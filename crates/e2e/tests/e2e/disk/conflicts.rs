//! What a replay does when both sides have changed something.

use std::fs;

use dafs_client::{Client, Follow};
use dafs_testkit::{Server, Transport};

use super::edits::{tree_in, tree_of};
use super::{offline, online};
use crate::clients::{connect, open, server, write};

/// Runs both sides' changes of `f` and `d/g`, and gives each file as `PATH=CONTENTS`, with `~` for
/// the end of a conflict name. The server's side keeps its session, and its delayed writes.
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
    let files = tree_in(server.export()).into_iter().filter(|(_, (_, bytes))| !bytes.is_empty());
    let show = |(path, (_, bytes)): (std::path::PathBuf, (u32, Vec<u8>))| {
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
