//! How a mount begins and ends, and what it does without its server.

use std::fs;
use std::os::unix::fs::FileExt;
use std::os::unix::process::ExitStatusExt;
use std::path::Path;
use std::sync::atomic::Ordering::SeqCst;

use dafs_testkit::{Process, Server, Transport, pattern, wait_until};

use crate::mapping::Mapping;
use crate::{Mounted, wait_until_blocked};

fn is_mounted(dir: &Path) -> bool {
    fs::read_to_string("/proc/self/mounts").unwrap().contains(&format!(" {} ", dir.display()))
}

#[test]
fn unmounting_flushes() {
    let server = Server::start(Transport::Tcp);
    let mut mount = Mounted::new(&server, "");
    fs::write(mount.path("file"), pattern(1, 300_000)).unwrap();
    wait_until("it is unmounted", || mount.unmount("-u"));
    mount.process.finish().success();
    assert!(fs::read(server.export().join("file")).unwrap() == pattern(1, 300_000));
}

#[test]
fn sigterm_flushes_open_files_and_mappings_and_unmounts() {
    let server = Server::start(Transport::Shm);
    let mut mount = Mounted::new(&server, "");
    let (file, mapping) = (mount.open("file"), Mapping::writable(&mount.open("mapped")));
    file.write_all_at(b"written", 0).unwrap();
    mapping.word(0).store(u64::from_ne_bytes(*b"a stored"), SeqCst);
    mount.process.terminate().success();
    assert!(!is_mounted(&mount.dir));
    assert_eq!(fs::read(server.export().join("file")).unwrap(), b"written");
    assert!(fs::read(server.export().join("mapped")).unwrap().starts_with(b"a stored"));
}

#[test]
fn a_flush_that_fails_at_the_end_is_reported() {
    let mut server = Server::start(Transport::Tcp);
    let mut mount = Mounted::new(&server, "timeout=1");
    let file = mount.open("file");
    file.write_all_at(b"first", 0).unwrap();
    server.process().stop();
    file.write_all_at(b"delayed", 0).unwrap();
    server.process().kill();
    assert!(!mount.process.terminate().failure().is_empty());
}

#[test]
fn open_files_delayed_writes_and_locks_outlive_a_server_restart() {
    let mut server = Server::builder(Transport::Tcp).args(["--lease", "600"]).start();
    let (a, b) = (Mounted::new(&server, ""), Mounted::new(&server, ""));
    // The new server would inherit a descriptor of this process, and closing that waits for a server.
    let script = "mkdir dir; exec 3>dir/file; flock 3; printf before >&3; echo ready
                  read go; printf ' after' >&3; echo done; read go";
    let mut holder = Process::spawn(a.shell(script));
    holder.wait_for("ready");
    server.restart();
    holder.say("go");
    holder.wait_for("done");
    assert_eq!(fs::read(b.path("dir/file")).unwrap(), b"before after");
    assert!(b.open("dir/file").try_lock().is_err());
    fs::write(b.path("dir/file"), "theirs").unwrap();
    assert_eq!(fs::read(a.path("dir/file")).unwrap(), b"theirs");
}

#[test]
fn a_process_that_waits_on_a_dead_server_can_be_killed() {
    let mut server = Server::builder(Transport::Tcp).args(["--lease", "600"]).start();
    fs::write(server.export().join("cold"), pattern(1, 4 << 20)).unwrap();
    let mount = Mounted::new(&server, "timeout=600&close=flush");
    let scripts = [
        "echo ready; read go; exec mkdir dir",
        "exec 3<cold; echo ready; read go; exec cat <&3",
        "exec 3>new; printf data >&3; echo ready; read go; exec sync new",
        "exec 3>locked; echo ready; read go; exec flock 3",
    ];
    let mut victims = scripts.map(|script| Process::spawn(mount.shell(script)));
    victims.iter_mut().for_each(|victim| victim.wait_for("ready"));
    server.process().stop();
    for victim in &mut victims {
        victim.say("go");
        wait_until_blocked(victim);
        assert_eq!(victim.terminate().status.signal(), Some(libc::SIGTERM));
    }
    server.process().resume();
    assert!(fs::read(mount.path("cold")).unwrap() == pattern(1, 4 << 20));
    assert_eq!(fs::read(mount.path("new")).unwrap(), b"data");
}

#[test]
fn a_mount_point_that_cannot_be_used_gets_one_line_with_the_remedy() {
    let server = Server::start(Transport::Shm);
    let mount = Mounted::new(&server, "");
    let refused = |dir: &Path, remedy: &str| {
        let said = server.dafs(["mount", &server.url(""), dir.to_str().unwrap()]).failure();
        assert!(said.contains(remedy) && said.lines().count() == 1, "{said}");
    };
    refused(&server.home().join("missing"), "mkdir");
    refused(Path::new("/etc/passwd"), "not a directory");
    refused(&mount.dir, "fusermount3 -u");
}

#[test]
fn a_new_mount_takes_over_from_a_dead_one_and_leaves_a_live_one_alone() {
    let server = Server::builder(Transport::Tcp).args(["--lease", "3000"]).start();
    let runtime = format!("XDG_RUNTIME_DIR={}", server.home().display());
    let mount_on = |dir: &Path| {
        let mut command = server.command("env");
        command.arg(&runtime).arg(dafs_testkit::dafs()).args(["mount", server.address()]).arg(dir);
        let mut process = Process::spawn(command);
        process.wait_for("ready");
        process
    };
    let (mut first, mut live) = (Mounted::new(&server, ""), Mounted::new(&server, ""));
    for mount in [&mut first, &mut live] {
        mount.process.terminate().success();
        mount.process = mount_on(&mount.dir);
    }
    let script =
        |name| format!("exec 3>{name}; flock 3; echo text >&3; sync {name}; echo ready; read go");
    let mut holders =
        [first.shell(&script("dead")), live.shell(&script("live"))].map(Process::spawn);
    holders.iter_mut().for_each(|holder| holder.wait_for("ready"));
    first.process.kill();
    first.process = mount_on(&first.dir);
    assert_eq!(fs::read(first.path("dead")).unwrap(), b"text\n");
    first.open("dead").try_lock().unwrap();
    assert!(first.open("live").try_lock().is_err());
    assert_eq!(live.counter("reconnects"), 0);
}
