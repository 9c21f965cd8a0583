//! `flock` and `fcntl` locks, within a mount and across mounts.

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::FileExt;
use std::thread;

use dafs_testkit::{Process, Transport, wait_until};
use libc::{F_GETLK, F_OFD_SETLK, F_OFD_SETLKW, F_RDLCK, F_SETLK, F_UNLCK, F_WRLCK};

use crate::{Mounted, errno, two_mounts, wait_until_blocked};

fn fcntl(file: &File, command: i32, kind: i32, start: i64, len: i64) -> io::Result<libc::flock> {
    let mut lock =
        libc::flock { l_type: kind as _, l_whence: 0, l_start: start, l_len: len, l_pid: 0 };
    // SAFETY: each of these commands takes a pointer to one `flock`.
    let failed = unsafe { libc::fcntl(file.as_raw_fd(), command, &raw mut lock) } != 0;
    if failed { Err(io::Error::last_os_error()) } else { Ok(lock) }
}

#[test]
fn ranges_conflict_across_mounts_until_any_descriptor_is_closed() {
    let (a, b, _server) = two_mounts(Transport::Tcp, "");
    let (ours, theirs) = (a.open("file"), b.open("file"));
    fcntl(&ours, F_SETLK, F_WRLCK, 10, 10).unwrap();
    fcntl(&ours, F_SETLK, F_RDLCK, 100, 0).unwrap();
    assert_eq!(errno(fcntl(&theirs, F_SETLK, F_RDLCK, 19, 1)), Some(libc::EAGAIN));
    fcntl(&theirs, F_SETLK, F_WRLCK, 20, 80).unwrap();
    fcntl(&theirs, F_SETLK, F_RDLCK, 200, 1).unwrap();
    let test = |start, len| {
        let found = fcntl(&theirs, F_GETLK, F_WRLCK, start, len).unwrap();
        (i32::from(found.l_type), found.l_start, found.l_len)
    };
    assert_eq!([test(0, 50), test(500, 1)], [(F_WRLCK, 10, 10), (F_RDLCK, 100, 0)]);
    theirs.try_lock().expect("flock does not conflict with a range");
    drop(a.open("file"));
    assert_eq!(test(0, 0).0, F_UNLCK);
}

#[test]
fn locks_of_an_open_file_last_until_its_last_close() {
    let (a, b, _server) = two_mounts(Transport::Shm, "");
    let flock = |file: &File| file.try_lock().is_ok();
    let range = |file: &File| fcntl(file, F_OFD_SETLK, F_WRLCK, 0, 1).is_ok();
    for (name, take) in [("flock", &flock as &dyn Fn(&File) -> bool), ("range", &range)] {
        let first = a.open(name);
        assert!(take(&first));
        let copy = first.try_clone().unwrap();
        drop(first);
        assert!(!take(&a.open(name)) && !take(&b.open(name)));
        drop(copy);
        wait_until("the lock is free", || take(&b.open(name)));
    }
}

#[test]
fn a_counter_under_a_lock_loses_no_step() {
    let (a, b, _server) = two_mounts(Transport::Shm, "");
    a.open("file").set_len(8).unwrap();
    let read = |file: &File| {
        let mut bytes = [0; 8];
        file.read_exact_at(&mut bytes, 0).unwrap();
        u64::from_le_bytes(bytes)
    };
    thread::scope(|scope| {
        for mount in [&a, &b, &a, &b] {
            scope.spawn(|| {
                let file = mount.open("file");
                for _ in 0..50 {
                    fcntl(&file, F_OFD_SETLKW, F_WRLCK, 0, 8).unwrap();
                    file.write_all_at(&(read(&file) + 1).to_le_bytes(), 0).unwrap();
                    fcntl(&file, F_OFD_SETLK, F_UNLCK, 0, 8).unwrap();
                }
            });
        }
    });
    assert_eq!(read(&a.open("file")), 200);
}

#[test]
fn a_wait_for_a_lock_ends_with_a_signal_or_with_the_holder() {
    let (a, b, _server) = two_mounts(Transport::Shm, "");
    let mut holder = Process::spawn(a.shell("exec 9>file; flock 9; echo held; exec sleep 600"));
    holder.wait_for("held");
    let timed_out = Process::run(b.shell("exec flock -w 0.2 -E 7 file true"));
    assert_eq!(timed_out.status.code(), Some(7));
    let [mut killed, mut patient] = [(); 2].map(|()| {
        let waiter = Process::spawn(b.shell("exec flock file echo got it"));
        wait_until_blocked(&waiter);
        waiter
    });
    killed.kill();
    holder.kill();
    assert_eq!(patient.finish().success(), "got it\n");
}

/// Makes this process one whose closes the mount need not hear of.
fn scan(mount: &Mounted) {
    (0..20).for_each(|_| drop(File::open(mount.path("file")).unwrap()));
}

#[test]
fn a_process_that_only_reads_files_pays_two_requests_for_each() {
    let (mount, _, server) = two_mounts(Transport::Shm, "");
    server.put("file", b"text");
    wait_until("an open and a release are all", || {
        let before = mount.counter("kernel_requests");
        (0..10).for_each(|_| scan(&mount));
        mount.counter("kernel_requests") - before < 200 * 23 / 10
    });
}

#[test]
fn a_scanners_first_lock_ends_with_its_last_close_and_later_ones_with_any() {
    let (a, b, _server) = two_mounts(Transport::Shm, "");
    let theirs = b.open("file");
    let is_free = || i32::from(fcntl(&theirs, F_GETLK, F_WRLCK, 0, 0).unwrap().l_type) == F_UNLCK;
    scan(&a);
    let first = File::open(a.path("file")).unwrap();
    fcntl(&first, F_SETLK, F_RDLCK, 0, 1).unwrap();
    assert!(!is_free());
    drop(first);
    wait_until("the lock is free", is_free);

    scan(&a);
    let second = File::open(a.path("file")).unwrap();
    fcntl(&second, F_SETLK, F_RDLCK, 0, 1).unwrap();
    drop(second.try_clone().unwrap());
    assert!(is_free());
}

#[test]
fn the_late_release_of_a_closed_file_never_ends_a_newer_lock() {
    let (a, b, _server) = two_mounts(Transport::Shm, "");
    let theirs = b.open("file");
    // The kernel names the owner by the open file's address, which it soon uses again.
    for _ in 0..200 {
        let ours = a.open("file");
        fcntl(&ours, F_OFD_SETLKW, F_WRLCK, 0, 1).unwrap();
        assert_eq!(errno(fcntl(&theirs, F_OFD_SETLK, F_WRLCK, 0, 1)), Some(libc::EAGAIN));
    }
}
