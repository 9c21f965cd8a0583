//! The promises of the `Connection` trait.

use std::io::{self, Read, Write};
use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use dafs_os::memory::Memory;
use dafs_transport::{Access, Connection, Error, MAX_MESSAGE, MAX_TRANSFER, Remote};

use crate::pair::*;

on_every_transport!(
    messages_of_every_size_arrive_whole_and_in_order,
    a_sender_never_waits_for_a_peer_that_does_not_read,
    a_peer_that_never_reads_is_cut_off,
    threads_send_at_once_and_each_keeps_its_order,
    no_wake_up_is_lost_in_a_long_exchange,
    a_write_lands_in_its_pieces_before_the_next_message,
    pieces_that_overlap_are_written_in_order_and_never_lent_together,
    a_short_or_failed_write_leaves_the_rest_alone,
    many_large_writes_arrive_intact,
    overlapping_reads_fetch_what_was_exposed,
    a_writer_never_waits_for_a_peer_that_does_not_read,
    part_of_a_memory_can_be_registered,
    no_write_lands_outside_its_registration,
    what_was_sent_before_a_close_arrives,
    a_closed_connection_drains_and_is_never_written_again,
    a_dropped_end_is_noticed,
    wake_ends_the_current_wait_or_the_next,
    an_idle_wait_sleeps,
    a_message_over_the_limit_is_refused,
);

fn write(server: &dyn Connection, to: &[Remote], bytes: &[u8]) -> Result<usize, Error> {
    Ok(server.write(to, &mut |into| { bytes }.read_vectored(into))?.unwrap())
}

fn read(server: &dyn Connection, from: &[Remote], cargo: &[u8], skip: usize) -> Vec<u8> {
    let mut bytes = Vec::new();
    server.read(from, cargo, skip, &mut |parts| bytes.write_vectored(parts)).unwrap().unwrap();
    bytes
}

/// Returns when everything that the server has written so far is in place.
fn settle(client: &dyn Connection, server: &dyn Connection) {
    server.send(b"done", &[]).unwrap();
    receive(client, server, 1);
}

fn messages_of_every_size_arrive_whole_and_in_order(way: Way) {
    let (client, server) = pair(way);
    let edges = (0..17).flat_map(|bit| [(1 << bit) - 1, 1 << bit, (1 << bit) + 1]);
    let messages = Vec::from_iter(edges.chain([MAX_MESSAGE, 0]).map(|len| noise(len as u64, len)));
    for (from, to) in [(&client, &server), (&server, &client)] {
        messages.iter().for_each(|message| from.send(message, &[]).unwrap());
        let received = receive(&**to, &**from, messages.len());
        assert!(received.iter().map(|it| &it.bytes).eq(&messages));
    }
}

fn a_sender_never_waits_for_a_peer_that_does_not_read(way: Way) {
    let (client, server) = pair(way);
    let message = noise(1, MAX_MESSAGE);
    (0..64).for_each(|_| server.send(&message, &[]).unwrap());
    assert!(receive(&*client, &*server, 64).iter().all(|it| it.bytes == message));
}

fn a_peer_that_never_reads_is_cut_off(way: Way) {
    let (_client, server) = pair(way);
    let message = vec![0; MAX_MESSAGE];
    let error = (0..2000).find_map(|_| server.send(&message, &[]).err()).unwrap();
    assert_eq!(error.errno, libc::ENOBUFS, "{error}");
    assert_eq!(death(&*server).errno, libc::ENOBUFS);
}

fn threads_send_at_once_and_each_keeps_its_order(way: Way) {
    let (client, server) = pair(way);
    let message = |thread: u8, turn| [vec![thread], noise(turn, turn as usize * 7)].concat();
    let received = thread::scope(|scope| {
        for thread in 0..4 {
            let client = &client;
            scope.spawn(move || {
                (0..300).for_each(|n| client.send(&message(thread, n), &[]).unwrap())
            });
        }
        receive(&*server, &*client, 1200)
    });
    for thread in 0..4 {
        let own = received.iter().map(|it| it.bytes.clone()).filter(|bytes| bytes[0] == thread);
        assert!(own.eq((0..300).map(|turn| message(thread, turn))));
    }
}

fn no_wake_up_is_lost_in_a_long_exchange(way: Way) {
    let (client, server) = pair(way);
    let start = Instant::now();
    thread::scope(|scope| {
        scope.spawn(|| {
            while server.poll(&mut |message| server.send(message.bytes, &[]).unwrap()).is_ok() {
                server.wait(LIMIT, fastrand::bool());
            }
        });
        for turn in 0..1000_u32 {
            client.send(&turn.to_le_bytes(), &[]).unwrap();
            assert_eq!(gather(&*client, 1).0[0].bytes, turn.to_le_bytes());
        }
        client.close();
    });
    assert!(start.elapsed() < LIMIT);
}

fn a_write_lands_in_its_pieces_before_the_next_message(way: Way) {
    let (client, server) = pair(way);
    let buffers = [0, 1].map(|_| Buffer::new(&*client, &vec![0; 1 << 20], Access::ReadWrite));
    let mut expected = [0, 1].map(|_| vec![0; 1 << 20]);
    for (count, len) in [(1, 1), (1, 16 << 10), (3, 70_001), (256, 4096), (256, 5)] {
        let places = Vec::from_iter((0..count).rev().map(|i| (i % 2, i * len)));
        let to = Vec::from_iter(places.iter().map(|&(which, at)| buffers[which].piece(at, len)));
        let bytes = noise(len as u64, count * len);
        assert_eq!(write(&*server, &to, &bytes).unwrap(), bytes.len());
        settle(&*client, &*server);
        for (&(which, at), chunk) in places.iter().zip(bytes.chunks(len)) {
            expected[which][at..at + len].copy_from_slice(chunk);
        }
        assert!(buffers.iter().map(Buffer::contents).eq(expected.clone()), "{count} of {len}");
    }
}

fn pieces_that_overlap_are_written_in_order_and_never_lent_together(way: Way) {
    let (client, server) = pair(way);
    let len = 60_000;
    let buffer = Buffer::new(&*client, &vec![0; 2 * len], Access::ReadWrite);
    let (starts, bytes) = ([len, 1, 0, len / 2], noise(1, 4 * len));
    let mut left = &bytes[..];
    let fill = &mut |into: &mut [io::IoSliceMut<'_>]| {
        let mut spans = Vec::from_iter(into.iter().map(|it| (it.as_ptr().addr(), it.len())));
        spans.sort_unstable();
        assert!(spans.windows(2).all(|pair| pair[0].0 + pair[0].1 <= pair[1].0), "{spans:?}");
        left.read_vectored(into)
    };
    let written = server.write(&starts.map(|at| buffer.piece(at, len)), fill);
    assert_eq!(written.unwrap().unwrap(), bytes.len());
    settle(&*client, &*server);
    let mut expected = vec![0; 2 * len];
    for (at, chunk) in starts.into_iter().zip(bytes.chunks(len)) {
        expected[at..at + len].copy_from_slice(chunk);
    }
    assert!(buffer.contents() == expected);
}

fn a_short_or_failed_write_leaves_the_rest_alone(way: Way) {
    let (client, server) = pair(way);
    let buffer = Buffer::new(&*client, &[7; 300], Access::ReadWrite);
    let to = [buffer.piece(200, 100), buffer.piece(0, 100), buffer.piece(100, 100)];
    let failed = server.write(&to, &mut |_| Err(io::Error::from_raw_os_error(libc::EISDIR)));
    assert_eq!(failed.unwrap().unwrap_err().raw_os_error(), Some(libc::EISDIR));
    assert_eq!(write(&*server, &to, &[]).unwrap(), 0);
    assert_eq!(write(&*server, &to, &[1; 150]).unwrap(), 150);
    settle(&*client, &*server);
    assert_eq!(buffer.contents(), [&[1; 50][..], &[7; 150], &[1; 100]].concat());
}

fn many_large_writes_arrive_intact(way: Way) {
    let (client, server) = pair(way);
    let bytes = noise(3, 7 * MAX_TRANSFER);
    let buffer = Buffer::new(&*client, &vec![0; bytes.len()], Access::ReadWrite);
    thread::scope(|scope| {
        for (i, chunk) in bytes.chunks(MAX_TRANSFER).enumerate() {
            let (server, to) = (&server, buffer.piece(i * MAX_TRANSFER, MAX_TRANSFER));
            scope.spawn(move || {
                write(&**server, &[to], chunk).unwrap();
                server.send(b"done", &[]).unwrap();
            });
        }
        receive(&*client, &*server, 7);
    });
    assert!(buffer.contents() == bytes);
}

fn overlapping_reads_fetch_what_was_exposed(way: Way) {
    let (client, server) = pair(way);
    let bytes = noise(4, 7 * MAX_TRANSFER);
    let buffer = Buffer::new(&*client, &bytes, Access::Read);
    let exposed = |i: usize| {
        let start = i * MAX_TRANSFER;
        [buffer.piece(start + MAX_TRANSFER - 9, 9), buffer.piece(start, MAX_TRANSFER - 9)]
    };
    (0..7).for_each(|i| client.send(b"write", &exposed(i)).unwrap());
    let mut received = receive(&*server, &*client, 7);
    // All are under way before the first is waited for.
    let started = (0..7).filter(|&i| server.start_fetch(i as u64, &exposed(i)).unwrap()).count();
    assert_eq!(started, if way == Way::Rdma { 7 } else { 0 });
    for (tag, cargo) in fetched(&*server, started).unwrap() {
        received[tag as usize].cargo = cargo.to_vec();
    }
    for (i, (message, chunk)) in received.iter().zip(bytes.chunks(MAX_TRANSFER)).enumerate() {
        let (head, tail) = chunk.split_at(MAX_TRANSFER - 9);
        assert!(read(&*server, &exposed(i), &message.cargo, 0) == [tail, head].concat());
        assert!(read(&*server, &exposed(i)[1..], &message.cargo, 9) == head);
    }
}

fn a_writer_never_waits_for_a_peer_that_does_not_read(way: Way) {
    // More than any socket buffer or a connection's share of staging memory, behind more messages
    // than there are credits.
    const COUNT: usize = 20;
    let (client, server) = pair(way);
    let buffer = Buffer::new(&*client, &vec![0; COUNT * MAX_TRANSFER], Access::ReadWrite);
    let bytes = noise(5, MAX_TRANSFER + COUNT);
    (0..100).for_each(|_| server.send(b"early", &[]).unwrap());
    for i in 0..COUNT {
        let to = [buffer.piece(i * MAX_TRANSFER, MAX_TRANSFER)];
        assert_eq!(write(&*server, &to, &bytes[i..][..MAX_TRANSFER]).unwrap(), MAX_TRANSFER);
        server.send(b"done", &[]).unwrap();
    }
    receive(&*client, &*server, 100 + COUNT);
    assert!(buffer.contents().chunks(MAX_TRANSFER).eq(bytes.windows(MAX_TRANSFER).take(COUNT)));
}

fn part_of_a_memory_can_be_registered(way: Way) {
    let (client, server) = pair(way);
    let memory = Arc::new(Memory::new(20_000, client.sharing()).unwrap());
    for turn in 0..400 {
        let registration = client.register(&memory, 5001..5004, Access::ReadWrite).unwrap();
        if turn % 100 == 99 {
            let address = memory.start().addr().get() as u64 + 5001;
            write(&*server, &[Remote { address, len: 3, key: registration.key() }], b"abc")
                .unwrap();
            settle(&*client, &*server);
        }
        server.wait(Duration::ZERO, false);
        server.poll(&mut |_| ()).unwrap();
    }
    assert_eq!(contents(&memory)[5000..5005], *b"\0abc\0");
}

fn no_write_lands_outside_its_registration(way: Way) {
    let site = Site::new(way);
    type Mistake = fn(Remote) -> Remote;
    let mistakes: [(Access, Mistake); 5] = [
        (Access::ReadWrite, |to| Remote { len: to.len + 1, ..to }),
        (Access::ReadWrite, |to| Remote { address: to.address - 1, ..to }),
        (Access::ReadWrite, |to| Remote { address: u64::MAX - 1, ..to }),
        (Access::ReadWrite, |to| Remote { key: to.key ^ 0x55, ..to }),
        (Access::Read, |to| to),
    ];
    for (access, mistake) in mistakes {
        let (client, server) = site.pair();
        let memory = Arc::new(Memory::new(4096, client.sharing()).unwrap());
        let registration = client.register(&memory, 100..200, access).unwrap();
        let address = memory.start().addr().get() as u64 + 100;
        let to = mistake(Remote { address, len: 100, key: registration.key() });
        // Which end notices first depends on the transport.
        let _ = write(&*server, &[to], &[1; 101]).and_then(|_| server.send(b"done", &[]));
        thread::scope(|scope| {
            scope.spawn(|| (death(&*server), server.close()));
            assert!(gather(&*client, 1).0.is_empty());
            client.close();
        });
        assert_eq!(contents(&memory), [0; 4096]);
    }
}

fn what_was_sent_before_a_close_arrives(way: Way) {
    let (client, server) = pair(way);
    client.send(b"never read", &[]).unwrap();
    server.send(b"goodbye", &[]).unwrap();
    server.close();
    assert!(server.send(b"more", &[]).is_err() && server.poll(&mut |_| ()).is_err());
    let (received, error) = gather(&*client, 2);
    assert_eq!(Vec::from_iter(received.iter().map(|it| &it.bytes)), [b"goodbye"]);
    assert!(error.is_some());
}

fn a_closed_connection_drains_and_is_never_written_again(way: Way) {
    let (client, server) = pair(way);
    let buffer = Buffer::new(&*client, &[0; 4096], Access::ReadWrite);
    write(&*server, &[buffer.piece(0, 4096)], &[1; 4096]).unwrap();
    settle(&*client, &*server);
    client.close();
    let start = Instant::now();
    while !client.is_drained() {
        assert!(start.elapsed() < LIMIT);
        let _ = server.poll(&mut |_| ());
        server.wait(Duration::from_millis(1), false);
    }
    let _ = write(&*server, &[buffer.piece(0, 4096)], &[2; 4096]);
    let _ = server.send(b"late", &[]);
    death(&*server);
    death(&*client);
    assert_eq!(buffer.contents(), [1; 4096]);
}

fn a_dropped_end_is_noticed(way: Way) {
    let site = Site::new(way);
    let (client, _) = site.pair();
    assert!(!death(&*client).message.is_empty());
    let (_, server) = site.pair();
    assert!(!death(&*server).message.is_empty());
}

fn wake_ends_the_current_wait_or_the_next(way: Way) {
    let (client, _server) = pair(way);
    let start = Instant::now();
    for spin in [false, true] {
        client.wake();
        client.wait(LIMIT, spin);
        thread::scope(|scope| {
            scope.spawn(|| client.wait(LIMIT, spin));
            thread::sleep(Duration::from_millis(20));
            client.wake();
        });
    }
    assert!(start.elapsed() < LIMIT);
}

fn an_idle_wait_sleeps(way: Way) {
    let (client, server) = pair(way);
    settle(&*client, &*server);
    let (start, mut waits) = (Instant::now(), 0);
    while start.elapsed() < Duration::from_millis(200) {
        client.poll(&mut |_| ()).unwrap();
        client.wait(Duration::from_millis(100), true);
        waits += 1;
    }
    assert!(waits < 10, "{waits} waits");
}

fn a_message_over_the_limit_is_refused(way: Way) {
    let (client, _server) = pair(way);
    assert_eq!(client.send(&vec![0; MAX_MESSAGE + 1], &[]).unwrap_err().errno, libc::EMSGSIZE);
}
