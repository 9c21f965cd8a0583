//! Wrong keys, garbage and silence end one connection, with a reason, and no other.

use std::io::{IoSlice, IoSliceMut, Read, Write};
use std::mem::MaybeUninit;
use std::net::{Shutdown, TcpListener, TcpStream};
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::fs::FileExt;
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use dafs_transport::{Connection, Credentials, Endpoint, Key, connect};
use rustix::net::{self, AddressFamily, SocketAddrUnix, SocketType};

use crate::pair::*;

fn still_serves(site: &Site) {
    let (client, server) = site.pair();
    client.send(b"hello", &[]).unwrap();
    assert_eq!(receive(&*server, &*client, 1)[0].bytes, b"hello");
}

fn wrong_keys_are_refused(way: Way) {
    let site = Site::new(way);
    for (key, cause) in [(None, "no key"), (Key::generate().ok(), "refused the key")] {
        let credentials = Credentials { key, ..site.credentials };
        let (client, server) = site.meet(site.listener.endpoint(), &credentials);
        let error = client.err().unwrap();
        assert_eq!(error.errno, libc::EACCES);
        assert!(error.message.contains(cause) && error.message.contains("key=FILE"), "{error}");
        assert!(server.is_err());
    }
    still_serves(&site);
}

#[test]
fn wrong_keys_are_refused_on_tcp() {
    wrong_keys_are_refused(Way::Tcp);
}

#[test]
#[ignore = "needs verbs"]
fn wrong_keys_are_refused_on_rdma() {
    wrong_keys_are_refused(Way::Rdma);
}

fn dial(site: &Site) -> TcpStream {
    let Endpoint::Tcp(host) = site.listener.endpoint() else { panic!() };
    TcpStream::connect(host.to_string()).unwrap()
}

#[test]
fn garbage_and_silence_end_the_handshake() {
    let site = Site::new(Way::Tcp);
    let frame = |tag: &[u8], first: u32, second: u32, body: &[u8]| {
        [tag, &first.to_le_bytes(), &second.to_le_bytes(), body].concat()
    };
    for (bytes, cause) in [
        (b"GET / HTTP/1.1\r\n\r\n".to_vec(), "starts no frame"),
        (frame(b"dafM", u32::MAX, 0, b""), "over the limit"),
        (frame(b"dafM", 0, u32::MAX, b""), "over the limit"),
        (frame(b"dafM", 0, 0, b""), "not a dafs client"),
        (frame(b"dafM", 5, 0, b"dafs\x02"), "upgrade"),
        (frame(b"dafW", 1, 1, &[1; 17]), "not registered"),
        (frame(b"dafW", 0, 1, b"x"), "longer than its pieces"),
    ] {
        let mut stream = dial(&site);
        stream.write_all(&bytes).unwrap();
        let error = site.accept().err().unwrap();
        assert!(error.message.contains(cause), "{error}");
    }
    let _silent = dial(&site);
    let incoming = site.listener.accept().unwrap().unwrap();
    let error = incoming.handshake(&site.keys, Duration::from_millis(20)).err().unwrap();
    assert_eq!(error.errno, libc::ETIMEDOUT);
    still_serves(&site);
}

/// Has a client send `message` through a relay, which may flip a bit of the byte at an offset.
/// Gives what the client put on the wire, and whether the server received the message.
fn relay(site: &Site, message: &[u8], flip: Option<usize>) -> (Vec<u8>, bool) {
    let relay = TcpListener::bind("127.0.0.1:0").unwrap();
    let endpoint = format!("tcp://{}", relay.local_addr().unwrap()).parse().unwrap();
    thread::scope(|scope| {
        let wire = scope.spawn(|| {
            let (near, far, mut wire) = (relay.accept().unwrap().0, dial(site), Vec::new());
            thread::scope(|scope| {
                scope.spawn(|| std::io::copy(&mut &far, &mut &near));
                let mut byte = [0];
                while (&near).read_exact(&mut byte).is_ok() {
                    let _ = (&far).write_all(&[byte[0] ^ u8::from(flip == Some(wire.len()))]);
                    wire.push(byte[0]);
                }
                let _ = far.shutdown(Shutdown::Write);
            });
            wire
        });
        scope.spawn(move || {
            let client = connect(&endpoint, &site.credentials, LIMIT).unwrap().connection;
            client.send(message, &[]).unwrap();
        });
        let received = site.accept().map(|server| gather(&*server.connection, 1).0.len());
        (wire.join().unwrap(), received.is_ok_and(|count| count == 1))
    })
}

#[test]
fn encryption_hides_a_message_and_detects_a_change() {
    let shows = |wire: &[u8]| wire.windows(8).any(|bytes| bytes == b"a secret");
    assert!(shows(&relay(&Site::new(Way::Tcp), b"a secret", None).0));
    let site = Site::new(Way::Encrypted);
    let (wire, received) = relay(&site, b"a secret", None);
    assert!(received && !shows(&wire));
    assert!(!relay(&site, b"a secret", Some(wire.len() - 20)).1);
}

#[test]
fn a_recorded_handshake_does_not_work_again() {
    let site = Site::new(Way::Tcp);
    let (wire, _) = relay(&site, b"remove everything", None);
    let (offer, rest) = wire.split_at(12 + usize::from(wire[4]));
    let mut stream = dial(&site);
    thread::scope(|scope| {
        scope.spawn(|| {
            stream.write_all(offer).unwrap();
            stream.read_exact(&mut [0]).unwrap();
            stream.write_all(rest).unwrap();
        });
        assert_eq!(site.accept().err().unwrap().errno, libc::EACCES);
    });
}

#[test]
fn a_server_without_the_key_is_refused() {
    let mock = TcpListener::bind("127.0.0.1:0").unwrap();
    let endpoint = format!("tcp://{}", mock.local_addr().unwrap()).parse().unwrap();
    let answer = [&b"dafM\x31\0\0\0\0\0\0\0\0"[..], &noise(1, 48)].concat();
    thread::scope(|scope| {
        scope.spawn(|| {
            let mut stream = mock.accept().unwrap().0;
            stream.write_all(&answer).unwrap();
            stream.read_to_end(&mut Vec::new())
        });
        let credentials = Credentials { key: Key::generate().ok(), encrypt: false };
        let error = connect(&endpoint, &credentials, LIMIT).err().unwrap();
        assert!(error.errno == libc::EACCES && error.message.contains("cannot prove"), "{error}");
    });
}

/// A client made by hand: its socket and the rings, and the server's end.
fn raw_shm_client(site: &Site) -> (OwnedFd, std::fs::File, Arc<dyn Connection>) {
    let Endpoint::Shm(path) = site.listener.endpoint() else { panic!() };
    let socket = net::socket(AddressFamily::UNIX, SocketType::SEQPACKET, None).unwrap();
    net::connect(&socket, &SocketAddrUnix::new(path).unwrap()).unwrap();
    let server = site.accept().unwrap().connection;
    let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))];
    let mut extra = net::RecvAncillaryBuffer::new(&mut space);
    let flags = net::RecvFlags::empty();
    net::recvmsg(&socket, &mut [IoSliceMut::new(&mut [0; 40])], &mut extra, flags).unwrap();
    let Some(net::RecvAncillaryMessage::ScmRights(mut fds)) = extra.drain().next() else {
        panic!()
    };
    (socket, fds.next().unwrap().into(), server)
}

#[test]
fn garbage_in_the_rings_ends_only_that_connection() {
    let site = Site::new(Way::Shm);
    for (position, cause) in [(u64::MAX, "impossible"), (100, "over the limit")] {
        let (_socket, rings, server) = raw_shm_client(&site);
        assert!(rings.set_len(0).is_err());
        rings.write_all_at(&noise(1, 4096), 0).unwrap();
        rings.write_all_at(&position.to_ne_bytes(), 0).unwrap();
        assert!(death(&*server).message.contains(cause));
    }
    still_serves(&site);
}

#[test]
fn memory_that_could_fault_is_not_mapped() {
    use rustix::fs::{MemfdFlags, SealFlags, fcntl_add_seals, ftruncate, memfd_create};
    let site = Site::new(Way::Shm);
    for (seals, len, cause) in [
        (SealFlags::empty(), 4096, "not a memfd that is sealed"),
        (SealFlags::SHRINK, 4097, "outside its memory"),
    ] {
        let (socket, _, server) = raw_shm_client(&site);
        let memory = memfd_create("test", MemfdFlags::ALLOW_SEALING).unwrap();
        ftruncate(&memory, 4096).and_then(|()| fcntl_add_seals(&memory, seals)).unwrap();
        let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))];
        let mut extra = net::SendAncillaryBuffer::new(&mut space);
        let fds = [memory.as_fd()];
        extra.push(net::SendAncillaryMessage::ScmRights(&fds));
        let register = [5, 1, 0, 0, len].map(u64::to_le_bytes);
        let packet = [IoSlice::new(register.as_flattened())];
        net::sendmsg(&socket, &packet, &mut extra, net::SendFlags::empty()).unwrap();
        assert!(death(&*server).message.contains(cause));
    }
    still_serves(&site);
}
