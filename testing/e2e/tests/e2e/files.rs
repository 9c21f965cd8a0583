//! What the model cannot compare with a local directory.

use std::fs;
use std::io::{IoSliceMut, Read, Write};
use std::net::TcpStream;
use std::os::unix::fs::symlink;

use dafs_client::{Client, OpenOptions};
use dafs_testkit::{Server, Transport, on_every_transport, pattern};

use crate::clients::{connect, open, read, write};

on_every_transport!(offsets_past_4_gib_work, a_removed_file_lives_on_for_those_who_have_it_open);

fn offsets_past_4_gib_work(transport: Transport) {
    let server = Server::start(transport);
    let (cached, uncached) = (connect(&server, ""), connect(&server, "cache=0"));
    let (first, second) = (open(&cached, "file"), open(&uncached, "file"));
    write(&first, (1 << 32) - 2, b"span");
    write(&second, 1 << 40, b"far");
    assert_eq!(read(&second, (1 << 32) - 3, 6), b"\0span\0");
    assert_eq!(read(&first, (1 << 40) - 1, 9), b"\0far");
    assert_eq!(read(&first, 0, 2), [0; 2]);
    for file in [first, second] {
        assert_eq!(file.write_at(b"xx", i64::MAX as u64).unwrap_err().errno(), libc::EINVAL);
    }
}

fn a_removed_file_lives_on_for_those_who_have_it_open(transport: Transport) {
    let (server, bytes) = (Server::start(transport), pattern(1, 100_000));
    let (holder, remover) = (connect(&server, "cache=32K"), connect(&server, ""));
    let files = ["unlinked", "replaced"].map(|name| open(&holder, name));
    files.iter().for_each(|file| write(file, 0, &bytes[..60_000]));
    remover.rename("unlinked", "replaced").unwrap();
    remover.remove_file("replaced").unwrap();
    assert_eq!(fs::read_dir(server.export()).unwrap().count(), 0);
    for file in files {
        write(&file, 60_000, &bytes[60_000..]);
        file.sync_all().unwrap();
        assert!(read(&file, 0, 200_000) == bytes);
        assert_eq!(file.metadata().unwrap().links(), 0);
    }
}

#[test]
fn a_vectored_read_too_large_to_join_fills_its_parts_in_order() {
    let server = Server::start(Transport::Shm);
    server.put("file", b"-abcde");
    let (mut first, mut rest) = ([0; 2], vec![0; 100 << 20]);
    let mut parts = [IoSliceMut::new(&mut first), IoSliceMut::new(&mut rest)];
    assert_eq!(open(&connect(&server, ""), "file").read_vectored_at(&mut parts, 1), Ok(5));
    assert_eq!((&first, &rest[..4]), (b"ab", &b"cde\0"[..]));
}

#[test]
fn no_path_leads_out_of_the_export() {
    let server = Server::start(Transport::Tcp);
    let outside = server.home().join("outside");
    fs::write(&outside, b"private").unwrap();
    server.put("dir/file", b"");
    symlink(&outside, server.export().join("absolute")).unwrap();
    symlink("../..", server.export().join("dir/up")).unwrap();
    let client = connect(&server, "");
    for path in ["../outside", "/dir/../../outside", "absolute", "dir/up/outside", "dir/up/new"] {
        assert_eq!(client.read(path).unwrap_err().errno(), libc::EACCES, "{path}");
        assert_eq!(client.write(path, b"x").unwrap_err().errno(), libc::EACCES, "{path}");
    }
    assert_eq!(fs::read(outside).unwrap(), b"private");
}

#[test]
fn the_server_never_opens_a_fifo() {
    let server = Server::start(Transport::Shm);
    let client = connect(&server, "");
    client.mknod("fifo", libc::S_IFIFO | 0o666, 0).unwrap();
    for options in [OpenOptions::new().read(true), OpenOptions::new().write(true).create(true)] {
        assert_eq!(client.open_with("fifo", &options).unwrap_err().errno(), libc::ENXIO);
    }
}

#[test]
fn a_server_that_has_gone_is_named_in_the_error() {
    let mut server = Server::start(Transport::Shm);
    let client = connect(&server, "timeout=0.3");
    server.process().kill();
    let socket = server.address().trim_start_matches("shm://");
    let error = Client::connect(&server.url("timeout=0.3")).unwrap_err();
    assert!(error.errno() == libc::ECONNREFUSED && error.to_string().contains(socket), "{error:?}");
    let error = client.create("file").unwrap_err();
    assert!(error.to_string().contains(socket), "{error:?}");
}

#[test]
fn one_clients_garbage_ends_only_its_own_connection() {
    let server = Server::start(Transport::Tcp);
    let client = connect(&server, "");
    client.write("file", b"before").unwrap();
    let mut stranger = TcpStream::connect(server.address().trim_start_matches("tcp://")).unwrap();
    // Either may meet a reset, which is one way to be turned away.
    let _ = stranger.write_all(&pattern(1, 100_000));
    let _ = stranger.read_to_end(&mut Vec::new());
    client.rename("file", "after").unwrap();
    assert_eq!(connect(&server, "").read("after").unwrap(), b"before");
}

#[test]
fn a_disconnected_client_fails_every_call() {
    let server = Server::start(Transport::Shm);
    let client = connect(&server, "");
    let file = open(&client, "file");
    write(&file, 0, b"cached");
    client.disconnect().unwrap();
    assert_eq!(file.read_at(&mut [0], 0).unwrap_err().errno(), libc::ENOTCONN);
    assert_eq!(file.write_at(b"x", 0).unwrap_err().errno(), libc::ENOTCONN);
    assert_eq!(client.metadata("file").unwrap_err().errno(), libc::ENOTCONN);
}
