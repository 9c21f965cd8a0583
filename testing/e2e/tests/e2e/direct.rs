//! The direct API: registered buffers, completion groups, chains and recall callbacks.

use std::os::fd::AsFd;
use std::ptr::NonNull;
use std::sync::{Arc, Mutex};

use dafs_client::direct::{Buffer, Completion, Group};
use dafs_client::layer::Recalled;
use dafs_client::{Advice, Client, OpenOptions};
use dafs_testkit::{PATIENCE, Transport, on_every_transport, pattern};
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::mm::{MapFlags, ProtFlags, mmap};

use crate::clients::{connect, growth, open, read, server, write};

on_every_transport!(
    many_reads_are_in_flight_at_once,
    a_vectored_transfer_of_any_size_is_coherent_with_the_cache,
    the_applications_own_memory_can_be_registered,
    registered_memory_is_never_registered_again,
    a_mapped_file_can_be_read_into_and_written_from,
);

fn next(group: &Group) -> Completion {
    group.wait(Some(PATIENCE)).expect("a completion")
}

fn filled(client: &Client, bytes: &[u8]) -> Buffer {
    let mut buffer = client.register(bytes.len()).unwrap();
    buffer.copy_from_slice(bytes);
    buffer
}

fn registered_memory_is_never_registered_again(transport: Transport) {
    let (server, data) = (server(transport), pattern(1, 300_000));
    server.put("file", &data);
    let client = connect(&server, "cache=0");
    let (file, mut memory) = (open(&client, "file"), client.register(data.len()).unwrap());
    let made = growth(&client, "registrations", || {
        for start in (0..data.len()).step_by(10_000) {
            let part = &mut memory[start..start + 10_000];
            assert_eq!(file.read_at(part, start as u64), Ok(part.len()));
            write(&file, (data.len() + start) as u64, part);
        }
    });
    // A server on this host is given a bounce buffer, which it keeps only while that is in use.
    assert!(made == 0 || transport == Transport::Shm, "{made} registrations");
    assert!(*memory == data && client.read("file").unwrap() == data.repeat(2));
}

fn a_mapped_file_can_be_read_into_and_written_from(transport: Transport) {
    const LEN: usize = 3 << 19;
    let (server, data) = (server(transport), pattern(1, LEN));
    server.put("file", &data);
    // An adapter may write to a mapping of tmpfs, but not to one of a file on a disk.
    let local = tempfile::NamedTempFile::new_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
    local.as_file().set_len(LEN as u64).unwrap();
    // SAFETY: the kernel picks the place, nobody else has the file, and it is never unmapped.
    let mapped = unsafe {
        let both = ProtFlags::READ | ProtFlags::WRITE;
        let start = mmap(std::ptr::null_mut(), LEN, both, MapFlags::SHARED, &local, 0).unwrap();
        std::slice::from_raw_parts_mut(start.cast::<u8>(), LEN)
    };
    let client = connect(&server, "cache=0");
    assert_eq!(open(&client, "file").read_at(mapped, 0), Ok(LEN));
    write(&open(&client, "copy"), 0, mapped);
    assert!(*mapped == data && client.read("copy").unwrap() == data);
}

fn many_reads_are_in_flight_at_once(transport: Transport) {
    const PAGE: usize = 4096;
    let (server, data) = (server(transport), pattern(1, 100 * PAGE - 10));
    server.put("pages", &data);
    let client = connect(&server, "cache=0");
    let (file, group) = (client.open("pages").unwrap(), client.completion_group().unwrap());
    let mut memory = client.register(101 * PAGE).unwrap();
    for page in (0..101).rev() {
        group.read(&file, (page * PAGE) as u64, vec![memory.split_off(page * PAGE)], page as u64);
    }
    assert_eq!(group.pending(), 101);
    for _ in 0..101 {
        let Completion { tag, result, buffers, .. } = next(&group);
        let expected = data.chunks(PAGE).nth(tag as usize).unwrap_or_default();
        assert_eq!(&buffers[0][..result.unwrap()], expected, "page {tag}");
    }
    assert!(group.wait(None).is_none());
    assert_eq!(client.counter("registrations"), Some(1));
}

fn a_vectored_transfer_of_any_size_is_coherent_with_the_cache(transport: Transport) {
    let server = server(transport);
    let (client, other) = (connect(&server, ""), connect(&server, ""));
    let (file, group) = (open(&client, "f"), client.completion_group().unwrap());
    let mut expected = pattern(1, 50_000);
    write(&file, 0, &expected);

    let parts = [pattern(2, 3), pattern(3, 1_500_000), pattern(4, 700_001)];
    group.write(&file, 40_000, parts.iter().map(|part| filled(&client, part)).collect(), 7);
    let done = next(&group);
    assert_eq!((done.tag, done.result), (7, Ok(2_200_004)));
    expected.splice(40_000.., parts.concat());
    assert!(read(&file, 0, 3 << 20) == expected);

    write(&open(&other, "f"), 1, b"theirs");
    write(&file, 20_000, b"mine");
    expected[1..7].copy_from_slice(b"theirs");
    expected[20_000..20_004].copy_from_slice(b"mine");
    group.read(&file, 0, done.buffers, 8);
    let done = next(&group);
    assert_eq!(done.result, Ok(2_200_004));
    assert!(done.buffers.iter().flat_map(|buffer| buffer.iter()).eq(&expected[..2_200_004]));
}

fn the_applications_own_memory_can_be_registered(transport: Transport) {
    let server = server(transport);
    let client = connect(&server, "");
    let (file, group) = (open(&client, "f"), client.completion_group().unwrap());
    let mut memory = [pattern(1, 10_000), vec![0; 10_000]].concat();
    let start = NonNull::new(memory.as_mut_ptr()).unwrap();
    // SAFETY: `memory` is not touched until both buffers have been dropped.
    let mut source = unsafe { client.register_raw(start, 20_000) }.unwrap();
    let target = source.split_off(10_000);
    group.write(&file, 0, vec![source], 0);
    assert_eq!(next(&group).result, Ok(10_000));
    group.read(&file, 0, vec![target], 0);
    assert_eq!(next(&group).result, Ok(10_000));
    assert!(memory == pattern(1, 10_000).repeat(2));
}

#[test]
fn a_request_that_cannot_start_gives_its_buffers_back() {
    let server = server(Transport::Shm);
    server.put("f", b"data");
    let (client, stranger) = (connect(&server, ""), connect(&server, ""));
    let (file, group) = (client.open("f").unwrap(), client.completion_group().unwrap());
    let refused = |errno| {
        let done = next(&group);
        assert_eq!((done.result.unwrap_err().errno(), &*done.buffers[0]), (errno, &b"keep"[..]));
    };
    group.write(&file, 0, vec![filled(&client, b"keep")], 0);
    refused(libc::EBADF);
    group.read(&file, u64::MAX, vec![filled(&client, b"keep")], 0);
    refused(libc::EINVAL);
    group.read(&file, 0, vec![filled(&stranger, b"keep")], 0);
    refused(libc::EINVAL);
    group.read_file("missing", 0, vec![filled(&client, b"keep")], 0);
    refused(libc::ENOENT);
}

#[test]
fn a_chain_opens_reads_and_closes_in_one_round_trip() {
    let server = server(Transport::Tcp);
    server.put("f", &pattern(1, 100_000));
    let (client, writer) = (connect(&server, ""), connect(&server, ""));
    let group = client.completion_group().unwrap();
    let fetch = |path| {
        group.read_file(path, 0, vec![client.register(200_000).unwrap()], 0);
        let done = next(&group);
        done.buffers[0][..done.result.unwrap()].to_vec()
    };
    assert_eq!(growth(&client, "requests", || assert!(fetch("f") == pattern(1, 100_000))), 1);

    writer.write("delayed", "not written back yet").unwrap();
    writer.symlink("f", "link").unwrap();
    client.write("own", "nor this").unwrap();
    assert_eq!(fetch("delayed"), b"not written back yet");
    assert_eq!(fetch("own"), b"nor this");
    assert!(fetch("link") == pattern(1, 100_000));
    // Nothing is left open that a share reservation would meet.
    writer.open_with("f", &OpenOptions::new().read(true).deny_read(true)).unwrap();
}

#[test]
fn the_descriptor_is_readable_exactly_while_a_completion_is_ready() {
    let server = server(Transport::Shm);
    server.put("f", b"data");
    let client = connect(&server, "");
    let (file, group) = (client.open("f").unwrap(), client.completion_group().unwrap());
    let is_readable = |tv_sec| {
        let mut watched = [PollFd::from_borrowed_fd(group.as_fd(), PollFlags::IN)];
        poll(&mut watched, Some(&Timespec { tv_sec, tv_nsec: 0 })).unwrap() == 1
    };
    file.advise_server(0, 0, Advice::WillNeed).unwrap();
    for tag in 0..3 {
        assert!(!is_readable(0));
        group.read(&file, 0, vec![client.register(10).unwrap()], tag);
        assert!(is_readable(PATIENCE.as_secs() as i64));
        assert_eq!(group.poll().map(|done| (done.tag, done.result)), Some((tag, Ok(4))));
    }
}

#[test]
fn a_recall_callback_can_write_back_what_the_application_has_cached() {
    let server = server(Transport::Shm);
    let (client, reader) = (connect(&server, "cache=0"), connect(&server, ""));
    let file = Arc::new(open(&client, "f"));
    assert!(file.request_delegation(true).unwrap().write);
    let seen = Arc::new(Mutex::new(Vec::new()));
    let (log, own) = (Arc::clone(&seen), Arc::clone(&file));
    let subscription = file.on_recall(move |what| {
        if matches!(what, Recalled::Writing(_)) {
            write(&own, 0, b"kept by the application");
        }
        log.lock().unwrap().push(what.clone());
    });
    let _subscription = subscription.unwrap();
    assert_eq!(reader.read("f").unwrap(), b"kept by the application");
    assert_eq!(*seen.lock().unwrap(), [Recalled::Writing(0..u64::MAX)]);
    let delegation = file.delegation().unwrap();
    assert!(delegation.read && !delegation.write);
}

#[test]
fn a_synchronous_write_leaves_nothing_to_commit() {
    let server = server(Transport::Tcp);
    let client = connect(&server, "");
    let options = dafs_client::OpenOptions::new().write(true).create(true);
    let file = client.open_with("file", &options.custom_flags(libc::O_DSYNC)).unwrap();
    let group = client.completion_group().unwrap();
    for tag in 0..4 {
        group.write(&file, tag * 4096, vec![client.register(4096).unwrap()], tag);
    }
    (0..4).for_each(|_| assert_eq!(group.wait(None).unwrap().result, Ok(4096)));
    // What is left to commit is reported as lost if the server's host fails.
    assert_eq!(crate::clients::growth(&client, "requests", || client.flush().unwrap()), 0);
}
