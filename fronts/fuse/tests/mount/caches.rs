//! The kernel answers by itself while a delegation lasts, and no longer.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::thread;

use dafs_testkit::{Server, Transport, pattern, wait_until};

use crate::{Mounted, two_mounts};

/// Waits for a round in which a hundred calls of `work` reach the mount only a few times. There
/// are rounds because the kernel renews a name now and then, more often per call on a slow machine.
fn is_left_to_the_kernel(mount: &Mounted, what: &str, work: impl Fn()) {
    wait_until(&format!("the kernel serves {what}"), || {
        let before = mount.counter("kernel_requests");
        (0..100).for_each(|_| work());
        mount.counter("kernel_requests") - before < 10
    });
}

#[test]
fn warm_reads_names_and_attributes_stay_in_the_kernel() {
    let (mount, other, _server) = two_mounts(Transport::Tcp, "");
    fs::create_dir(other.path("dir")).unwrap();
    fs::write(other.path("dir/file"), pattern(1, 1 << 20)).unwrap();
    let path = mount.path("dir/file");
    let read = |file: &File| file.read_exact_at(&mut [0; 65536], 65536).unwrap();
    let (reader, writer) = (File::open(&path).unwrap(), mount.open("dir/file"));
    for round in 0..2 {
        is_left_to_the_kernel(&mount, "reads", || read(&reader));
        is_left_to_the_kernel(&mount, "reads of a file that is open to write", || read(&writer));
        is_left_to_the_kernel(&mount, "stat", || assert!(path.is_file()));
        is_left_to_the_kernel(&mount, "a missing name", || assert!(!mount.path("dir/no").exists()));
        // They come back after a recall.
        other.open("dir/file").write_all_at(b"new", 65536).unwrap();
        fs::write(other.path(format!("dir/{round}")), "").unwrap();
    }
}

#[test]
fn pages_outlast_a_close() {
    let server = Server::start(Transport::Shm);
    fs::write(server.export().join("file"), pattern(1, 8 << 20)).unwrap();
    let mount = Mounted::new(&server, "cache=1M");
    fs::read(mount.path("file")).unwrap();
    let before = mount.counter("blocks_fetched");
    fs::read(mount.path("file")).unwrap();
    assert_eq!(mount.counter("blocks_fetched"), before);
}

#[test]
fn a_frozen_mount_serves_nothing_stale_once_its_lease_has_run_out() {
    let server = Server::builder(Transport::Tcp).args(["--lease", "2"]).start();
    let (frozen, other) = (Mounted::new(&server, ""), Mounted::new(&server, ""));
    fs::write(other.path("file"), "old").unwrap();
    let file = File::open(frozen.path("file")).unwrap();
    let read = || {
        let mut seen = [0; 3];
        file.read_exact_at(&mut seen, 0).unwrap();
        seen
    };
    assert_eq!([read(), read()], [*b"old"; 2]);
    frozen.process.stop();
    let changed = other.open("file");
    changed.write_all_at(b"new", 0).unwrap();
    thread::scope(|scope| {
        let reader = scope.spawn(read);
        // Time for a wrong answer from the kernel; the right one needs the mount.
        thread::sleep(std::time::Duration::from_millis(100));
        frozen.process.resume();
        assert_eq!(&reader.join().unwrap(), b"new");
    });
}

#[test]
#[ignore = "needs root: `scripts/test mount` runs it"]
fn a_sequential_read_comes_in_requests_of_a_mebibyte() {
    let server = Server::start(Transport::Shm);
    server.put("file", &pattern(1, 32 << 20));
    let mount = Mounted::new(&server, "");
    let before = mount.counter("kernel_requests");
    dafs_testkit::Process::run(mount.shell("cat file >/dev/null")).success();
    let requests = mount.counter("kernel_requests") - before;
    assert!(requests < 64, "{requests}");
}
