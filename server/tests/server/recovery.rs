//! Lost connections, expired leases and restarts.

use std::fs;

use dafs_proto::*;
use dafs_testkit::{Server, Transport};

use crate::client::*;

fn patient() -> Server {
    Server::builder(Transport::Shm).args(["--lease", "3600"]).start()
}

fn reclaim(client: &mut Client, name: &str, entry: &Entry) -> Option<Reclaimed> {
    let old = Reclaim {
        node: entry.node,
        parent: client.root,
        name: name.into(),
        version: entry.state.version,
        ctime: entry.state.attr.ctime,
        access: Rights(6),
        deny: Rights::NONE,
        held: entry.state.granted.clone(),
    };
    match client.call(Op::Reclaim { nodes: vec![old], last: true }) {
        Ok(Outcome::Reclaimed(mut nodes)) => nodes.remove(0),
        other => panic!("{other:?}"),
    }
}

#[test]
fn a_request_that_is_sent_again_runs_once() {
    let server = patient();
    let mut client = Client::new(&server);
    let (root, node) = (client.root, client.open("log", WRITE).node);
    let ops = [
        append(node, "once"),
        open(root, "new", OpenFlags { exclusive: true, ..WRITE }),
        rename(root, "new", root, "newer"),
        remove(root, "newer", None),
    ];
    for op in ops {
        let request = client.post(5, vec![op]);
        let first = client.reply(5);
        assert_eq!(client.reconnect(&server), Continuity::Resumed);
        client.say(&ClientMessage::Request(request));
        assert_eq!(client.reply(5), Reply { replayed: true, failure: None, ..first });
    }
    assert_eq!(client.read(node).unwrap(), b"once");
}

#[test]
fn a_new_connection_drops_waiting_requests_and_hears_open_recalls_again() {
    let server = patient();
    let (mut holder, mut other) = (Client::new(&server), Client::new(&server));
    let node = holder.open("log", WRITE).node;
    other.open("log", WRITE);
    let request = other.post(1, vec![append(node, "once")]);
    let recall = holder.recall();
    other.reconnect(&server);
    holder.reconnect(&server);
    assert_eq!(holder.give_back(Rights::NONE), recall);
    assert!(holder.hears_nothing() && other.read(node).unwrap().is_empty());
    other.say(&ClientMessage::Request(request));
    assert!(!other.reply(1).replayed);
    assert_eq!(other.read(node).unwrap(), b"once");
}

#[test]
fn the_grace_period_keeps_others_out_and_ends_when_all_are_back() {
    let mut server = patient();
    Client::new(&server).call(Op::Goodbye).unwrap();
    let mut client = Client::new(&server);
    let entry = client.open("file", WRITE);
    client.call(write_back(entry.node, "old")).unwrap();
    server.restart();
    fs::create_dir(server.export().join("dir")).unwrap();
    fs::rename(server.export().join("file"), server.export().join("dir/moved")).unwrap();

    let mut stranger = Client::new(&server);
    stranger.post(1, vec![lookup(stranger.root, "dir")]);
    assert!(stranger.hears_nothing());
    assert_eq!(client.reconnect(&server), Continuity::Grace);
    assert_eq!(client.reconnect(&server), Continuity::Grace, "it may not have heard");
    let again = reclaim(&mut client, "file", &entry).unwrap();
    assert_eq!(again.entry.state.granted, entry.state.granted);
    assert_eq!(stranger.reply(1).failure, None);
    client.call(write_back(entry.node, "new")).unwrap();
    assert_eq!(fs::read(server.export().join("dir/moved")).unwrap(), b"new");
}

#[test]
fn an_expired_client_keeps_its_delayed_writes_only_if_the_file_is_unchanged() {
    let server = Server::builder(Transport::Shm).args(["--lease", "2"]).start();
    let mut sleeper = Client::new(&server);
    let (quiet, busy) = (sleeper.open("quiet", WRITE), sleeper.open("busy", WRITE));
    let stamp = sleeper.stamp();
    let mut other = Client::new(&server);
    other.open("busy", WRITE);
    other.state(write(busy.node, 0, "newer"));

    assert_eq!(sleeper.reconnect(&server), Continuity::Expired);
    assert_eq!(sleeper.errno(write_back(quiet.node, "x")), Failure::NOT_HELD);
    assert_eq!(sleeper.errno(Op::HoldVolume { stamp }), libc::ESTALE);
    let again = reclaim(&mut sleeper, "busy", &busy).unwrap();
    assert!(!again.unchanged && again.entry.state.granted.is_empty());
    assert!(reclaim(&mut sleeper, "quiet", &quiet).unwrap().unchanged);
    assert_eq!(sleeper.errno(write_back(quiet.node, "x")), 0);
}

#[test]
fn a_client_that_expired_before_a_restart_is_not_taken_at_its_word() {
    let mut server = Server::builder(Transport::Shm).args(["--lease", "2"]).start();
    let mut sleeper = Client::new(&server);
    let entry = sleeper.open("file", WRITE);
    let mut other = Client::new(&server);
    other.open("file", WRITE);
    other.state(write(entry.node, 0, "newer"));
    sleeper.reconnect(&server);
    server.restart();
    assert_eq!(sleeper.reconnect(&server), Continuity::New);
    let again = reclaim(&mut sleeper, "file", &entry).unwrap();
    assert!(!again.unchanged && again.entry.state.granted.is_empty());
}

#[test]
fn any_change_by_another_recalls_the_volume() {
    let server = patient();
    let (mut holder, mut other) = (Client::new(&server), Client::new(&server));
    let stamp = holder.stamp();
    holder.entry(mkdir(holder.root, "own"));
    holder.forget(holder.root);
    holder.call(Op::HoldVolume { stamp }).unwrap();
    other.post(1, vec![mkdir(other.root, "theirs")]);
    assert_eq!(holder.give_back(Rights::NONE).object, Object::Volume);
    assert_eq!(other.reply(1).failure, None);
    assert_ne!(holder.stamp(), stamp);
}

#[test]
fn a_read_in_the_grace_period_waits_unless_all_of_it_is_reclaimed() {
    let mut server = patient();
    server.put("file", &[1; 2 * BLOCK as usize]);
    let (mut client, _absent) = (Client::new(&server), Client::new(&server));
    let mut entry = client.open("file", READ);
    server.restart();
    client.reconnect(&server);
    entry.state.granted = vec![Held { range: Range::new(0, BLOCK), mode: Mode::Shared }];
    reclaim(&mut client, "file", &entry).unwrap();
    let read = |len| Op::Read { node: entry.node, offset: 0, into: Destination::Inline(len) };
    client.post(1, vec![read(BLOCK as u32 + 1)]);
    assert_eq!(client.errno(read(BLOCK as u32)), 0);
    assert!(client.hears_nothing());
}

#[test]
fn a_second_reclaim_keeps_what_the_first_got_though_it_is_being_recalled() {
    let mut server = patient();
    let mut holder = Client::new(&server);
    let entry = holder.open("file", WRITE);
    server.restart();
    holder.reconnect(&server);
    let entry = reclaim(&mut holder, "file", &entry).unwrap().entry;
    let mut other = Client::new(&server);
    other.open("file", READ);
    other.post(1, vec![read(entry.node)]);
    holder.recall();
    let again = reclaim(&mut holder, "file", &entry).unwrap();
    assert_eq!(again.entry.state.granted, [Held { range: Range::ALL, mode: Mode::Exclusive }]);
}

#[test]
fn a_write_back_from_before_a_revocation_does_not_pass_under_a_new_grant() {
    let server = Server::builder(Transport::Shm).args(["--lease", "2"]).start();
    let (mut slow, mut other) = (Client::new(&server), Client::new(&server));
    let node = slow.open("file", WRITE).node;
    other.open("file", WRITE);
    other.post(1, vec![write(node, 0, "newer")]);
    let recall = slow.recall().id;
    let path = server.export().join("file");
    dafs_testkit::wait_until("the delegation is revoked", || {
        // Both leases are renewed meanwhile.
        let _ = (slow.stamp(), other.stamp());
        fs::read(&path).unwrap() == b"newer"
    });
    other.call(Op::Goodbye).unwrap();
    let acquire = Op::Acquire { node, range: Range::ALL, mode: Mode::Exclusive, insist: true };
    assert!(!slow.state(acquire).granted.is_empty());
    assert_eq!(slow.errno(write_back(node, "older")), Failure::NOT_HELD);
    slow.notify(Notice::Returned { recall, opens: None });
    assert_eq!(slow.errno(write_back(node, "later")), 0);
}

#[test]
fn a_removal_from_before_a_restart_spares_a_file_that_was_opened_since() {
    let mut server = patient();
    server.put("file", b"kept");
    let mut client = Client::new(&server);
    let serial = (0..10).map(|_| client.lookup(client.root, "file").serial).max().unwrap();
    server.restart();
    client.reconnect(&server);
    client.call(Op::Reclaim { nodes: Vec::new(), last: true }).unwrap();
    let node = client.open("file", READ).node;
    let (dir, closed) = (client.root, Some((node, serial)));
    client.call(Op::Remove { dir, name: "file".into(), directory: false, closed }).unwrap();
    assert_eq!(client.read(node).unwrap(), b"kept");
}

#[test]
fn a_client_that_missed_a_grace_period_is_off_the_record_before_anyone_is_served() {
    let mut server = Server::builder(Transport::Shm).args(["--lease", "2"]).start();
    let _absent = Client::new(&server);
    server.restart();
    let mut stranger = Client::new(&server);
    stranger.call(lookup(stranger.root, "file")).unwrap();
    server.process().kill();
    server.restart();
    assert!(server.log().contains("for 1 clients to come back"), "{}", server.log());
}
