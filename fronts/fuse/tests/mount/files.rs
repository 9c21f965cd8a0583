//! One mount behaves as a disk does.

use std::collections::BTreeSet;
use std::ffi::OsStr;
use std::fs::{self, File};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};

use dafs_testkit::{Process, Server, Transport, on_every_transport, pattern};
use rustix::fs::{XattrFlags, getxattr, listxattr, removexattr, setxattr};
use rustix::io::Errno;

use crate::Mounted;

on_every_transport!(what_is_written_reaches_the_export_and_reads_back);
fn what_is_written_reaches_the_export_and_reads_back(transport: Transport) {
    let server = Server::start(transport);
    let data = pattern(1, (3 << 20) + 17);
    for (name, options) in [("small", "cache=1M"), ("none", "cache=0"), ("usual", "")] {
        let mount = Mounted::new(&server, options);
        fs::write(mount.path(name), &data).unwrap();
        assert!(fs::read(mount.path(name)).unwrap() == data);
        mount.open(name).sync_all().unwrap();
        assert!(fs::read(server.export().join(name)).unwrap() == data);
    }
}

#[test]
fn a_long_listing_has_each_name_once_and_can_be_rewound() {
    let server = Server::start(Transport::Shm);
    let name = |index| [format!("{index:040}\n").as_bytes(), b"\xff"].concat();
    let mut expected: BTreeSet<_> = (0..3000).map(name).collect();
    for name in &expected {
        File::create(server.export().join(OsStr::from_bytes(name))).unwrap();
    }
    expected.extend([b".".to_vec(), b"..".to_vec()]);
    let mount = Mounted::new(&server, "");
    let mut dir = rustix::fs::Dir::new(File::open(&mount.dir).unwrap()).unwrap();
    let all: Vec<_> = dir.by_ref().map(Result::unwrap).collect();
    let mut names: Vec<_> = all.iter().map(|entry| entry.file_name().to_bytes()).collect();
    names.sort();
    assert!(names.iter().eq(&expected));

    dir.seek(all[99].offset()).unwrap();
    assert_eq!(dir.next().unwrap().unwrap().file_name(), all[100].file_name());
    fs::write(mount.path("late"), "").unwrap();
    dir.rewind();
    assert_eq!(dir.count(), expected.len() + 1);
}

#[test]
fn every_kind_of_open_sees_the_writes_of_every_other() {
    let server = Server::start(Transport::Shm);
    let mount = Mounted::new(&server, "");
    let path = mount.path("file");
    fs::write(&path, [0; 8192]).unwrap();
    let open = |read, write, flags| {
        File::options().read(read).write(write).custom_flags(flags).open(&path).unwrap()
    };
    let readers = [open(true, false, 0), open(true, true, 0), open(true, false, libc::O_DIRECT)];
    let writers = [open(false, true, 0), open(true, true, 0), open(true, true, libc::O_DIRECT)];
    for (writer, value) in writers.iter().cycle().zip(1..30) {
        writer.write_all_at(&[value; 100], 4050).unwrap();
        for reader in &readers {
            let mut seen = [0; 100];
            reader.read_exact_at(&mut seen, 4050).unwrap();
            assert_eq!(seen, [value; 100]);
        }
    }
}

#[test]
fn a_synchronous_write_is_on_the_server_when_it_returns() {
    let server = Server::start(Transport::Shm);
    let mount = Mounted::new(&server, "");
    for (name, read) in [("write-only", false), ("read-write", true)] {
        let mut options = File::options();
        options.read(read).write(true).create_new(true).custom_flags(libc::O_DSYNC);
        let file = options.open(mount.path(name)).unwrap();
        file.write_all_at(b"durable", 0).unwrap();
        assert_eq!(fs::read(server.export().join(name)).unwrap(), b"durable");
    }
}

#[test]
fn extended_attributes_are_stored_listed_and_removed() {
    let server = Server::start(Transport::Shm);
    let mount = Mounted::new(&server, "");
    let (path, mut room) = (mount.path("file"), [0; 64]);
    fs::write(&path, "").unwrap();
    setxattr(&path, "user.colour", b"blue", XattrFlags::CREATE).unwrap();
    assert_eq!(setxattr(&path, "user.colour", b"red", XattrFlags::CREATE), Err(Errno::EXIST));
    assert_eq!(getxattr(&path, "user.colour", &mut room[..3]), Err(Errno::RANGE));
    assert_eq!(getxattr(server.export().join("file"), "user.colour", &mut room), Ok(4));
    let len = listxattr(&path, &mut room).unwrap();
    assert_eq!(&room[..len], b"user.colour\0");
    assert_eq!(Process::run(mount.shell("getfattr --only-values -d file")).success(), "blue");
    removexattr(&path, "user.colour").unwrap();
    assert_eq!(getxattr(&path, "user.colour", &mut room), Err(Errno::NODATA));
}

#[test]
fn each_process_has_cache_hints_of_its_own() {
    let server = Server::start(Transport::Shm);
    let mount = Mounted::new(&server, "");
    let path = mount.path("file");
    fs::write(&path, "").unwrap();
    let set = |name, value: &str| setxattr(&path, name, value.as_bytes(), XattrFlags::empty());
    set("dafs.priority", "3").unwrap();
    set("dafs.policy", "mru").unwrap();
    assert_eq!(set("dafs.policy", "fifo"), Err(Errno::INVAL));
    let in_another_thread = |name| {
        let mut room = [0; 8];
        let get = || getxattr(&path, name, &mut room).unwrap();
        let len = std::thread::scope(|scope| scope.spawn(get).join().unwrap());
        room[..len].to_vec()
    };
    assert_eq!(in_another_thread("dafs.priority"), b"3");
    assert_eq!(in_another_thread("dafs.policy"), b"mru");
    let script = "for hint in priority policy; do getfattr --only-values -n dafs.$hint file; done";
    assert_eq!(Process::run(mount.shell(script)).success(), "0lru");
}

#[test]
fn a_file_outlives_its_last_name_while_it_is_open() {
    let server = Server::start(Transport::Shm);
    let mount = Mounted::new(&server, "cache=1M");
    let (file, data) = (mount.open("file"), pattern(2, 2 << 20));
    fs::remove_file(mount.path("file")).unwrap();
    file.write_all_at(&data, 0).unwrap();
    let mut seen = vec![0; data.len()];
    file.read_exact_at(&mut seen, 0).unwrap();
    assert!(seen == data);
    assert_eq!(file.metadata().unwrap().nlink(), 0);
    assert_eq!(fs::read_dir(server.export()).unwrap().count(), 0);
}

#[test]
fn a_place_in_a_listing_stays_good_while_earlier_names_are_removed() {
    let server = Server::start(Transport::Shm);
    (0..3000).for_each(|n| server.put(format!("n{n}"), b""));
    let mount = Mounted::new(&server, "");
    let script = "perl -e 'opendir $dir, q(.);
        while (push(@places, telldir $dir), defined($name = readdir $dir)) { push @names, $name }
        unlink @names[10 .. 19]; seekdir $dir, $places[10]; readdir $dir;
        seekdir $dir, $places[2500]; print readdir($dir) eq $names[2500] ? q(same) : q(another)'";
    assert_eq!(Process::run(mount.shell(script)).success(), "same");
}
