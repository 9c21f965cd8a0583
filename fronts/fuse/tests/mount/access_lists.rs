//! POSIX access lists, beside a local disk.

use std::fs;
use std::path::Path;
use std::process::Command;

use dafs_testkit::{Process, Server, Transport, wait_until};

use crate::users::as_user;
use crate::{Mounted, two_mounts};

fn run_in(dir: &Path, script: &str) -> String {
    let mut command = Command::new("sh");
    command.arg("-ec").arg(script).current_dir(dir).env("LC_ALL", "C");
    Process::run(command).success()
}

#[test]
fn lists_are_set_inherited_and_copied_as_on_a_disk() {
    let script = "umask 077; mkdir team; setfacl -d -m u::rwx,g::rwx,o::rx,g:4000:rwx team
        touch team/file private; mkdir team/dir; mkfifo team/fifo
        echo text >own; setfacl -m u:3001:rw own; chmod g-w own
        cp -a team by-cp; rsync -aA team/ by-rsync; cp -a own team/listed; cp -a private team/bare
        setfacl -k by-cp/dir; touch by-cp/dir/masked; setfacl -b by-rsync/file";
    let describe = "find * | sort | xargs getfacl -n; find * | sort | xargs ls -ld | cut -c -11";
    let (mount, other, server) = two_mounts(Transport::Tcp, "");
    let local = server.home().join("local");
    fs::create_dir(&local).unwrap();
    let expected = run_in(&local, &format!("{script}\n{describe}"));
    run_in(&mount.dir, script);
    for dir in [&*mount.dir, &*other.dir, server.export()] {
        assert_eq!(run_in(dir, describe), expected, "{dir:?}");
    }
}

#[test]
fn a_cached_list_costs_no_request_and_follows_every_change() {
    let (mount, other, _server) = two_mounts(Transport::Shm, "");
    let listed = || run_in(&mount.dir, "getfacl -cn file | grep ^user:3 || true");
    run_in(&mount.dir, "touch file");
    assert_eq!([listed(), listed()], ["", ""]);
    let before = mount.counter("requests");
    assert_eq!((listed(), mount.counter("requests")), (String::new(), before));
    for (changer, rights) in [(&other, "r--"), (&mount, "rw-"), (&other, "--x")] {
        run_in(&changer.dir, &format!("setfacl -m u:3001:{rights} file"));
        assert_eq!(listed(), format!("user:3001:{rights}\n"));
    }
    run_in(&mount.dir, "chmod g= file");
    assert_eq!(listed(), "user:3001:--x\t#effective:---\n");
}

#[test]
#[ignore = "needs root: `scripts/test mount` runs it"]
fn a_list_bars_and_admits_the_users_of_roots_mount() {
    let (mount, other, server) = two_mounts(Transport::Tcp, "");
    let setup = "chmod 755 .; for f in barred masked granted; do echo text >$f; done
        chmod 666 barred; setfacl -m u:3001:- barred
        chgrp 5000 masked; chmod 600 masked granted; setfacl -m u:3002:rw masked
        setfacl -m u:3001:rw granted
        mkdir -m 777 closed; echo text >closed/file; setfacl -m g:5000:- closed";
    run_in(server.export(), setup);
    Process::run(mount.shell("cat barred masked granted closed/file")).success();
    let may = |name: &str| {
        [format!("cat {name}"), format!("echo more >>{name}")]
            .map(|script| as_user(&mount, 3001, &script).status.success())
    };
    for name in ["barred", "masked", "closed/file"] {
        assert_eq!(may(name), [false; 2], "{name}");
    }
    assert_eq!(may("granted"), [true; 2]);
    assert!(!as_user(&mount, 3001, "setfacl -m u:3001:rwx granted").status.success());

    // Neither change touches the mode.
    run_in(&other.dir, "setfacl -n -m u:3001:r granted");
    assert_eq!(may("granted"), [true, false]);
    run_in(server.export(), "setfacl -n -m u:3001:- granted");
    wait_until("the change in the export arrives", || may("granted") == [false; 2]);
}

#[test]
#[ignore = "needs root: `scripts/test mount` runs it"]
fn an_export_without_lists_is_governed_by_its_modes() {
    let export = tempfile::TempDir::new().unwrap();
    let wrapper = export.path().join("on-ramfs");
    let script =
        "mount -t ramfs -o mode=755 none \"${0%/*}/e\"; echo text >\"${0%/*}/e/file\"; exec \"$@\"";
    fs::write(&wrapper, script).unwrap();
    let server = Server::builder(Transport::Tcp).export(export.path().join("e"));
    let server = server.under(&format!("unshare --mount sh -e {}", wrapper.display())).start();
    let mount = Mounted::new(&server, "");
    assert_eq!(as_user(&mount, 3001, "cat file").success(), "text\n");
    let said = Process::run(mount.shell("LC_ALL=C setfacl -m u:3001:rw file")).failure();
    assert!(said.contains("not supported"), "{said}");
}
