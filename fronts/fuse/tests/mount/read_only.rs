//! Mounts that may only be read.

use std::fs;

use dafs_testkit::{Process, Server, Transport, dafs};
use rustix::fs::{Access, StatVfsMountFlags};
use rustix::io::Errno;

use crate::{Mounted, errno};

fn check_read_only(mount: &Mounted) {
    assert_eq!(fs::read(mount.path("file")).unwrap(), b"text");
    assert!(rustix::fs::statvfs(&mount.dir).unwrap().f_flag.contains(StatVfsMountFlags::RDONLY));
    for name in ["", "file"] {
        assert_eq!(rustix::fs::access(mount.path(name), Access::WRITE_OK), Err(Errno::ROFS));
    }
    assert_eq!(errno(fs::write(mount.path("file"), "new")), Some(libc::EROFS));
}

#[test]
fn a_read_only_key_gives_a_read_only_mount() {
    let home = tempfile::TempDir::new().unwrap();
    let mut keygen = std::process::Command::new(dafs());
    keygen.arg("keygen");
    let key = Process::run(keygen).success();
    let [keys_file, key_file] = ["keys", "key"].map(|name| home.path().join(name));
    fs::write(&keys_file, format!("[reader]\nkey = '{}'\nread-only = true\n", key.trim())).unwrap();
    fs::write(&key_file, key).unwrap();
    let server = Server::builder(Transport::Tcp).args(["--keys"]).args([keys_file]).start();
    server.put("file", b"text");
    let url = format!("{}?key={}", server.address(), key_file.display());
    check_read_only(&Mounted::with(&server, &[&url]));
}

#[test]
fn the_option_ro_gives_a_read_only_mount() {
    let server = Server::start(Transport::Shm);
    server.put("file", b"text");
    check_read_only(&Mounted::with(&server, &["-o", "ro,cache=1M", &server.url("")]));
}
