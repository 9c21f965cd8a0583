//! Disks that stall, fail a sync, or turn read-only.

use std::fs;
use std::os::fd::AsRawFd;
use std::time::{Duration, Instant};

use dafs_client::{Follow, Lock};
use dafs_testkit::{Disk, FileSystem, Server, Transport, pattern, wait_until};

use super::trees::shell;
use crate::clients::{connect, open, read, total, write};
use crate::puppet::Puppet;

#[test]
#[ignore = "needs root"]
fn a_stalled_disk_costs_no_lease_and_holds_up_no_other_recall() {
    for transport in [Transport::Tcp, Transport::Shm] {
        let disk = Disk::new(FileSystem::Ext4);
        let server = Server::builder(transport).export(disk.path()).args(["--lease", "1"]).start();
        let (holder, other) = (connect(&server, ""), connect(&server, ""));
        let [locked, stalled, recalled] =
            ["locked", "stalled", "recalled"].map(|it| open(&holder, it));
        let [rival, reader] = ["locked", "recalled"].map(|name| other.open(name).unwrap());
        locked.try_lock(&Lock::whole_file()).unwrap();
        write(&stalled, 0, &pattern(1, 100_000));
        write(&recalled, 0, b"delayed");
        std::thread::scope(|scope| {
            let _frozen = disk.freeze();
            scope.spawn(|| stalled.sync_all().unwrap());
            scope.spawn(|| assert_eq!(read(&reader, 0, 10), b"delayed"));
            let start = Instant::now();
            while start.elapsed() < Duration::from_secs(3) {
                assert_eq!(rival.try_lock(&Lock::whole_file()).unwrap_err().errno(), libc::EAGAIN);
                // The server has to ask the holder for this.
                assert_eq!(other.metadata("stalled").unwrap().len(), 100_000);
            }
        });
        locked.sync_all().unwrap();
        assert_eq!(holder.counter("reconnects"), Some(0));
        assert_eq!(total(&other, "revocations_total") + total(&other, "expired_clients_total"), 0);
    }
}

#[test]
#[ignore = "needs root"]
fn more_stalled_writers_than_the_pool_has_threads_hold_up_no_reader() {
    let disk = Disk::new(FileSystem::Ext4);
    let mut server = Server::builder(Transport::Shm).export(disk.path()).start();
    server.put("cached", b"in memory");
    let writers = Vec::from_iter((0..70).map(|_| connect(&server, "cache=0")));
    let files = Vec::from_iter(writers.iter().zip(0..).map(|(it, n)| open(it, &n.to_string())));
    let reader = connect(&server, "cache=0");
    let cached = reader.open("cached").unwrap();
    let tasks = format!("/proc/{}/task", server.process().pid());
    let stalled = || {
        let stat = |task: fs::DirEntry| fs::read_to_string(task.path().join("stat")).ok();
        fs::read_dir(&tasks)
            .unwrap()
            .flatten()
            .filter_map(stat)
            .filter(|it| it.contains(") D "))
            .count()
    };
    std::thread::scope(|scope| {
        let _frozen = disk.freeze();
        for file in &files {
            scope.spawn(move || write(file, 0, b"stalled"));
        }
        wait_until("every writer has a thread at the disk", || stalled() >= files.len());
        assert_eq!(read(&cached, 0, 20), b"in memory");
    });
    assert_eq!(fs::read(disk.path().join("69")).unwrap(), b"stalled");
}

/// An ext4 with the files `uncached` and `delayed`, whose first blocks cannot be written while
/// `filler` is in the file system that holds the image.
fn with_bad_blocks(backing: &Disk) -> Disk {
    const FIBMAP: libc::Ioctl = 1;
    let disk = Disk::backed_by(FileSystem::Ext4, backing);
    shell(backing.path(), &format!("fallocate -l {} */image", Disk::ROOMY));
    for name in ["uncached", "delayed"] {
        fs::write(disk.path().join(name), vec![0; 1 << 20]).unwrap();
        let (file, mut block) = (fs::File::open(disk.path().join(name)).unwrap(), 0 as libc::c_int);
        file.sync_all().unwrap();
        // SAFETY: this request reads and writes one `int`.
        assert_eq!(unsafe { libc::ioctl(file.as_raw_fd(), FIBMAP, &raw mut block) }, 0);
        let start = block as u64 * rustix::fs::fstatvfs(&file).unwrap().f_frsize;
        shell(backing.path(), &format!("fallocate -p -o {start} -l 16384 */image"));
    }
    shell(backing.path(), "! cat /dev/zero >filler");
    disk
}

#[test]
#[ignore = "needs root"]
fn a_failed_sync_reaches_every_client_that_it_may_have_cost_data() {
    let backing = Disk::sized(FileSystem::Tmpfs, Disk::ROOMY + (1 << 20));
    let disk = with_bad_blocks(&backing);
    let mut server = Server::builder(Transport::Tcp).export(disk.path()).start();
    let [first, second, idle] = [(); 3].map(|()| connect(&server, "cache=0"));
    let cached = connect(&server, "");
    let [early, late, unharmed, taker] =
        [&first, &second, &idle, &cached].map(|it| open(it, "uncached"));
    write(&early, 0, &[1; 8192]);
    write(&late, 8192, &[2; 8192]);
    write(&taker, 1 << 19, b"elsewhere");
    assert!(taker.sync_all().is_err());
    let delayed = open(&cached, "delayed");
    write(&delayed, 0, &[3; 16384]);
    assert!(delayed.sync_all().is_err());
    fs::remove_file(backing.path().join("filler")).unwrap();

    assert_eq!(early.sync_all().unwrap_err().errno(), libc::EIO);
    for file in [&early, &unharmed, &taker, &delayed] {
        file.sync_all().unwrap();
    }
    assert!(
        fs::read(disk.after_power_cut().path().join("delayed")).unwrap()[..16384] == [3; 16384]
    );
    // The next server has to know of it too.
    server.restart();
    assert_eq!(late.sync_all().unwrap_err().errno(), libc::EIO);
}

#[test]
#[ignore = "needs root"]
fn a_sync_that_fails_as_the_server_stops_is_reported_by_the_next_one() {
    let backing = Disk::sized(FileSystem::Tmpfs, Disk::ROOMY + (1 << 20));
    let disk = with_bad_blocks(&backing);
    let mut server = Server::builder(Transport::Tcp).export(disk.path()).start();
    let file = open(&connect(&server, "cache=0"), "uncached");
    write(&file, 0, &[1; 8192]);
    server.process().terminate();
    assert!(server.log().contains("cannot sync the export"), "{}", server.log());
    fs::remove_file(backing.path().join("filler")).unwrap();
    server.restart();
    assert_eq!(file.sync_all().unwrap_err().errno(), libc::EIO);
}

#[test]
#[ignore = "needs root"]
fn a_client_that_expired_under_a_read_only_state_directory_is_not_trusted() {
    let (disk, state) = (Disk::new(FileSystem::Ext4), Disk::new(FileSystem::Tmpfs));
    let server = Server::builder(Transport::Tcp).export(disk.path()).state_dir(state.path());
    let mut server = server.args(["--lease", "2"]).start();
    let (mut stalled, other) = (Puppet::connected(&server, ""), connect(&server, "cache=0"));
    stalled.does("write file older");
    stalled.process.stop();
    state.set_read_only(true);
    let file = open(&other, "file");
    write(&file, 0, b"newer");
    file.sync_all().unwrap();
    assert!(other.xattr_names("/", Follow::Yes).unwrap().is_empty());
    server.process().kill();
    state.set_read_only(false);
    server.restart();
    assert_eq!(stalled.wakes_to("sync file").unwrap_err().0, libc::EIO);
    assert_eq!(read(&file, 0, 10), b"newer");
    wait_until("the mark is off the export", || {
        rustix::fs::getxattr(disk.path(), "user.dafs.untrusted", &mut [0; 0]).is_err()
    });
}

#[test]
#[ignore = "needs root"]
fn nothing_is_taken_from_a_client_while_that_cannot_be_recorded() {
    let [disk, state] = [(); 2].map(|()| Disk::new(FileSystem::Tmpfs));
    let server = Server::builder(Transport::Tcp).export(disk.path()).state_dir(state.path());
    let server = server.args(["--lease", "1"]).start();
    server.put("file", b"");
    let (mut stalled, other) = (Puppet::connected(&server, ""), connect(&server, ""));
    stalled.does("lock file");
    let file = other.open("file").unwrap();
    stalled.process.stop();
    shell(disk.path(), "chattr +i .");
    state.set_read_only(true);
    wait_until("the server has given up", || server.log().contains("keep their delegations"));
    assert_eq!(file.try_lock(&Lock::whole_file()).unwrap_err().errno(), libc::EAGAIN);
    state.set_read_only(false);
    file.lock(&Lock::whole_file()).unwrap();
}
