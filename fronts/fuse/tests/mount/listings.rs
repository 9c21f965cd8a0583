//! Listings bring names and attributes to the kernel, which keeps none of them for too long.

use std::collections::BTreeSet;
use std::fs;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::Path;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::thread;
use std::time::UNIX_EPOCH;

use dafs_testkit::{Process, Server, Transport, wait_until};
use rustix::fs::Dir;

use crate::{Mounted, two_mounts};

const FILES: u64 = 400;

fn fill(server: &Server) {
    (0..FILES).for_each(|n| server.put(format!("tree/{}/{n}", n / 100), b"text\n"));
}

#[test]
fn a_walk_with_sizes_takes_no_request_for_each_file() {
    let server = Server::builder(Transport::Shm).args(["--lease", "600"]).start();
    fill(&server);
    // Each round has a new mount, since names run out sooner than a loaded machine can use them.
    wait_until("the listings answer for the files", || {
        let mount = Mounted::new(&server, "");
        let found = Process::run(mount.shell("find tree -type f -size -2 | wc -l")).success();
        assert_eq!(found.trim(), FILES.to_string());
        mount.counter("kernel_requests") < FILES / 2
    });
}

#[test]
fn a_listing_never_brings_back_a_name_that_was_removed_meanwhile() {
    let (mount, other, server) = two_mounts(Transport::Shm, "");
    for remover in [&mount, &other] {
        (0..1000).for_each(|n| server.put(format!("dir/{n}"), b""));
        wait_until("all are there", || fs::read_dir(mount.path("dir")).unwrap().count() == 1000);
        let mut listing = fs::read_dir(mount.path("dir")).unwrap();
        listing.next().unwrap().unwrap();
        (0..1000).for_each(|n| fs::remove_file(remover.path(format!("dir/{n}"))).unwrap());
        listing.for_each(|entry| assert!(!entry.unwrap().path().exists()));
    }
}

#[test]
fn attributes_from_listings_and_lookups_are_never_stale() {
    let (mount, other, _server) = two_mounts(Transport::Shm, "");
    let (newest, done) = (AtomicU64::new(0), AtomicBool::new(false));
    thread::scope(|scope| {
        scope.spawn(|| {
            while !done.load(SeqCst) {
                fs::read_dir(&mount.dir).unwrap().for_each(drop);
                let _ = fs::metadata(mount.path(newest.load(SeqCst).to_string()));
            }
        });
        // Each change races with the replies that first tell the kernel of its file.
        let round = |n: u64| {
            let (name, file) = (n.to_string(), other.open(&n.to_string()));
            newest.store(n, SeqCst);
            file.set_len(n).unwrap();
            file.set_permissions(fs::Permissions::from_mode(0o604)).unwrap();
            let seen = fs::metadata(mount.path(&name)).unwrap();
            fs::remove_file(other.path(&name)).unwrap();
            (seen.len(), seen.mode() & 0o777) == (n, 0o604)
        };
        let stale = scope.spawn(move || (1..300).find(|&n| !round(n))).join();
        done.store(true, SeqCst);
        assert_eq!(stale.unwrap(), None);
    });
}

#[test]
fn files_that_others_remove_leave_the_kernel_and_the_mount() {
    let (mount, other, server) = two_mounts(Transport::Shm, "");
    fill(&server);
    Process::run(mount.shell("find tree -size +1")).success();
    assert!(mount.counter("kernel_inodes") > FILES);
    // One directory stays, and one name gets a new file that is in use.
    Process::run(other.shell("rm -r tree/0 tree/1 tree/2 tree/3/*; echo new >tree/3/300"))
        .success();
    let heir = fs::File::open(mount.path("tree/3/300")).unwrap();
    wait_until("only what exists is known", || mount.counter("kernel_inodes") == 4);
    let link = format!("/proc/self/fd/{}", std::os::fd::AsRawFd::as_raw_fd(&heir));
    assert_eq!(fs::read_link(link).unwrap(), mount.path("tree/3/300"));
}

/// The names that `dir` has from its start.
fn names(dir: &mut Dir) -> BTreeSet<String> {
    dir.rewind();
    let names = dir.map(|entry| entry.unwrap().file_name().to_str().unwrap().to_owned());
    names.filter(|name| !name.starts_with('.')).collect()
}

fn open_dir(path: impl AsRef<Path>) -> Dir {
    Dir::new(fs::File::open(path).unwrap()).unwrap()
}

#[test]
fn the_kernel_repeats_a_listing_by_itself() {
    let server = Server::builder(Transport::Shm).args(["--lease", "600"]).start();
    fill(&server);
    let mount = Mounted::new(&server, "");
    // The first open of a directory may come before its delegation.
    wait_until("an open directory is listed again with no request", || {
        let mut dir = open_dir(mount.path("tree/0"));
        let before = mount.counter("kernel_requests");
        (0..50).for_each(|_| assert_eq!(names(&mut dir).len(), 100));
        mount.counter("kernel_requests") - before < 25
    });
}

#[test]
fn the_kernels_copy_of_a_listing_ends_with_any_change_even_if_the_time_is_put_back() {
    let (mount, other, server) = two_mounts(Transport::Shm, "");
    fill(&server);
    let mut expected = names(&mut open_dir(mount.path("tree/0")));
    let mut oldest = open_dir(mount.path("tree/0"));
    for (round, changer) in [&other, &other, &mount, &other, &mount, &other].iter().enumerate() {
        // The later rounds have no earlier open to keep the copy from new ones.
        if round >= 3 {
            oldest = open_dir(mount.path("tree/1"));
        }
        let (mut whole, mut begun) =
            (open_dir(mount.path("tree/0")), open_dir(mount.path("tree/0")));
        assert_eq!(names(&mut whole), expected);
        begun.next().unwrap().unwrap();
        let dir = fs::File::open(changer.path("tree/0")).unwrap();
        let time = dir.metadata().unwrap().modified().unwrap();
        fs::rename(
            changer.path(format!("tree/0/{round}")),
            changer.path(format!("tree/0/new{round}")),
        )
        .unwrap();
        dir.set_modified(time).unwrap();
        expected.remove(&round.to_string());
        expected.insert(format!("new{round}"));
        begun.by_ref().for_each(drop);
        let mut new = open_dir(mount.path("tree/0"));
        let kept = (round < 3).then_some(&mut oldest);
        for dir in [&mut whole, &mut begun, &mut new].into_iter().chain(kept) {
            assert_eq!(names(dir), expected, "round {round}");
        }
    }
}

#[test]
fn listings_that_race_with_changes_never_miss_a_name_that_is_older() {
    let (mount, other, _server) = two_mounts(Transport::Shm, "");
    let (made, done) = (AtomicU64::new(0), AtomicBool::new(false));
    let list = |reopens: bool| {
        let mut dir = open_dir(&mount.dir);
        while !done.load(SeqCst) {
            let least = made.load(SeqCst);
            if reopens {
                dir = open_dir(&mount.dir);
            }
            let seen = names(&mut dir);
            assert_eq!((0..least).find(|n| !seen.contains(&n.to_string())), None);
        }
    };
    thread::scope(|scope| {
        let listers = [true, true, false].map(|reopens| scope.spawn(move || list(reopens)));
        for n in (0..120).take_while(|_| !listers.iter().any(|it| it.is_finished())) {
            let changer = if n % 3 == 0 { &mount } else { &other };
            let _ = fs::write(changer.path(n.to_string()), "");
            let _ = fs::File::open(&changer.dir).and_then(|it| it.set_modified(UNIX_EPOCH));
            made.store(n + 1, SeqCst);
        }
        done.store(true, SeqCst);
    });
    assert_eq!(names(&mut open_dir(&mount.dir)).len(), 120);
}
