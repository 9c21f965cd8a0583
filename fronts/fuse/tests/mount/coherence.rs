//! What one mount has finished, the other sees at once. Neither ever waits for the other for good.

use std::fs::{self, File, Permissions};
use std::io::Write;
use std::os::unix::fs::{FileExt, MetadataExt, PermissionsExt};
use std::path::Path;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::thread;

use dafs_testkit::{Process, Transport, on_every_transport, pattern};

use crate::{Mounted, errno, two_mounts};

fn number_at(file: &File, offset: u64) -> u64 {
    let mut bytes = [0; 8];
    file.read_exact_at(&mut bytes, offset).unwrap();
    u64::from_le_bytes(bytes)
}

on_every_transport!(an_open_descriptor_sees_each_write_growth_and_truncation);
fn an_open_descriptor_sees_each_write_growth_and_truncation(transport: Transport) {
    let (a, b, _server) = two_mounts(transport, "");
    follow_changes(&a, &b);
}

#[test]
fn so_it_does_with_no_cache_and_through_layers() {
    for options in ["cache=0", "block=4K&cache=1M", "layers=compress"] {
        let (a, b, _server) = two_mounts(Transport::Shm, options);
        follow_changes(&a, &b);
    }
}

fn follow_changes(a: &Mounted, b: &Mounted) {
    let writer = a.open("file");
    let readers = [File::open(b.path("file")).unwrap(), b.open("file")];
    let mut model = Vec::new();
    for round in 0..24 {
        let (offset, data) = (round * 7919 % 150_000, pattern(round as u64, 1 + round * 1500));
        if round % 5 == 4 {
            writer.set_len(offset as u64).unwrap();
            model.resize(offset, 0);
        } else {
            writer.write_all_at(&data, offset as u64).unwrap();
            model.resize(model.len().max(offset + data.len()), 0);
            model[offset..offset + data.len()].copy_from_slice(&data);
        }
        for reader in &readers {
            let mut seen = vec![0; 200_000];
            let len = reader.read_at(&mut seen, 0).unwrap();
            assert!(seen[..len] == model, "round {round}: {len} bytes of {}", model.len());
            assert_eq!(reader.metadata().unwrap().len(), model.len() as u64);
        }
    }
}

#[test]
fn a_write_that_keeps_size_and_time_is_seen() {
    let (a, b, _server) = two_mounts(Transport::Shm, "");
    fs::write(a.path("file"), [0; 8]).unwrap();
    let (writer, reader) = (a.open("file"), File::open(b.path("file")).unwrap());
    for value in 1..20_u64 {
        writer.write_all_at(&value.to_le_bytes(), 0).unwrap();
        writer.set_modified(std::time::UNIX_EPOCH).unwrap();
        assert_eq!([number_at(&reader, 0), number_at(&reader, 0)], [value; 2]);
    }
}

#[test]
fn names_and_attributes_change_at_once() {
    let (a, b, _server) = two_mounts(Transport::Tcp, "");
    // A directory for each change, since the kernel keeps no names of one that was just recalled.
    let check = |dir: &str, change: fn(&Path)| {
        fs::create_dir_all(a.path(dir).join("sub")).unwrap();
        fs::write(a.path(dir).join("old"), "old").unwrap();
        let look = |mount: &Mounted| {
            ["old", "new", "sub", "."].map(|name| {
                let found = fs::symlink_metadata(mount.path(dir).join(name)).ok()?;
                Some((found.ino(), found.mode(), found.nlink(), found.len(), found.modified().ok()))
            })
        };
        let before = [look(&b), look(&b)];
        change(&a.path(dir));
        let after = look(&b);
        assert_ne!(after, before[1], "{dir}");
        assert_eq!(after, look(&a), "{dir}");
    };
    check("create", |at| fs::write(at.join("new"), "new").unwrap());
    check("remove", |at| fs::remove_file(at.join("old")).unwrap());
    check("rename", |at| fs::rename(at.join("old"), at.join("new")).unwrap());
    check("link", |at| fs::hard_link(at.join("old"), at.join("new")).unwrap());
    check("rmdir", |at| fs::remove_dir(at.join("sub")).unwrap());
    check("move", |at| fs::rename(at.join("sub"), at.join("new")).unwrap());
    check("chmod", |at| {
        fs::set_permissions(at.join("old"), Permissions::from_mode(0o400)).unwrap()
    });
    check("rewrite", |at| fs::write(at.join("old"), "longer").unwrap());
}

#[test]
fn a_name_that_was_moved_here_is_recalled_from_its_new_directory() {
    let (a, b, _server) = two_mounts(Transport::Shm, "");
    Process::run(a.shell("mkdir from to; echo data >from/file")).success();
    fs::rename(a.path("from/file"), a.path("to/file")).unwrap();
    fs::remove_file(b.path("to/file")).unwrap();
    assert_eq!(errno(fs::metadata(a.path("to/file"))), Some(libc::ENOENT));
}

#[test]
fn a_working_directory_survives_changes_beside_it() {
    let (a, b, _server) = two_mounts(Transport::Shm, "");
    let script = format!("mkdir dir; cd dir; mkdir '{}/other'; exec pwd -P", b.dir.display());
    let seen = Process::run(a.shell(&script)).success();
    assert_eq!(seen.trim_end(), a.path("dir").to_str().unwrap());
}

#[test]
fn a_reader_that_races_a_writer_never_goes_back_in_time() {
    const ROUNDS: u64 = 300;
    let (a, b, _server) = two_mounts(Transport::Shm, "");
    fs::write(a.path("file"), [0; 8]).unwrap();
    let done = AtomicU64::new(0);
    thread::scope(|scope| {
        let writer = scope.spawn(|| {
            let file = File::options().write(true).open(a.path("file")).unwrap();
            for value in 1..=ROUNDS {
                file.write_all_at(&value.to_le_bytes(), value * 8).unwrap();
                file.write_all_at(&value.to_le_bytes(), 0).unwrap();
                done.store(value, SeqCst);
                thread::sleep(std::time::Duration::from_micros(value % 10 * 200));
            }
        });
        let file = File::open(b.path("file")).unwrap();
        while !writer.is_finished() {
            let least = done.load(SeqCst);
            assert!(number_at(&file, 0) >= least);
            assert!(least == 0 || number_at(&file, least * 8) == least);
        }
    });
}

#[test]
fn mounts_that_write_parts_of_the_same_pages_lose_nothing() {
    let (a, b, _server) = two_mounts(Transport::Shm, "");
    a.open("file").set_len(1 << 20).unwrap();
    let place = |writer: u64, round: u64| round * 37 % 100 * 10_000 + writer * 8;
    thread::scope(|scope| {
        for (writer, mount) in (0..).zip([&a, &b, &a, &b]) {
            scope.spawn(move || {
                let file = mount.open("file");
                for round in 0..100_u64 {
                    file.write_all_at(&(round + 1).to_le_bytes(), place(writer, round)).unwrap();
                    assert_eq!(number_at(&file, place(writer, round / 2)), round / 2 + 1);
                }
            });
        }
    });
    for file in [a.open("file"), b.open("file")] {
        for (writer, round) in (0..4).flat_map(|writer| (0..100).map(move |n| (writer, n))) {
            assert_eq!(number_at(&file, place(writer, round)), round + 1);
        }
    }
}

#[test]
fn appends_from_two_mounts_are_whole_and_all_there() {
    let (a, b, _server) = two_mounts(Transport::Tcp, "");
    let line = |writer, round| format!("{writer} {round:0300}\n");
    thread::scope(|scope| {
        for (writer, mount) in [&a, &b].into_iter().enumerate() {
            scope.spawn(move || {
                let mut log = File::options().append(true).create(true).open(mount.path("log"));
                for round in 0..200 {
                    log.as_mut().unwrap().write_all(line(writer, round).as_bytes()).unwrap();
                }
            });
        }
    });
    let log = fs::read_to_string(a.path("log")).unwrap();
    let mut lines: Vec<_> = log.split_inclusive('\n').collect();
    lines.sort_by_key(|line| line.as_bytes()[0]);
    assert!(lines.into_iter().eq((0..400).map(|index| line(index / 200, index % 200))));
}

#[test]
fn mounts_that_change_one_directory_at_once_do_not_deadlock() {
    let (a, b, _server) = two_mounts(Transport::Shm, "");
    fs::create_dir(a.path("dir")).unwrap();
    thread::scope(|scope| {
        for (worker, mount) in [&a, &b, &a, &b].into_iter().enumerate() {
            scope.spawn(move || {
                for round in 0..40 {
                    let name = format!("{worker}-{round}");
                    fs::write(mount.path(&name), &name).unwrap();
                    fs::rename(mount.path(&name), mount.path("dir").join(&name)).unwrap();
                    assert!(fs::read_dir(mount.path("dir")).unwrap().count() > round);
                }
            });
        }
    });
    for mount in [&a, &b] {
        assert_eq!(fs::read_dir(mount.path("dir")).unwrap().count(), 160);
        assert_eq!(fs::read_dir(&mount.dir).unwrap().count(), 1);
    }
}

#[test]
fn a_file_that_another_mount_keeps_replacing_always_opens() {
    let (a, b, _server) = two_mounts(Transport::Shm, "");
    fs::write(a.path("file"), "0").unwrap();
    let done = AtomicU64::new(0);
    thread::scope(|scope| {
        let writer = scope.spawn(|| {
            for value in 1..=200 {
                fs::write(a.path("next"), value.to_string()).unwrap();
                fs::rename(a.path("next"), a.path("file")).unwrap();
                done.store(value, SeqCst);
            }
        });
        while !writer.is_finished() {
            let least = done.load(SeqCst);
            assert!(fs::read_to_string(b.path("file")).unwrap().parse::<u64>().unwrap() >= least);
        }
    });
}
