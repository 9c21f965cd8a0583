//! Grants, recalls, and what waits for them.

use std::fs;

use dafs_proto::*;
use dafs_testkit::{Server, Transport, wait_until};

use crate::client::*;

const EXCLUSIVE: Held = Held { range: Range::ALL, mode: Mode::Exclusive };

/// A client with "file" delegated exclusively, and one that has it open.
fn writer_and_reader(server: &Server) -> (Client, Client, NodeId) {
    let (mut writer, mut reader) = (Client::new(server), Client::new(server));
    let Entry { node, state, .. } = writer.open("file", WRITE);
    assert_eq!((state.attrs_granted, state.granted), (true, vec![EXCLUSIVE]));
    let state = reader.open("file", READ).state;
    assert_eq!((state.exact, state.granted), (false, vec![]));
    (writer, reader, node)
}

#[test]
fn a_read_waits_for_the_delayed_writes_of_another() {
    let server = Server::start(Transport::Tcp);
    let (mut writer, mut reader, node) = writer_and_reader(&server);
    reader.post(1, vec![read(node)]);
    let recall = writer.recall();
    assert!(recall.downgrade && reader.hears_nothing());
    assert_eq!(reader.errno(lookup(reader.root, "file")), 0, "other requests go on");
    assert_eq!(writer.errno(write(node, 0, "a holder passes")), 0);
    assert_eq!(writer.errno(write_back(node, "the newest text")), 0);
    writer.notify(Notice::Returned { recall: recall.id, opens: None });
    assert_eq!(bytes_of(reader.reply(1).outcomes.remove(0)), b"the newest text");
    assert_eq!(writer.errno(write_back(node, "late")), Failure::NOT_HELD);
}

#[test]
fn a_change_that_counts_on_a_delegation_is_refused_without_it() {
    let server = Server::start(Transport::Shm);
    let (mut writer, mut reader, node) = writer_and_reader(&server);
    let errno_if_held = |writer: &mut Client, op| {
        let request = Request { only_if_held: true, ..writer.request(0, vec![op]) };
        writer.say(&ClientMessage::Request(request));
        writer.reply(0).failure.map(|failure| failure.code)
    };
    assert_eq!(errno_if_held(&mut writer, write(node, 0, "in time")), None);
    reader.post(1, vec![read(node)]);
    writer.give_back(Rights::WRITE);
    reader.reply(1);
    let cut = Op::SetAttr { node, changes: Changes { size: Some(1), ..Changes::default() } };
    for op in [write(node, 0, "late"), append(node, "late"), cut] {
        assert_eq!(errno_if_held(&mut writer, op), Some(Failure::NOT_HELD));
    }
    assert_eq!(reader.read(node).unwrap(), b"in time");
}

#[test]
fn only_the_first_operation_of_a_chain_waits() {
    let server = Server::start(Transport::Shm);
    let (mut writer, mut reader, node) = writer_and_reader(&server);
    let reply = reader.chain(vec![Op::Usage, read(node)]);
    assert_eq!((reply.outcomes.len(), reply.failure.unwrap().code), (1, Failure::WOULD_WAIT));
    assert!(writer.hears_nothing());
}

#[test]
fn a_stat_asks_the_writer_and_recalls_nothing() {
    let server = Server::start(Transport::Shm);
    let (mut writer, mut reader, node) = writer_and_reader(&server);
    reader.post(1, vec![Op::GetAttr { node }]);
    let id = writer.take(|message| match message {
        ServerMessage::Callback(Callback::GetAttr { id, .. }) => Some(*id),
        _ => None,
    });
    writer.notify(Notice::Attrs { id, size: Some(77), mtime: None });
    let Outcome::State(state) = reader.reply(1).outcomes.remove(0) else { panic!("no state") };
    assert_eq!((state.attr.size, state.exact), (77, true));
    assert!(writer.hears_nothing());
}

#[test]
fn a_new_name_recalls_the_directory() {
    let server = Server::start(Transport::Shm);
    let (mut one, mut other) = (Client::new(&server), Client::new(&server));
    let missing = one.call(lookup(one.root, "new"));
    assert!(
        matches!(missing, Ok(Outcome::Named { entry: None, dir, .. }) if dir.granted.len() == 1)
    );
    other.post(1, vec![mkdir(one.root, "new")]);
    assert!(other.hears_nothing() && !server.export().join("new").exists());
    assert_eq!(one.give_back(Rights::NONE).node, one.root);
    assert_eq!(other.reply(1).failure, None);
}

#[test]
fn a_removed_file_lives_on_only_for_those_who_have_it_open() {
    let server = Server::start(Transport::Shm);
    fs::write(server.export().join("file"), "text").unwrap();
    let [mut user, mut idle, mut remover] = [(); 3].map(|()| Client::new(&server));
    let node = user.lookup(user.root, "file").node;
    idle.lookup(idle.root, "file");
    remover.post(1, vec![remove(user.root, "file", None)]);
    for _ in ["the names", "the attributes"] {
        user.give_back(Rights::READ);
        idle.give_back(Rights::NONE);
    }
    assert_eq!(remover.reply(1).failure, None);
    assert_eq!(fs::read_dir(server.export()).unwrap().count(), 0);
    assert_eq!(user.read(node).unwrap(), b"text");
    assert_eq!(idle.read(node), Err(libc::ESTALE));
    let opens = Opens { turn: 99, serial: 99, ..Opens::default() };
    user.call(Op::Close { node, opens }).unwrap();
    assert_eq!(user.read(node), Err(libc::ESTALE));
}

#[test]
fn a_share_reservation_holds_until_it_is_closed_even_in_silence() {
    let server = Server::start(Transport::Shm);
    let (mut owner, mut other) = (Client::new(&server), Client::new(&server));
    let node = owner.open("file", OpenFlags { deny: Rights::WRITE, ..WRITE }).node;
    assert!(!other.lookup(other.root, "file").state.attrs_granted);
    other.post(1, vec![Op::Reopen { node, flags: WRITE }]);
    let opens = Opens { turn: 1, serial: 99, access: Rights(6), deny: Rights::WRITE };
    let recall = owner.recall().id;
    owner.notify(Notice::Returned { recall, opens: Some(opens) });
    assert_eq!(other.reply(1).failure.unwrap().code, libc::EBUSY);
    assert_eq!(other.errno(Op::Reopen { node, flags: READ }), 0);

    // A claim ends just after its reply is sent.
    wait_until("the attributes are granted", || {
        owner.lookup(owner.root, "file").state.attrs_granted
    });
    other.post(1, vec![Op::Reopen { node, flags: WRITE }]);
    owner.give_back(Rights::NONE);
    assert_eq!(other.reply(1).failure, None);
}

#[test]
fn a_holder_that_never_answers_is_revoked_and_cannot_write() {
    let server = Server::builder(Transport::Shm).args(["--lease", "2"]).start();
    let (mut writer, mut reader, node) = writer_and_reader(&server);
    std::thread::scope(|scope| {
        let reading = scope.spawn(|| reader.read(node));
        writer.recall();
        dafs_testkit::wait_until("the read", || writer.hears_nothing() && reading.is_finished());
        assert_eq!(reading.join().unwrap().unwrap(), b"");
    });
    assert_eq!(writer.errno(write_back(node, "late")), Failure::NOT_HELD);
}

#[test]
fn goodbye_frees_all_at_once() {
    let server = Server::builder(Transport::Shm).args(["--lease", "3600"]).start();
    let (mut writer, mut reader, node) = writer_and_reader(&server);
    reader.post(1, vec![read(node)]);
    writer.recall();
    writer.call(Op::Goodbye).unwrap();
    assert_eq!(reader.reply(1).failure, None);
}

#[test]
fn a_stopping_server_takes_the_delayed_writes_first() {
    let mut server = Server::start(Transport::Tcp);
    let (mut writer, _reader, node) = writer_and_reader(&server);
    std::thread::scope(|scope| {
        scope.spawn(|| server.process().terminate().success());
        let recall = writer.recall().id;
        assert_eq!(writer.errno(write_back(node, "saved")), 0);
        writer.notify(Notice::Returned { recall, opens: None });
        writer.take(|message| matches!(message, ServerMessage::Closing).then_some(()));
    });
    assert_eq!(fs::read(server.export().join("file")).unwrap(), b"saved");
}

#[test]
fn the_servers_own_changes_of_a_files_links_recall_nothing_from_the_client_that_makes_them() {
    let server = Server::start(Transport::Shm);
    let mut client = Client::new(&server);
    let (root, node) = (client.root, client.open("file", WRITE).node);
    client.open("other", WRITE);
    for name in ["second", "third"] {
        client.call(Op::Link { node, dir: root, name: name.into() }).unwrap();
    }
    client.call(remove(root, "second", None)).unwrap();
    client.call(rename(root, "other", root, "third")).unwrap();
    // A lookup has the server act on what its watches have seen.
    client.lookup(root, "file");
    assert!(client.hears_nothing());
}
