//! Access lists, and what is said of a volume that may only be read.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::process::Command;

use dafs_client::{Client, Follow, OpenOptions};
use dafs_testkit::{Process, Server, Transport};
use tempfile::TempDir;

use crate::clients::{connect, server, stacked};

fn run_in(dir: &Path, script: &str) {
    let mut command = Command::new("sh");
    command.arg("-ec").arg(script).current_dir(dir);
    Process::run(command).success();
}

#[test]
fn a_default_list_takes_the_place_of_the_umask() {
    let server = server(Transport::Tcp);
    run_in(server.export(), "mkdir plain team; setfacl -d -m u::rwx,g::rwx,o::rx team");
    let umask = rustix::process::umask(rustix::fs::Mode::from_raw_mode(0o027));
    for (round, options) in [String::new(), stacked(&server, "compress")].iter().enumerate() {
        let client = connect(&server, options);
        for (dir, expected) in [("plain", [0o640, 0o750, 0o640]), ("team", [0o664, 0o775, 0o660])] {
            let names = ["file", "dir", "fifo"].map(|name| format!("{dir}/{name}{round}"));
            client.write(&names[0], "").unwrap();
            client.create_dir(&names[1], 0o777).unwrap();
            client.mknod(&names[2], libc::S_IFIFO | 0o660, 0).unwrap();
            let mode = |name| fs::metadata(server.export().join(name)).unwrap().mode() & 0o7777;
            assert_eq!(names.map(mode), expected, "{dir} with {options:?}");
        }
    }
    rustix::process::umask(umask);
}

#[test]
fn a_list_bars_and_admits_a_key_with_a_user() {
    let (home, key) = (TempDir::new().unwrap(), format!("dafs-key-1-{}", "1".repeat(64)));
    let [keys_file, key_file] = ["keys", "key"].map(|name| home.path().join(name));
    fs::write(&keys_file, format!("[guest]\nkey = '{key}'\nuid = 61000\ngid = 61000\n")).unwrap();
    fs::write(&key_file, key).unwrap();
    let server = Server::builder(Transport::Tcp).args(["--keys"]).args([keys_file]).start();
    let setup = "chmod 755 .; echo text | tee barred >granted; chmod 666 barred; chmod 600 granted
        setfacl -m u:61000:- barred; setfacl -m g:61000:rw granted";
    run_in(server.export(), setup);
    let url = format!("{}?cache=1M&key={}", server.address(), key_file.display());
    let guest = Client::connect(&url).unwrap();
    guest.metadata("barred").unwrap();
    for call in [guest.read("barred").map(drop), guest.write("barred", "")] {
        assert_eq!(call.unwrap_err().errno(), libc::EACCES);
    }
    guest.write("granted", "new").unwrap();
    let removal = guest.remove_xattr("barred", Follow::Yes, "system.posix_acl_access");
    assert_eq!(removal.unwrap_err().errno(), libc::EPERM);
}

#[test]
fn a_read_only_export_is_never_called_writable() {
    let home = TempDir::new().unwrap();
    let (export, wrapper) = (home.path().join("export"), home.path().join("read-only"));
    run_in(home.path(), "mkdir -p export/dir; echo text >export/file");
    fs::write(&wrapper, format!("mount --bind -o ro {export:?} {export:?}; exec \"$@\"")).unwrap();
    let wrapper = format!("unshare --map-root-user --mount sh -e {}", wrapper.display());
    let server = Server::builder(Transport::Tcp).export(export).under(&wrapper).start();
    let client = connect(&server, "");
    assert_eq!(client.read_dir("/").unwrap().count(), 2);
    for path in ["/", "dir", "file"] {
        assert_eq!(client.access(path, libc::W_OK).unwrap_err().errno(), libc::EROFS, "{path}");
        client.access(path, libc::R_OK).unwrap();
        assert_ne!(client.usage(path).unwrap().f_flag & libc::ST_RDONLY, 0);
    }
    let opened = client.open_with("file", &OpenOptions::new().write(true));
    assert_eq!(opened.unwrap_err().errno(), libc::EROFS);
}

#[test]
fn the_servers_own_record_on_the_root_is_out_of_reach() {
    const RECORD: &str = "user.dafs.untrusted";
    let server = server(Transport::Tcp);
    run_in(server.export(), &format!("mkdir dir; setfattr -n {RECORD} -v kept . dir"));
    let client = connect(&server, "");
    assert_eq!(client.xattr("/", Follow::Yes, RECORD).unwrap_err().errno(), libc::ENODATA);
    assert!(!client.xattr_names("/", Follow::Yes).unwrap().contains(&RECORD.into()));
    let set = client.set_xattr("/", Follow::Yes, RECORD, b"new", 0);
    for change in [set, client.remove_xattr("/", Follow::Yes, RECORD)] {
        assert_eq!(change.unwrap_err().errno(), libc::EPERM);
    }
    run_in(server.export(), &format!("test $(getfattr --only-values -n {RECORD} .) = kept"));
    assert_eq!(client.xattr("dir", Follow::Yes, RECORD).unwrap(), b"kept");
}
