//! Binding, closing and choosing a transport.

use std::os::unix::net::UnixListener;
use std::sync::Arc;
use std::{fs, thread};

use dafs_os::memory::{Memory, Sharing};
use dafs_transport::{Access, Endpoint, Kind, Listener, Peer, connect};

use crate::pair::*;

on_every_transport!(close_ends_accept, an_address_is_taken_while_its_listener_lives);

fn close_ends_accept(way: Way) {
    let listener = Site::new(way).listener;
    thread::scope(|scope| {
        scope.spawn(|| assert!(listener.accept().unwrap().is_none()));
        listener.close();
    });
    assert!(listener.accept().unwrap().is_none());
}

fn an_address_is_taken_while_its_listener_lives(way: Way) {
    let site = Site::new(way);
    let (client, server) = site.pair();
    let endpoint = site.listener.endpoint().clone();
    // RDMA's connection manager has its own error for a port that is taken.
    let error = Listener::bind(&endpoint).err().unwrap();
    assert!(error.errno == libc::EADDRINUSE || way == Way::Rdma, "{error}");
    drop((server, site.listener));
    death(&*client);
    drop(client);
    let error = connect(&endpoint, &site.credentials, LIMIT).err().unwrap();
    assert!(error.message.contains("dafs serve"), "{error}");
    Listener::bind(&endpoint).unwrap();
}

#[test]
fn a_stale_socket_is_replaced_and_another_file_is_not() {
    let dir = Site::new(Way::Tcp).dir;
    let (socket, file) = (dir.path().join("stale"), dir.path().join("file"));
    drop(UnixListener::bind(&socket).unwrap());
    drop(Listener::bind(&Endpoint::Shm(socket.clone())).unwrap());
    assert!(!socket.exists());
    fs::write(&file, "precious").unwrap();
    assert_eq!(Listener::bind(&Endpoint::Shm(file.clone())).err().unwrap().errno, libc::EEXIST);
    assert_eq!(fs::read(&file).unwrap(), b"precious");
}

#[test]
fn only_a_bare_host_falls_back_to_tcp() {
    let site = Site::new(Way::Tcp);
    let Endpoint::Tcp(host) = site.listener.endpoint() else { panic!() };
    assert!(connect(&Endpoint::Rdma(host.clone()), &site.credentials, LIMIT).is_err());
    let (client, server) = site.meet(&Endpoint::Any(host.clone()), &site.credentials);
    assert_eq!((client.unwrap().kind, server.unwrap().peer), (Kind::Tcp, Peer::Key(1)));
}

#[test]
fn shm_needs_no_key_and_names_the_process() {
    let site = Site::new(Way::Shm);
    let (_client, server) = site.meet(site.listener.endpoint(), &Default::default());
    let groups = rustix::process::getgroups().unwrap().iter().map(|gid| gid.as_raw()).collect();
    let (uid, gid) = (rustix::process::geteuid().as_raw(), rustix::process::getegid().as_raw());
    assert_eq!(server.unwrap().peer, Peer::Local { uid, gid, groups, pid: std::process::id() });
}

#[test]
fn shm_cannot_register_private_memory_and_lives_on() {
    let (client, server) = pair(Way::Shm);
    let memory = Arc::new(Memory::new(4096, Sharing::Private).unwrap());
    let error = client.register(&memory, 0..4096, Access::Read).err().unwrap();
    assert_eq!(error.errno, libc::EOPNOTSUPP);
    client.send(b"alive", &[]).unwrap();
    receive(&*server, &*client, 1);
}

#[test]
fn shm_is_not_drained_while_a_transfer_runs() {
    let (client, server) = pair(Way::Shm);
    let buffer = Buffer::new(&*client, &[0; 8], Access::ReadWrite);
    let written = server.write(&[buffer.piece(0, 8)], &mut |_| {
        client.close();
        death(&*server);
        assert!(!client.is_drained());
        Ok(8)
    });
    assert_eq!(written.unwrap().unwrap(), 8);
    assert!(client.is_drained());
}
