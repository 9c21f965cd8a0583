//! A mount by root, used by others; and a mount by someone else.

use std::fs::{self, Permissions};
use std::os::unix::fs::{MetadataExt, PermissionsExt};

use dafs_testkit::{Finished, Process, Server, Transport, dafs};

use crate::Mounted;

/// Runs `script` in the mount as user and group `id`, who is also in group 5000.
pub fn as_user(mount: &Mounted, id: u32, script: &str) -> Finished {
    let mut command =
        mount.shell(&format!("exec setpriv --reuid {id} --regid {id} --groups 5000 sh -ec \"$1\""));
    command.arg(script);
    Process::run(command)
}

#[test]
#[ignore = "needs root: `scripts/test mount` runs it"]
fn each_user_has_its_own_identity_and_permissions() {
    for transport in [Transport::Tcp, Transport::Shm] {
        let server = Server::start(transport);
        let mount = Mounted::new(&server, "");
        let setup = "chmod 1777 .; mkdir -m 770 team; chgrp 5000 team; mkdir -m 700 closed
                     echo secret >closed/file; cat closed/file; install -m 711 /bin/true program";
        Process::run(mount.shell(setup)).success();
        as_user(&mount, 4001, "umask 077; echo mine >own; cat own; mkdir team/dir; ./program")
            .success();
        for name in ["own", "team/dir"] {
            let made = fs::metadata(server.export().join(name)).unwrap();
            assert_eq!((made.uid(), made.gid()), (4001, 4001));
        }
        for script in ["cat own", "echo >>own", "rm -f own", "chmod 666 own", "cat closed/file"] {
            assert!(!as_user(&mount, 4002, script).status.success(), "{script}");
        }
        assert_eq!(fs::read(mount.path("own")).unwrap(), b"mine\n");
    }
}

#[test]
#[ignore = "needs root: `scripts/test mount` runs it"]
fn a_write_by_another_user_clears_the_set_id_bits() {
    let server = Server::start(Transport::Shm);
    let mount = Mounted::new(&server, "");
    for script in ["echo >>file", "echo 1<>file", "truncate -s 1 file"] {
        Process::run(mount.shell("chmod 755 .; echo data >file; chmod 6777 file")).success();
        as_user(&mount, 4001, script).success();
        for path in [mount.path("file"), server.export().join("file")] {
            assert_eq!(fs::metadata(path).unwrap().mode() & 0o7777, 0o777, "{script}");
        }
    }
}

/// Runs `script` with a `/dev` of its own that is nearly empty, `dafs` on the path and `$URL` set.
fn with_private_dev(server: &Server, script: &str) -> Finished {
    fs::set_permissions(server.home(), Permissions::from_mode(0o755)).unwrap();
    let setup = "mount -t tmpfs -o mode=755 dev /dev; mknod -m 666 /dev/null c 1 3
                 mkdir bin; touch bin/dafs; mount --bind \"$0\" bin/dafs; PATH=$PWD/bin:$PATH
                 install -d -o nobody m; install -m 600 -o nobody config/dafs/key key";
    let mut command = server.command("unshare");
    command.args(["--mount", "sh", "-ec", &format!("{setup}\n{script}")]).arg(dafs());
    command.env("URL", format!("{}?key=key", server.address()));
    Process::run(command)
}

#[test]
#[ignore = "needs root: `scripts/test mount` runs it"]
fn a_machine_without_fuse_gets_one_line_with_the_remedy() {
    let said = with_private_dev(&Server::start(Transport::Tcp), "dafs mount $URL m").failure();
    assert!(said.contains("/dev/fuse") && said.contains("modprobe"), "{said}");
    assert_eq!(said.lines().count(), 1);
}

#[test]
#[ignore = "needs root: `scripts/test mount` runs it"]
fn an_ordinary_user_mounts_through_fusermount() {
    let server = Server::start(Transport::Tcp);
    fs::set_permissions(server.export(), Permissions::from_mode(0o777)).unwrap();
    fs::write(server.export().join("file"), "served").unwrap();
    let script = "mknod -m 666 /dev/fuse c 10 229
        exec setpriv --reuid nobody --regid nogroup --clear-groups sh -ec '
            dafs mount \"$URL\" m | { read ready; cat m/file; mkdir m/made; fusermount3 -u m; }'";
    assert_eq!(with_private_dev(&server, script).success(), "served");
    assert!(server.export().join("made").is_dir());
}

#[test]
#[ignore = "needs root: `scripts/test mount` runs it"]
fn a_key_that_squashes_root_serves_every_other_user_and_keeps_roots_files() {
    let files = tempfile::tempdir().unwrap();
    let [key, keys] = ["key", "keys"].map(|name| files.path().join(name));
    fs::write(&key, format!("dafs-key-1-{}", "1".repeat(64))).unwrap();
    fs::write(&keys, "[host]\nkey-file = 'key'\nact-for-others = true\nsquash-root = true")
        .unwrap();
    let server = Server::builder(Transport::Tcp).args(["--keys"]).args([keys]).start();
    let mut setup = server.command("sh");
    let script =
        "chmod 1777 .; echo public >roots; mkdir -m 770 closed; umask 027; echo secret >private";
    setup.current_dir(server.export()).args(["-ec", script]);
    Process::run(setup).success();
    let url = format!("{}?key={}", server.address(), key.display());
    let mount = Mounted::with(&server, &[&url]);

    let work =
        "umask 077; mkdir home; echo mine >home/file; echo more >>home/file; ls -l home >list
                chmod 400 home/file; mv home/file home/new; sync home/new; cat home/new roots";
    assert_eq!(as_user(&mount, 4001, work).success(), "mine\nmore\npublic\n");
    assert_eq!(
        as_user(&Mounted::with(&server, &[&url]), 4001, "cat home/new").success(),
        "mine\nmore\n"
    );
    assert!(!as_user(&mount, 4002, "cat home/new").status.success());

    Process::run(mount.shell("echo made >made")).success();
    let made = fs::metadata(server.export().join("made")).unwrap();
    assert_eq!((made.uid(), made.gid()), (65_534, 65_534));
    for script in
        ["cat private", "ls closed", "echo >>roots", "rm roots", "chmod 666 roots", "chown 0 made"]
    {
        assert!(!Process::run(mount.shell(script)).status.success(), "{script}");
    }
    assert!(server.dafs(["handover", &url]).failure().contains("may not hand"));
}
