//! Working without the server.

use std::fs;

use dafs_client::{Client, Lock};
use dafs_testkit::{Transport, pattern};

use super::edits::{Edit, assert_same, populate, tree_in, tree_of};
use super::{cache, offline, online, option, stored};
use crate::clients::{open, read, server, write};

#[test]
fn offline_edits_agree_with_a_local_directory_and_so_does_their_replay() {
    let server = server(Transport::Shm);
    let reference = server.home().join("reference");
    [&reference, server.export()].into_iter().for_each(populate);
    online(&server, "", |client| drop(tree_of(client)));
    for round in 0..12 {
        for seeds in [0..40, 40..80] {
            offline(&server, |client| {
                for edit in seeds.map(|seed| Edit::random(round * 100 + seed, true)) {
                    let errnos = [edit.make(client), edit.make_in(&reference)];
                    let [got, expected] = errnos.map(|it| it.map_err(|error| error.errno()));
                    assert_eq!(got, expected, "{edit:?} in round {round}");
                }
                assert_same(&tree_of(client), &tree_in(&reference), &format!("offline {round}"));
            });
        }
        online(&server, "", |_| {});
        assert_same(&tree_in(server.export()), &tree_in(&reference), &format!("replay {round}"));
        assert!(stored(&server, ".edit").is_empty() && stored(&server, "log").is_empty());
    }
}

#[test]
fn what_is_not_cached_says_so() {
    let mut server = server(Transport::Tcp);
    ["unread", "partly", "unlisted/f"].iter().for_each(|it| server.put(it, &pattern(1, 100_000)));
    online(&server, "readahead=0", |client| drop(read(&client.open("partly").unwrap(), 0, 10)));
    server.process().kill();
    offline(&server, |client| {
        assert_eq!((client.counter("offline"), client.transport()), (Some(1), "none"));
        assert_eq!(client.metadata("unread").unwrap().len(), 100_000);
        let partly = open(client, "partly");
        assert_eq!(read(&partly, 0, 100), pattern(1, 100));
        let failures = [
            client.read("unread").map(drop),
            client.read("unlisted/f").map(drop),
            client.read_dir("unlisted").and_then(|mut names| names.next().unwrap().map(drop)),
            partly.read_at(&mut [0], 50_000).map(drop),
            partly.write_at(b"an edit needs the whole file", 0).map(drop),
        ];
        for error in failures.map(Result::unwrap_err) {
            assert_eq!(error.errno(), libc::ENETDOWN, "{error}");
            assert!(error.to_string().contains("not cached"), "{error}");
        }
        assert_eq!(partly.try_lock(&Lock::whole_file()).unwrap_err().errno(), libc::ENOLCK);
        client.write("unread", "replacing a file needs none of it").unwrap();
    });
    server.restart();
    online(&server, "", |_| {});
    assert_eq!(tree_in(server.export()).len(), 4);
    assert!(fs::read(server.export().join("unread")).unwrap().starts_with(b"replacing"));
    assert!(fs::read(server.export().join("partly")).unwrap() == pattern(1, 100_000));
}

#[test]
fn a_removed_file_stays_readable_while_it_is_open() {
    let server = server(Transport::Shm);
    server.put("f", b"cached");
    online(&server, "", |client| drop(tree_of(client)));
    offline(&server, |client| {
        let early = client.open("f").unwrap();
        write(&open(client, "f"), 0, b"edited");
        client.remove_file("f").unwrap();
        assert_eq!(read(&early, 0, 10), b"edited");
    });
}

#[test]
fn a_listing_survives_the_removal_of_its_names() {
    let server = server(Transport::Shm);
    (0..600).for_each(|name| server.put(format!("d/{name}"), b""));
    online(&server, "", |client| drop(tree_of(client)));
    offline(&server, |client| {
        for entry in client.read_dir("d").unwrap() {
            client.remove_file(std::path::Path::new("d").join(entry.unwrap().name())).unwrap();
        }
        client.remove_dir("d").unwrap();
    });
}

#[test]
fn edits_never_go_to_another_volume() {
    let (server, other) = (server(Transport::Shm), server(Transport::Shm));
    let refusal = |url: String| Client::connect(&url).unwrap_err().to_string();
    assert!(refusal(server.url("offline=on")).contains("disk-cache="));
    let options = format!("offline=on&{}", option(&server));
    assert!(refusal(server.url(&options)).contains("nothing is cached"));
    online(&server, "volume=data", |_| {});
    assert!(refusal(server.url(&format!("{options}&volume=other"))).contains("\"data\""));
    offline(&server, |client| client.write("f", "mine").unwrap());
    assert!(refusal(other.url(&option(&server))).contains("another volume"));
    online(&server, "", |_| {});
    assert_eq!((tree_in(server.export()).len(), tree_in(other.export()).len()), (1, 0));
}

#[test]
fn edits_outlive_the_loss_of_the_index_and_of_the_log() {
    let server = server(Transport::Shm);
    server.put("d/f", b"old");
    online(&server, "", |client| drop(tree_of(client)));
    offline(&server, |client| client.write("d/f", "new").unwrap());
    fs::remove_file(cache(&server).join("dafs-index")).unwrap();
    online(&server, "", |client| assert_eq!(client.read("d/f").unwrap(), b"new"));

    offline(&server, |client| client.write("d/f", "newer").unwrap());
    fs::write(cache(&server).join("dafs-log"), [0x55; 500]).unwrap();
    let listed = server.dafs(["ls", &server.url(&option(&server))]);
    assert!(listed.stderr.contains("damaged"), "{}", listed.stderr);
    let names = listed.success();
    let name = names.lines().find(|name| name.starts_with("dafs-recovered-")).unwrap();
    assert_eq!(fs::read(server.export().join(name)).unwrap(), b"newer");
}
