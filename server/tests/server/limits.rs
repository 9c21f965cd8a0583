//! Few descriptors, oversized requests and garbage.

use std::fs;
use std::io::Read;
use std::net::TcpStream;

use dafs_proto::*;
use dafs_testkit::{Server, Transport, wait_until};

use crate::client::*;

#[test]
fn five_thousand_files_are_delegated_under_256_descriptors_and_none_is_lost() {
    let server = Server::builder(Transport::Shm).ulimit("-n 256").start();
    let mut client = Client::new(&server);
    let root = client.root;
    let dir = client.entry(mkdir(root, "dir")).node;
    let [removed, moved, linked] = ["removed", "moved", "linked"].map(|name| {
        let node = client.entry(open(dir, name, WRITE)).node;
        client.call(write_back(node, name)).unwrap();
        node
    });
    client.call(remove(dir, "removed", None)).unwrap();
    fs::rename(server.export().join("dir/moved"), server.export().join("elsewhere")).unwrap();
    fs::hard_link(server.export().join("dir/linked"), server.home().join("outside")).unwrap();
    client.call(remove(dir, "linked", None)).unwrap();

    let nodes: Vec<_> =
        (0..5000).map(|n| client.entry(open(dir, &n.to_string(), WRITE)).node).collect();
    client.call(rename(root, "dir", root, "renamed")).unwrap();
    for (n, &node) in nodes.iter().enumerate() {
        client.call(write_back(node, &n.to_string())).unwrap();
    }
    assert_eq!(fs::read(server.export().join("renamed/17")).unwrap(), b"17");
    for (node, text) in [(removed, "removed"), (moved, "moved"), (linked, "linked")] {
        assert_eq!(client.read(node).unwrap(), text.as_bytes());
    }
}

#[test]
fn too_many_removed_open_files_are_refused_and_not_dropped() {
    let server = Server::builder(Transport::Shm).ulimit("-n 128").start();
    let mut client = Client::new(&server);
    let mut kept = Vec::new();
    let failure = loop {
        let node = client.open("file", WRITE).node;
        match client.chain(vec![remove(client.root, "file", None)]).failure {
            None => kept.push(node),
            Some(failure) => break failure,
        }
    };
    assert!(failure.code == libc::ENFILE && failure.detail.contains("ulimit -n"), "{failure:?}");
    assert!(kept.len() == 64 && kept.iter().all(|&node| client.read(node).is_ok()));
    client.forget(kept[0]);
    assert_eq!(client.errno(remove(client.root, "file", None)), 0);
}

#[test]
fn a_request_over_a_limit_is_refused_by_name_before_it_runs() {
    let server = Server::start(Transport::Shm);
    let mut client = Client::new(&server);
    let node = client.open("file", WRITE).node;
    let segment = |len| Segment { address: 0, len, key: 0 };
    let excesses = [
        (Destination::Inline(u32::MAX), "bytes inline"),
        (Destination::Direct(vec![segment(1); 257]), "257 segments"),
        (Destination::Direct(vec![segment(u32::MAX); 2]), "bytes in segments"),
    ];
    for (into, what) in excesses {
        let reply = client.chain(vec![append(node, "x"), Op::Read { node, offset: 0, into }]);
        assert!(reply.outcomes.is_empty() && reply.failure.unwrap().detail.contains(what));
    }
}

#[test]
fn garbage_ends_only_the_connection_that_sent_it() {
    let server = Server::start(Transport::Tcp);
    let mut good = Client::new(&server);
    let mut slot = Vec::new();
    encode(&ClientMessage::Request(good.request(64, vec![Op::Usage])), &mut slot);
    let mut chain = Vec::new();
    let too_many = vec![Op::Usage; limits::MAX_CHAIN + 1];
    encode(&ClientMessage::Request(good.request(0, too_many)), &mut chain);
    for bytes in [&[0xff; 9][..], &[1], &slot, &chain] {
        let mut bad = Client::new(&server);
        bad.connection.send(bytes, &[]).unwrap();
        let code = bad.take(|message| match message {
            ServerMessage::Refused { failure, .. } => Some(failure.code),
            _ => None,
        });
        assert_eq!(code, libc::EPROTO);
    }
    assert_eq!(good.errno(Op::Usage), 0);
}

#[test]
fn a_missing_volume_is_refused_with_those_that_exist() {
    let server = Server::start(Transport::Tcp);
    let refusal = Client::greet(&server, Hello { volume: "dta".into(), ..hello(1, false) }).err();
    assert!(refusal.is_some_and(|it| it.code == libc::ENOENT && it.detail.contains("\"data\"")));
}

#[test]
fn one_connection_too_many_is_told_so() {
    let server = Server::builder(Transport::Tcp).ulimit("-n 64").start();
    let mut clients = Vec::new();
    let failure = loop {
        match Client::greet(&server, hello(clients.len() as u64, false)) {
            Ok(client) => clients.push(client),
            Err(failure) => break failure,
        }
    };
    assert!(failure.detail.contains("limit of 21 connections"), "{failure:?}");
    assert_eq!(clients[0].errno(open(NodeId::CURRENT, "x", READ)), libc::ENOENT);
    clients[0].open("file", WRITE);
}

#[test]
fn a_client_that_stays_silent_or_reads_no_reply_holds_up_nobody() {
    let server = Server::start(Transport::Tcp);
    server.put("file", &[1; 64 << 10]);
    let mut silent = TcpStream::connect(server.address().trim_start_matches("tcp://")).unwrap();
    let mut deaf = Client::new(&server);
    let node = deaf.open("file", READ).node;
    for slot in (0..64).cycle().take(640) {
        deaf.post(slot, vec![Op::Read { node, offset: 0, into: Destination::Inline(64 << 10) }]);
    }
    let mut good = Client::new(&server);
    let node = good.open("file", READ).node;
    assert_eq!(good.read(node).unwrap(), [1; 16 << 10]);
    silent.read_to_end(&mut Vec::new()).expect("a hang-up when the handshake's time is over");
}

#[test]
fn idle_clients_take_no_thread_and_are_all_still_served() {
    const CLIENTS: u64 = 200;
    let mut server = Server::start(Transport::Shm);
    let tasks = format!("/proc/{}/task", server.process().pid());
    let greet = |number| Client::greet(&server, hello(number, false)).unwrap();
    let mut clients = Vec::from_iter((1..=CLIENTS).map(greet));
    assert!(clients.iter_mut().all(|client| client.errno(Op::Usage) == 0));
    // Two threads for each of up to 32 pollers, and the server's own.
    wait_until("the threads are few", || fs::read_dir(&tasks).unwrap().count() < 90);
}
