//! Reading and writing.

use std::fs;
use std::sync::Arc;

use dafs_os::memory::Memory;
use dafs_proto::*;
use dafs_testkit::{Server, Transport, on_every_transport, pattern};
use dafs_transport::{Access, Remote};

use crate::client::*;

on_every_transport!(segments_carry_a_file_out_and_back);
fn segments_carry_a_file_out_and_back(transport: Transport) {
    let server = Server::start(transport);
    let content = pattern(1, 300_000);
    fs::write(server.export().join("from"), &content).unwrap();
    // Reads must also be right when they have to wait for the disk.
    let file = fs::File::open(server.export().join("from")).unwrap();
    file.sync_all().unwrap();
    rustix::fs::fadvise(&file, 64 << 10, None, rustix::fs::Advice::DontNeed).unwrap();

    let mut client = Client::new(&server);
    let memory = Arc::new(Memory::new(512 << 10, client.connection.sharing()).unwrap());
    let registration =
        client.connection.register(&memory, 0..512 << 10, Access::ReadWrite).unwrap();
    let (start, key) = (memory.start().as_ptr() as u64, registration.key());
    let segment = |offset: u64, len| Segment { address: start + offset, len, key };
    let (from, to) = (client.open("from", READ).node, client.open("to", WRITE).node);
    let into = Destination::Direct(vec![segment(400_000, 100_000), segment(0, 300_000)]);
    assert_eq!(client.call(Op::Read { node: from, offset: 0, into }), Ok(Outcome::Read(300_000)));

    let parts = [segment(400_000, 100_000), segment(0, 200_000)];
    let ops = vec![
        Op::WriteBack { node: to, offset: 0, data: Data::Direct(vec![parts[0]]) },
        Op::Commit { node: to, mtime: None },
        Op::Append { node: to, data: Data::Direct(vec![parts[1]]), total: 0 },
    ];
    let mut bytes = Vec::new();
    encode(&ClientMessage::Request(client.request(0, ops)), &mut bytes);
    let exposed = parts.map(|Segment { address, len, key }| Remote { address, len, key });
    client.connection.send(&bytes, &exposed).unwrap();
    assert_eq!(client.reply(0).failure, None);
    assert!(fs::read(server.export().join("to")).unwrap() == content);
}

#[test]
fn appends_from_several_clients_never_overlap() {
    let server = Server::start(Transport::Shm);
    std::thread::scope(|scope| {
        for letter in ["a", "b", "c"] {
            let mut client = Client::new(&server);
            let node = client.open("log", OpenFlags { cache: false, ..WRITE }).node;
            client.forget(client.root);
            scope.spawn(move || (0..200).for_each(|_| drop(client.state(append(node, letter)))));
        }
    });
    let log = fs::read_to_string(server.export().join("log")).unwrap();
    assert_eq!(["a", "b", "c"].map(|letter| log.matches(letter).count()), [200; 3]);
}

#[test]
fn a_version_changes_only_with_the_writes_of_others() {
    let server = Server::start(Transport::Shm);
    let (mut one, mut other) = (Client::new(&server), Client::new(&server));
    let flags = OpenFlags { cache: false, ..WRITE };
    let Entry { node, state, .. } = one.open("file", flags);
    assert_eq!(one.state(write(node, 0, "mine")).version, state.version);
    other.open("file", flags);
    assert_eq!(one.state(write(node, 0, "mine")).version, state.version);
    other.state(write(node, 0, "theirs"));
    assert_ne!(one.state(Op::GetAttr { node }).version, state.version);
}

#[test]
fn a_commit_dates_the_file_to_its_delayed_writes() {
    let server = Server::start(Transport::Shm);
    let mut client = Client::new(&server);
    let node = client.open("file", WRITE).node;
    client.call(write_back(node, "text")).unwrap();
    let mtime = Time { seconds: 1_000_000, nanos: 7 };
    assert_eq!(client.state(Op::Commit { node, mtime: Some(mtime) }).attr.mtime, mtime);
}
