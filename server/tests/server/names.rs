//! The name space, and the bounds of the export.

use std::collections::BTreeSet;
use std::fs;
use std::os::unix::fs::{MetadataExt, symlink};

use dafs_proto::*;
use dafs_testkit::{Server, Transport};

use crate::client::*;

#[test]
fn no_name_or_link_leads_out_of_the_export() {
    let server = Server::start(Transport::Shm);
    fs::write(server.home().join("secret"), "secret").unwrap();
    symlink(server.home(), server.export().join("out")).unwrap();
    symlink("../secret", server.export().join("file")).unwrap();
    let mut client = Client::new(&server);
    let root = client.root;
    for name in ["..", ".", "../secret", "out/secret", "a\0b"] {
        assert_eq!(client.errno(lookup(root, name)), libc::EINVAL, "{name:?}");
        assert_eq!(client.errno(open(root, name, WRITE)), libc::EINVAL, "{name:?}");
        assert_eq!(client.errno(rename(root, "out", root, name)), libc::EINVAL, "{name:?}");
    }
    let out = client.lookup(root, "out").node;
    assert_eq!(client.errno(lookup(out, "secret")), libc::ENOTDIR);

    let file = client.open("file", OpenFlags { truncate: true, ..WRITE }).node;
    let before = fs::metadata(server.home().join("secret")).unwrap();
    assert_eq!(client.read(file), Err(libc::EINVAL));
    assert_eq!(client.errno(chmod(file, 0o777)), libc::EOPNOTSUPP);
    let changes = Changes { mtime: Some(NewTime::At(Time::default())), ..Changes::default() };
    assert_eq!(client.state(Op::SetAttr { node: file, changes }).attr.mtime, Time::default());
    let linked = client.entry(Op::Link { node: file, dir: root, name: "hard".into() });
    assert_eq!(linked.state.attr.format(), libc::S_IFLNK);
    let value = Some(b"x".to_vec());
    let set = Op::SetXattr { node: file, name: "user.x".into(), value, flags: 0 };
    assert_eq!(client.errno(set), libc::EPERM);
    let after = fs::metadata(server.home().join("secret")).unwrap();
    assert_eq!((after.ctime(), after.ctime_nsec()), (before.ctime(), before.ctime_nsec()));
}

#[test]
fn a_handle_that_the_session_was_not_given_reaches_nothing() {
    let server = Server::start(Transport::Shm);
    let node = Client::new(&server).open("file", WRITE).node;
    assert_eq!(Client::new(&server).read(node), Err(libc::ESTALE));
}

#[test]
fn a_fifo_is_never_opened() {
    let server = Server::start(Transport::Shm);
    let mut client = Client::new(&server);
    let (dir, mode) = (client.root, libc::S_IFIFO | 0o666);
    let fifo =
        client.entry(Op::Create { dir, name: "fifo".into(), mode, what: NewNode::Special(0) });
    assert_eq!(fifo.state.attr.mode, mode, "the server's umask plays no part");
    assert!(matches!(
        client.call(open(dir, "fifo", READ)),
        Ok(Outcome::Named { opened: false, .. })
    ));
    assert_eq!(client.read(fifo.node), Err(libc::EINVAL));
    assert_eq!(client.errno(write(fifo.node, 0, "x")), libc::EINVAL);
    assert_eq!(client.errno(Op::Commit { node: fifo.node, mtime: None }), 0);
}

#[test]
fn each_mistake_gets_the_errno_of_linux() {
    let server = Server::start(Transport::Shm);
    let mut client = Client::new(&server);
    let root = client.root;
    let dir = client.entry(mkdir(root, "dir")).node;
    client.entry(mkdir(root, "empty"));
    client.entry(mkdir(dir, "inner"));
    let file = client.open("file", WRITE).node;
    let rmdir =
        |name: &str| Op::Remove { dir: root, name: name.into(), directory: true, closed: None };
    let mistakes = [
        (mkdir(root, "file"), libc::EEXIST),
        (mkdir(file, "x"), libc::ENOTDIR),
        (mkdir(root, &"x".repeat(256)), libc::ENAMETOOLONG),
        (open(root, "file", OpenFlags { exclusive: true, ..WRITE }), libc::EEXIST),
        (open(root, "dir", WRITE), libc::EISDIR),
        (remove(root, "dir", None), libc::EISDIR),
        (remove(root, "missing", None), libc::ENOENT),
        (rmdir("file"), libc::ENOTDIR),
        (rmdir("dir"), libc::ENOTEMPTY),
        (rename(root, "dir", dir, "x"), libc::EINVAL),
        (rename(root, "file", root, "dir"), libc::EISDIR),
        (rename(root, "dir", root, "file"), libc::ENOTDIR),
        (rename(root, "empty", root, "dir"), libc::ENOTEMPTY),
        (Op::Link { node: dir, dir: root, name: "x".into() }, libc::EPERM),
        (Op::ReadLink { node: file }, libc::EINVAL),
        (read(dir), libc::EISDIR),
        (write(file, u64::MAX, "x"), libc::EINVAL),
        (write(file, i64::MAX as u64, "x"), libc::EFBIG),
        (Op::GetXattr { node: file, name: "user.none".into() }, libc::ENODATA),
        (Op::Unknown, libc::EOPNOTSUPP),
    ];
    for (op, errno) in mistakes {
        assert_eq!(client.errno(op.clone()), errno, "{op:?}");
    }
}

#[test]
fn a_chain_stops_at_a_missing_name() {
    let server = Server::start(Transport::Shm);
    fs::create_dir(server.export().join("a")).unwrap();
    fs::write(server.export().join("a/file"), "text").unwrap();
    let mut client = Client::new(&server);
    let (root, current) = (client.root, NodeId::CURRENT);
    let small = Op::ReadSmall { node: current, limit: 100 };
    let mut reply = client.chain(vec![lookup(root, "a"), open(current, "file", READ), small]);
    assert_eq!(bytes_of(reply.outcomes.remove(2)), b"text");
    let reply =
        client.chain(vec![lookup(root, "a"), lookup(current, "b"), lookup(current, "file")]);
    assert_eq!((reply.outcomes.len(), reply.failure.unwrap().code), (2, libc::ENOENT));
}

#[test]
fn a_new_file_never_has_the_id_of_a_removed_one() {
    let server = Server::start(Transport::Shm);
    let mut client = Client::new(&server);
    let mut seen = BTreeSet::new();
    for _ in 0..200 {
        let node = client.open("file", WRITE).node;
        assert!(seen.insert(node));
        let removed = client.call(remove(client.root, "file", Some(node)));
        assert!(matches!(removed, Ok(Outcome::Removed { dropped: true, .. })));
    }
}

#[test]
fn a_listing_has_each_name_that_stays_once() {
    let server = Server::start(Transport::Shm);
    let stays: BTreeSet<_> = (0..1500).map(|n| format!("{n:0255}").into_bytes()).collect();
    for name in &stays {
        fs::write(server.export().join(str::from_utf8(name).unwrap()), "").unwrap();
    }
    let mut client = Client::new(&server);
    let (dir, mut cookie, mut listed) = (client.root, 0, Vec::new());
    for page in 0.. {
        let Ok(Outcome::Listing { names, end, .. }) = client.call(Op::List { dir, cookie }) else {
            panic!("no listing");
        };
        cookie = names.last().map_or(cookie, |last| last.cookie);
        listed.extend(names.into_iter().map(|it| it.name).filter(|name| name.len() == 255));
        if end {
            break;
        }
        client.open(&format!("new-{page}"), WRITE);
        client.errno(remove(dir, &format!("new-{}", page - 1), None));
    }
    listed.sort();
    assert!(listed.iter().eq(&stays));
}
