//! Who gets in, as whom, and what a tap on the network sees.

use std::fs::{self, Permissions};
use std::os::unix::fs::{MetadataExt, PermissionsExt};

use dafs_client::{Client, Result};
use dafs_testkit::{Process, Server, Transport, dafs, pattern};
use tempfile::TempDir;

use crate::clients::server;
use crate::relay::Relay;

pub fn key(digit: char) -> String {
    format!("dafs-key-1-{}", digit.to_string().repeat(64))
}

fn connect_with(server: &Server, digit: char, volume: &str) -> Result<Client> {
    let path = server.home().join(format!("key-{digit}"));
    fs::write(&path, key(digit)).unwrap();
    Client::connect(&format!("{}/{volume}?cache=1M&key={}", server.address(), path.display()))
}

#[test]
fn the_first_start_makes_a_private_key_that_only_this_account_finds() {
    let mut server = server(Transport::Tcp);
    server.put("file", b"text");
    assert_eq!(fs::metadata(server.key()).unwrap().mode() & 0o777, 0o600);
    assert!(server.process().stdout().contains("to bring it to another host"));
    let url = format!("{}/data/file", server.address());
    assert_eq!(server.dafs(["cat", &url]).success(), "text");

    let mut stranger = server.command(dafs());
    stranger.args(["cat", &url]).env("XDG_CONFIG_HOME", server.home().join("elsewhere"));
    assert!(Process::run(stranger).failure().contains("key"));
    let refusal = connect_with(&server, '1', "data").unwrap_err();
    assert_eq!(refusal.errno(), libc::EACCES);
    assert!(refusal.to_string().contains("a key of your own"), "{refusal}");
}

#[test]
fn each_key_has_its_volumes_its_rights_and_its_user() {
    const GUEST: u32 = 61_000;
    let home = TempDir::new().unwrap();
    let [reader, guest] = ['1', '2'].map(key);
    let keys = format!(
        "[reader]\nkey = '{reader}'\nvolumes = 'other'\nread-only = true\n\
         [guest]\nkey = '{guest}'\nuid = {GUEST}\ngid = {GUEST}\n"
    );
    let [keys_file, other] = ["keys", "other"].map(|name| home.path().join(name));
    fs::write(&keys_file, keys).unwrap();
    fs::create_dir(&other).unwrap();
    fs::write(other.join("file"), "text").unwrap();
    let server = Server::builder(Transport::Tcp).args([&other]).args(["--keys"]).args([keys_file]);
    let server = server.start();
    assert!(!server.key().exists());

    let refusal = connect_with(&server, '1', "data").unwrap_err();
    assert!(refusal.errno() == libc::EACCES && refusal.to_string().contains("other"), "{refusal}");
    let reader = connect_with(&server, '1', "").unwrap();
    assert_eq!(reader.read("file").unwrap(), b"text");
    for change in [reader.write("file", ""), reader.write("new", ""), reader.remove_file("file")] {
        assert_eq!(change.unwrap_err().errno(), libc::EROFS);
    }

    for name in ["private", "public", "drop/theirs"] {
        server.put(name, b"text");
    }
    for (name, mode) in [("", 0o755), ("private", 0o600), ("public", 0o644), ("drop", 0o1777)] {
        fs::set_permissions(server.export().join(name), Permissions::from_mode(mode)).unwrap();
    }
    let guest = connect_with(&server, '2', "data").unwrap();
    assert_eq!(guest.read("public").unwrap(), b"text");
    for call in [guest.read("private").map(drop), guest.write("public", ""), guest.write("new", "")]
    {
        assert_eq!(call.unwrap_err().errno(), libc::EACCES);
    }
    assert_eq!(guest.remove_file("drop/theirs").unwrap_err().errno(), libc::EPERM);
    guest.write("drop/mine", "text").unwrap();
    let servers_user = rustix::process::geteuid();
    let owner = if servers_user.is_root() { GUEST } else { servers_user.as_raw() };
    assert_eq!(fs::metadata(server.export().join("drop/mine")).unwrap().uid(), owner);
}

#[test]
fn encryption_hides_names_and_data_in_both_directions() {
    for (options, is_plain) in [("encrypt=off", true), ("encrypt=on", false)] {
        let (server, up, down) = (server(Transport::Tcp), pattern(1, 300_000), pattern(2, 300_000));
        server.put("a telling name", &down);
        let relay = Relay::to(&server);
        let client = relay.connect(&server, &format!("cache=4M&close=flush&{options}"));
        assert!(client.read("a telling name").unwrap() == down);
        client.write("up", &up).unwrap();
        assert!(fs::read(server.export().join("up")).unwrap() == up);
        for bytes in [b"a telling name", &up[100..132], &down[100..132]] {
            assert_eq!(relay.has_carried(bytes), is_plain, "{options}");
        }
    }
}
