//! Holes, copies on the server, and files with no name.

use std::fs;
use std::os::unix::fs::{FileExt, MetadataExt};

use dafs_client::{Client, Extent, File, OpenOptions};
use dafs_testkit::{Server, Transport, on_every_transport, pattern, wait_until};
use rustix::fs::SeekFrom;

use crate::clients::{connect, growth, open, read, server, stacked, write};

const M: u64 = 1 << 20;

on_every_transport!(holes_are_those_of_a_local_file, a_copy_stays_on_the_server);

fn holes_are_those_of_a_local_file(transport: Transport) {
    let server = server(transport);
    let clients = [connect(&server, ""), connect(&server, "")];
    let files = clients.each_ref().map(|client| open(client, "file"));
    let local = fs::File::create(server.home().join("local")).unwrap();
    let compare = |first: usize| {
        for offset in [0, 1, M, 3 * M, 8 * M, 8 * M + 1, 1 << 30, 1 << 40, u64::MAX] {
            for (what, whence) in
                [(Extent::Data, SeekFrom::Data(offset)), (Extent::Hole, SeekFrom::Hole(offset))]
            {
                for file in [&files[first], &files[1 - first]] {
                    let expected = rustix::fs::seek(&local, whence).ok();
                    assert_eq!(file.find_extent(offset, what), Ok(expected), "{whence:?}");
                }
            }
        }
    };
    compare(0);
    // Each write is still delayed when its own client, or the other, looks for it.
    for (turn, offset) in [0, 8 * M, 3 * M, 1 << 30].into_iter().enumerate() {
        let data = pattern(offset, 64 << 10);
        write(&files[turn % 2], offset, &data);
        local.write_all_at(&data, offset).unwrap();
        compare(turn / 2);
    }
    files[0].set_len(1 << 39).unwrap();
    local.set_len(1 << 39).unwrap();
    compare(1);
}

#[test]
fn layers_show_holes_in_whole_chunks() {
    let server = server(Transport::Shm);
    for (layers, chunk) in
        [("compress", 64 << 10), ("encrypt", 16 << 10), ("compress,encrypt", 64 << 10)]
    {
        let clients = [(); 2].map(|()| connect(&server, &stacked(&server, layers)));
        let [ours, theirs] = clients.each_ref().map(|client| open(client, layers));
        let next = |file: &File, offset| {
            [Extent::Data, Extent::Hole].map(|what| file.find_extent(offset, what).unwrap())
        };
        assert_eq!(next(&ours, 0), [None, None]);
        write(&ours, M, &pattern(1, 2 * M as usize));
        write(&ours, (1 << 39) + 5, b"far");
        ours.set_len(1 << 40).unwrap();
        ours.allocate(libc::FALLOC_FL_PUNCH_HOLE | libc::FALLOC_FL_KEEP_SIZE, 2 * M - 1, M)
            .unwrap();
        let check = |file: &File| {
            assert_eq!(next(file, 7), [Some(M), Some(7)]);
            assert_eq!(next(file, M + 7), [Some(M + 7), Some(2 * M)]);
            assert_eq!(next(file, 2 * M), [Some(3 * M - chunk), Some(2 * M)]);
            assert_eq!(next(file, 3 * M), [Some(1 << 39), Some(3 * M)]);
            assert_eq!(next(file, 1 << 39), [Some(1 << 39), Some((1 << 39) + chunk)]);
            assert_eq!(next(file, (1 << 40) - 1), [None, Some((1 << 40) - 1)]);
            assert_eq!([next(file, 1 << 40), next(file, u64::MAX)], [[None, None]; 2]);
        };
        check(&ours);
        check(&theirs);
        // The close turns the log into an index.
        ours.close().unwrap();
        check(&theirs);
    }
}

#[test]
fn a_full_file_shows_its_end_with_no_request_and_a_punched_hole_at_once() {
    let server = server(Transport::Shm);
    server.put("file", &pattern(1, M as usize));
    let client = connect(&server, "");
    let file = open(&client, "file");
    let first_hole = || file.find_extent(0, Extent::Hole).unwrap();
    assert_eq!(growth(&client, "requests", || assert_eq!(first_hole(), Some(M))), 0);
    file.allocate(libc::FALLOC_FL_PUNCH_HOLE | libc::FALLOC_FL_KEEP_SIZE, M / 2, M / 4).unwrap();
    assert_eq!(first_hole(), Some(M / 2));
}

fn a_copy_stays_on_the_server(transport: Transport) {
    let server = server(transport);
    let (client, other) = (connect(&server, ""), connect(&server, ""));
    let mut expected = pattern(1, 300_000);
    server.put("from", &expected);
    server.put("to", &pattern(2, 100_000));
    let (from, to) = (open(&client, "from"), open(&client, "to"));
    // Both clients have the target cached, and delayed writes to the source.
    let head = read(&to, 0, 200_000)[..10].to_vec();
    assert_eq!(other.read("to").unwrap().len(), 100_000);
    write(&from, 5, b"mine");
    write(&open(&other, "from"), 300_000, b"theirs");
    expected[5..9].copy_from_slice(b"mine");
    let expected = [&head, &expected[..], b"theirs"].concat();

    let copy = || assert_eq!(from.copy_on_server(0, &to, 10, u64::MAX), Ok(300_006));
    assert_eq!(growth(&client, "blocks_fetched", copy), 0);
    assert_eq!(from.copy_on_server(300_006, &to, M, 10), Ok(0));
    assert_eq!(to.metadata().unwrap().len(), 300_016);
    assert!(read(&to, 0, M as usize) == expected && other.read("to").unwrap() == expected);
}

#[test]
fn a_copy_longer_than_one_request_is_whole() {
    let server = server(Transport::Shm);
    let client = connect(&server, "");
    let (from, to) = (open(&client, "from"), open(&client, "to"));
    write(&from, 64 * M - 2, b"across");
    assert_eq!(from.copy_on_server(0, &to, 1, u64::MAX), Ok(64 * M + 4));
    assert_eq!(read(&to, 64 * M - 2, 100), b"\0across");
}

#[test]
fn a_copy_has_one_result_wherever_its_data_goes() {
    let server = server(Transport::Tcp);
    let errno = |copied: dafs_client::Result<u64>| copied.unwrap_err().errno();
    for (round, options) in [String::new(), stacked(&server, "compress,encrypt")].iter().enumerate()
    {
        let (client, other) = (connect(&server, options), connect(&server, options));
        let (name, data) = (format!("file{round}"), pattern(1, 50_000));
        let file = open(&client, &name);
        write(&file, 0, &data);
        let far = open(&other, &format!("far{round}"));
        assert_eq!(
            errno(file.copy_on_server(0, &far, 0, 1)),
            [libc::EXDEV, libc::EOPNOTSUPP][round]
        );
        assert_eq!(file.copy_range(1, &far, 0, M), Ok(49_999));
        assert!(read(&far, 0, 60_000) == data[1..]);

        assert_eq!(file.copy_range(0, &file, 50_000, M), Ok(50_000));
        assert!(read(&file, 0, 200_000) == data.repeat(2));
        assert_eq!(errno(file.copy_range(0, &file, 10, 11)), libc::EINVAL);
        assert_eq!(errno(file.copy_range(0, &file, u64::MAX, 1)), libc::EINVAL);
        let appender = client.open_with(&name, &OpenOptions::new().append(true)).unwrap();
        let reader = client.open(&name).unwrap();
        for (from, to) in [(&file, &appender), (&file, &reader), (&appender, &file)] {
            assert_eq!(errno(from.copy_range(0, to, M, 1)), libc::EBADF);
        }
        assert_eq!(errno(client.open("/").unwrap().copy_range(0, &file, 0, 1)), libc::EISDIR);
        assert_eq!(file.find_extent(7, Extent::Hole), Ok(Some(100_000)));
    }
}

fn unnamed(client: &Client, flags: i32) -> dafs_client::Result<File> {
    client.open_with("/", &OpenOptions::from_flags(libc::O_TMPFILE | flags, 0o600)?)
}

fn unnamed_files_of(server: &mut Server) -> usize {
    let open = fs::read_dir(format!("/proc/{}/fd", server.process().pid())).unwrap().flatten();
    let is_unnamed = |it: &fs::Metadata| it.is_file() && it.len() == 7;
    open.filter_map(|fd| fs::metadata(fd.path()).ok()).filter(is_unnamed).count()
}

#[test]
fn an_unnamed_file_shows_only_once_it_is_linked_and_then_whole() {
    let server = server(Transport::Tcp);
    for (round, options) in [String::new(), stacked(&server, "encrypt")].iter().enumerate() {
        let (client, other) = (connect(&server, options), connect(&server, options));
        let (name, data) = (format!("file{round}"), pattern(1, 100_000));
        let file = unnamed(&client, libc::O_RDWR).unwrap();
        write(&file, 0, &data);
        assert_eq!(file.metadata().unwrap().links(), 0);
        assert_eq!(other.read_dir("/").unwrap().count(), round);
        file.hard_link(&name).unwrap();
        let stored = fs::metadata(server.export().join(&name)).unwrap();
        assert!(stored.len() >= 100_000 && stored.mode() & 0o7777 == 0o600);
        assert_eq!(file.hard_link(&name).unwrap_err().errno(), libc::EEXIST);
        write(&file, 100_000, b"more");
        assert_eq!(file.metadata().unwrap().links(), 1);
        file.close().unwrap();
        for reader in [&other, &client] {
            assert!(reader.read(&name).unwrap() == [&data[..], b"more"].concat());
        }
        client.disconnect().unwrap();
    }
}

#[test]
fn an_unnamed_file_ends_with_its_close() {
    let mut server = server(Transport::Shm);
    let client = connect(&server, "");
    assert_eq!(unnamed(&client, libc::O_RDONLY).unwrap_err().errno(), libc::EINVAL);
    let file = unnamed(&client, libc::O_RDWR | libc::O_EXCL).unwrap();
    write(&file, 0, b"scratch");
    file.sync_all().unwrap();
    assert_eq!(file.hard_link("name").unwrap_err().errno(), libc::ENOENT);
    assert_eq!((read(&file, 0, 10), unnamed_files_of(&mut server)), (b"scratch".to_vec(), 1));
    write(&file, 0, b"S");
    file.close().unwrap();
    wait_until("the server lets the file go", || unnamed_files_of(&mut server) == 0);
    client.disconnect().unwrap();
}

#[test]
fn crossed_copies_beside_writes_never_wait_for_each_other() {
    let server = server(Transport::Shm);
    let clients = [connect(&server, ""), connect(&server, "")];
    ["0", "1"].iter().for_each(|name| server.put(name, &[0; 32 << 10]));
    std::thread::scope(|scope| {
        for (own, client) in clients.iter().enumerate() {
            let (mine, theirs) = (own.to_string(), (1 - own).to_string());
            let (from, to, written) =
                (open(client, &theirs), open(client, &mine), open(client, &mine));
            scope.spawn(move || (0..200).for_each(|n| write(&written, 0, &[n; 100])));
            scope.spawn(move || {
                (0..200)
                    .for_each(|_| assert_eq!(from.copy_on_server(0, &to, 16 << 10, 100), Ok(100)));
            });
        }
    });
    for (name, client) in ["0", "1"].iter().zip(clients.iter().rev()) {
        let bytes = client.read(name).unwrap();
        assert_eq!(bytes[..100], [199; 100]);
        assert!(bytes[16 << 10..][..100].iter().all(|byte| *byte == bytes[16 << 10]));
    }
}
