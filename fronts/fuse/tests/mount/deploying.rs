//! A mount as an administrator sets it up: options, subdirectories, the daemon, fstab and `umount`.

use std::fs;
use std::process::Command;

use dafs_testkit::{Process, Server, Transport, dafs, pattern};

use crate::Mounted;

/// A script in namespaces of its own, whose mounts and daemons end with it. The helpers are
/// installed, `dafs` is on the path, `m` is an empty directory and `$URL` the volume.
fn as_administrator(server: &Server, script: &str) -> Command {
    let setup = "mkdir m sbin; for name in dafs mount.dafs mount.fuse.dafs umount.fuse.dafs; do ln -s \"$0\" sbin/$name; done
        mount --bind sbin /sbin; mount -t tmpfs run /run; PATH=/sbin:$PATH";
    let mut command = server.command("unshare");
    command.args(["--mount", "--pid", "--mount-proc", "--kill-child", "sh", "-ec"]);
    command.arg(format!("{setup}\n{script}")).arg(dafs()).env("LC_ALL", "C");
    command.env("URL", format!("{}/{}", server.address(), Server::VOLUME));
    command
}

#[test]
fn an_address_may_name_a_directory_and_nothing_above_it_is_reached() {
    for transport in [Transport::Tcp, Transport::Shm] {
        let server = Server::start(transport);
        server.put("secret", b"above");
        server.put("a b/top/file", b"within");
        std::os::unix::fs::symlink("../../secret", server.export().join("a b/top/up")).unwrap();
        let url = |path| format!("{}/{}/{path}", server.address(), Server::VOLUME);
        let mount = Mounted::with(&server, &[&url("a b/top")]);
        assert_eq!(
            Process::run(mount.shell("ls; cat file; mkdir new")).success(),
            "file\nup\nwithin"
        );
        assert!(server.export().join("a b/top/new").is_dir());
        assert!(!mount.path("up").exists() && !mount.path("../../secret").exists());

        let dir = server.home().to_str().unwrap();
        for (path, reason) in
            [("missing", "No such"), ("secret", "Not a directory"), ("..", "out of")]
        {
            let said = server.dafs(["mount", &url(path), dir]).failure();
            assert!(said.contains(reason) && said.lines().count() == 1, "{said}");
        }
    }
}

#[test]
fn dafs_sync_makes_delayed_writes_safe_and_dafs_stats_counts_them() {
    let server = Server::start(Transport::Shm);
    let mount = Mounted::new(&server, "");
    let dir = mount.dir.to_str().unwrap();
    fs::write(mount.path("file"), pattern(1, 1 << 20)).unwrap();
    server.dafs(["sync", dir]).success();
    assert!(fs::read(server.export().join("file")).unwrap() == pattern(1, 1 << 20));
    fs::read(mount.path("file")).unwrap();
    let stats = server.dafs(["stats", dir]).success();
    for line in
        ["hit rate        100.0%", "written back    1.00 MiB in 64 blocks", "delayed now     0 B"]
    {
        assert!(stats.contains(line), "{stats}");
    }
    assert!(server.dafs(["stats", "--json", dir]).success().contains("\"blocks_written\":64,"));
    for command in ["sync", "stats"] {
        assert!(server.dafs([command, "/proc"]).failure().contains("no volume is mounted"));
    }
}

#[test]
fn the_key_may_come_from_the_environment_or_a_credential() {
    let server = Server::start(Transport::Tcp);
    server.put("file", b"text ");
    let script = "mkdir credentials; cp config/dafs/key credentials/dafs.key; export XDG_CONFIG_HOME=/none
        fetch() { \"$0\" cat $DAFS_SERVER/data/file; \"$0\" run $DAFS_SERVER --at /v -- cat /v/file; }
        (export DAFS_KEY=$(cat config/dafs/key); fetch); (export CREDENTIALS_DIRECTORY=credentials; fetch)
        export DAFS_KEY=dafs-key-1-secret; fetch";
    let mut command = server.command("sh");
    command.args(["-ec", script]).arg(dafs());
    let finished = Process::run(command);
    assert_eq!(finished.stdout, b"text text text text ");
    let said = finished.failure();
    assert!(said.contains("DAFS_KEY: not a key") && !said.contains("secret"), "{said}");
}

#[test]
#[ignore = "needs root: `scripts/test mount` runs it"]
fn a_line_of_fstab_mounts_with_its_options_and_umount_leaves_every_write_safe() {
    let server = Server::start(Transport::Tcp);
    server.put("team/seed", &pattern(1, 5 << 20));
    let script = "mv config/dafs/key key
        echo \"$URL/team $PWD/m dafs _netdev,nofail,noexec,x-systemd.automount,key=$PWD/key,cache=64M 0 0\" >fstab
        mount -a -T fstab; mount -a -T fstab; findmnt -rno FSTYPE,VFS-OPTIONS m
        cp /bin/true m/program; m/program 2>/dev/null || echo $?
        mount -T fstab -o remount,ro $PWD/m; touch m/new 2>&1 || true; mount -o remount,rw m
        (cd m; umount $PWD 2>&1 | grep -o busy)
        cp export/team/seed m/copy; umount m; cmp export/team/seed export/team/copy
        ls m /run/dafs-mounts | xargs; cat /run/mount/utab";
    let expected = "fuse.dafs rw,nosuid,nodev,noexec,relatime\n126\n\
        touch: cannot touch 'm/new': Read-only file system\nbusy\n/run/dafs-mounts: m:\n";
    assert_eq!(Process::run(as_administrator(&server, script)).success(), expected);
}

#[test]
#[ignore = "needs root: `scripts/test mount` runs it"]
fn umount_waits_for_the_writes_even_if_the_mounts_process_stays() {
    let server = Server::start(Transport::Tcp);
    let script = "mount -t dafs $URL m; mkdir bound; mount --bind m bound
        echo first >m/early; umount $PWD/m; cat export/early
        python3 -c \"import os; os.getxattr('bound', 'system.dafs.unmounting'); os.system('echo second >bound/late')\"
        cat export/late";
    assert_eq!(Process::run(as_administrator(&server, script)).success(), "first\nsecond\n");
}

#[test]
#[ignore = "needs root: `scripts/test mount` runs it"]
fn umount_refuses_while_a_write_cannot_reach_the_server() {
    let mut server = Server::builder(Transport::Tcp).args(["--lease", "600"]).start();
    let script =
        "mount -t dafs -o timeout=2 $URL m; exec 3>m/file; printf de >&3; echo mounted; read go
        echo layed >&3; exec 3>&-; echo written; read go; umount $PWD/m 2>&1 || echo refused; read go
        until umount m; do :; done; cat export/file";
    let mut administrator = Process::spawn(as_administrator(&server, script));
    administrator.wait_for("mounted");
    server.process().stop();
    administrator.say("go");
    administrator.wait_for("written");
    server.process().kill();
    administrator.say("go");
    administrator.wait_for("refused");
    server.restart();
    administrator.say("go");
    let said = administrator.finish().success();
    assert!(said.contains("stays mounted") && said.ends_with("refused\ndelayed\n"), "{said}");
}

#[test]
#[ignore = "needs root: `scripts/test mount` runs it"]
fn a_daemon_fails_with_the_reason_or_waits_for_its_server() {
    for transport in [Transport::Tcp, Transport::Shm] {
        let mut server = Server::start(transport);
        server.put("dir/file", b"served\n");
        server.process().terminate();
        // The pipes end only if the daemon has let go of them.
        let script = "for options in ro cahce=1M wait=0.3; do dafs mount --daemon -o $options $URL m 2>&1 || echo $?; done
            (dafs mount --daemon -o wait=600 $URL/dir m; cat m/file) 2>&1 | cat; umount m";
        let mut administrator = Process::spawn(as_administrator(&server, script));
        dafs_testkit::wait_until("the last mount waits", || {
            administrator.stdout().matches("waiting for").count() == 2
        });
        server.restart();
        let said = administrator.finish().success();
        assert_eq!(said.lines().filter(|line| *line == "1").count(), 3, "{said}");
        assert!(
            said.contains("did you mean \"cache\"") && said.contains("no server within wait=0.3"),
            "{said}"
        );
        assert!(said.ends_with("served\n"), "{said}");
    }
}

#[test]
#[ignore = "needs root: `scripts/test mount` runs it"]
fn a_daemon_logs_to_the_system_log_and_flushes_at_sigterm() {
    let server = Server::start(Transport::Tcp);
    let script = r#"mount -t tmpfs dev /dev; mknod -m 666 /dev/null c 1 3; mknod /dev/fuse c 10 229
        exec python3 -c "
import os, signal, socket
log = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)
log.bind('/dev/log')
mount = lambda: os.system('mount -t dafs $URL m') or int(os.getxattr('m', 'system.dafs.process'))
def end(pid, signal):
    os.kill(pid, signal)
    os.waitpid(pid, 0)
end(mount(), signal.SIGKILL)
pid = mount()
print(log.recv(999).decode().replace(str(pid), 'PID'))
os.system('echo delayed >m/file')
end(pid, signal.SIGTERM)
print(open('export/file').read(), os.listdir('m'))""#;
    let said = Process::run(as_administrator(&server, script)).success();
    assert!(
        said.starts_with("<28>dafs[PID]: WARN took over") && said.ends_with("delayed\n []\n"),
        "{said}"
    );
}

#[test]
#[ignore = "needs root: `scripts/test mount` runs it"]
fn a_container_needs_only_the_device_one_capability_and_the_key() {
    let server = Server::start(Transport::Tcp);
    let script = "mount -t tmpfs dev /dev; mknod -m 666 /dev/null c 1 3; mknod /dev/fuse c 10 229
        exec env -i PATH=$PATH HOME=/none DAFS_KEY=$(cat config/dafs/key) \\
            setpriv --bounding-set -all,+sys_admin sh -c \"mount -t dafs $URL m && { echo text >m/file; umount $PWD/m; }\"";
    Process::run(as_administrator(&server, script)).success();
    assert_eq!(fs::read(server.export().join("file")).unwrap(), b"text\n");
}
