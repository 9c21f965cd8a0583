//! SIGHUP has the server take up changed keys and volumes.

use std::fs;
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};

use dafs_client::{Client, Lock, Result};
use dafs_testkit::{Server, Transport, pattern, wait_until};
use tempfile::TempDir;

use crate::clients::{open, read, write};
use crate::keys::key;

/// A server with a config file and a keys file. Its volume `data` is on the command line.
struct Site {
    server: Server,
    files: TempDir,
}

impl Site {
    fn new(config: &str, keys: &str) -> Self {
        let files = TempDir::new().unwrap();
        ["one", "two"].iter().for_each(|dir| fs::create_dir(files.path().join(dir)).unwrap());
        put(&files, config, keys);
        let server = Server::builder(Transport::Tcp).args(["--lease", "600", "--config"]);
        Self { server: server.args([files.path().join("config")]).start(), files }
    }

    /// Gives the log's new lines.
    fn reload(&self, config: &str, keys: &str) -> String {
        put(&self.files, config, keys);
        self.server.reload()
    }

    fn path(&self, name: &str) -> PathBuf {
        self.files.path().join(name)
    }

    fn url(&self, digit: char, volume: &str) -> String {
        let path = self.path(&format!("key-{digit}"));
        fs::write(&path, key(digit)).unwrap();
        format!("{}/{volume}?cache=1M&key={}", self.server.address(), path.display())
    }

    fn connect(&self, digit: char, volume: &str) -> Result<Client> {
        Client::connect(&self.url(digit, volume))
    }

    /// A client that soon gives up on a server that does not let it back in.
    fn impatient(&self, digit: char, volume: &str) -> Client {
        Client::connect(&format!("{}&timeout=3", self.url(digit, volume))).unwrap()
    }
}

fn put(files: &TempDir, config: &str, keys: &str) {
    fs::write(files.path().join("config"), format!("keys = 'keys'\n{config}")).unwrap();
    fs::write(files.path().join("keys"), keys).unwrap();
}

fn entry(name: &str, digit: char, rest: &str) -> String {
    format!("[{name}]\nkey = '{}'\n{rest}\n", key(digit))
}

#[test]
fn keys_and_volumes_come_and_go_under_load_and_no_call_fails() {
    // A bare key is named by its line, which changes here.
    let site = Site::new("", &key('1'));
    let clients = [(); 2].map(|()| site.connect('1', "").unwrap());
    let (rounds, done) = (AtomicU64::new(0), AtomicBool::new(false));
    std::thread::scope(|scope| {
        let worker = scope.spawn(|| {
            let files = clients.each_ref().map(|client| open(client, "shared"));
            files[0].lock(&Lock::whole_file()).unwrap();
            for n in (0..).take_while(|_| !done.load(SeqCst)) {
                let bytes = pattern(n, 20_000);
                write(&files[n as usize % 2], 0, &bytes);
                assert!(read(&files[1 - n as usize % 2], 0, 20_000) == bytes);
                rounds.store(n, SeqCst);
            }
        });
        let reloader = scope.spawn(|| {
            for _ in 0..5 {
                let goal = rounds.load(SeqCst) + 5;
                wait_until("more work", || rounds.load(SeqCst) >= goal || worker.is_finished());
                site.reload("volumes = ['one']", &format!("{}\n{}", key('2'), key('1')));
                let newcomer = site.connect('2', "one").unwrap();
                newcomer.write("file", "new").unwrap();
                newcomer.disconnect().unwrap();
                site.reload("", &key('1'));
                assert_eq!(site.connect('2', "data").unwrap_err().errno(), libc::EACCES);
                assert_eq!(site.connect('1', "one").unwrap_err().errno(), libc::ENOENT);
            }
            worker
        });
        let worker = reloader.join();
        done.store(true, SeqCst);
        worker.unwrap().join().unwrap();
    });
    assert_eq!(clients.map(|client| client.counter("reconnects")), [Some(0); 2]);
    assert_eq!(fs::read(site.path("one/file")).unwrap(), b"new");
}

#[test]
fn a_withdrawn_keys_clients_are_cut_off_and_their_locks_freed() {
    let stays = entry("stays", '1', "");
    let site = Site::new("volumes = ['one']", &(entry("goes", '2', "") + &stays));
    let changes = [entry("goes", '2', "volumes = 'one'") + &stays, stays.clone()];
    for (volume, keys) in ["data", "one"].into_iter().zip(changes) {
        let (goes, other) = (site.impatient('2', volume), site.connect('1', volume).unwrap());
        let held = open(&goes, "file");
        held.lock(&Lock::whole_file()).unwrap();
        site.reload("volumes = ['one']", &keys);

        // The lease is ten minutes.
        open(&other, "file").lock(&Lock::whole_file()).unwrap();
        let refusal = goes.create_dir("late", 0o755).unwrap_err().to_string();
        assert!(refusal.contains("key"), "{refusal}");
        assert_eq!(other.metadata("late").unwrap_err().errno(), libc::ENOENT);
        assert_eq!(other.counter("reconnects"), Some(0));
    }
}

#[test]
fn a_key_that_becomes_read_only_keeps_what_it_has_written() {
    let site = Site::new("", &entry("a", '1', ""));
    let client = site.connect('1', "data").unwrap();
    let file = open(&client, "file");
    write(&file, 0, b"delayed");
    site.reload("", &entry("a", '1', "read-only = true"));
    assert_eq!(fs::read(site.server.export().join("file")).unwrap(), b"delayed");
    wait_until("the client is back", || client.counter("reconnects") == Some(1));
    assert_eq!(client.write("new", "").unwrap_err().errno(), libc::EROFS);
    assert_eq!(client.write("file", "").unwrap_err().errno(), libc::EROFS);
    assert_eq!(read(&file, 0, 9), b"delayed");
}

#[test]
fn a_removed_volume_gets_its_delayed_writes_and_its_clients_no_other_volume() {
    let site = Site::new("volumes = ['one']", &key('1'));
    let client = site.impatient('1', "");
    let file = open(&client, "file");
    write(&file, 0, b"delayed");
    site.reload("", &key('1'));
    assert_eq!(fs::read(site.path("one/file")).unwrap(), b"delayed");
    let refusal = client.create_dir("late", 0o755).unwrap_err().to_string();
    assert!(refusal.contains("there is no volume \"one\""), "{refusal}");

    site.reload("volumes = ['two', 'one']", &key('1'));
    wait_until("the client is back", || client.counter("reconnects") == Some(1));
    client.create_dir("again", 0o755).unwrap();
    assert!(site.path("one/again").exists());
}

#[test]
fn a_bad_file_is_reported_and_changes_nothing() {
    let site = Site::new("volumes = ['one']", &key('1'));
    let client = site.connect('1', "one").unwrap();
    let other_server = Server::builder(Transport::Shm).export(site.path("taken"));
    let _other_server = other_server.state_dir(site.server.state_dir()).start();
    let status = || site.server.dafs(["status", &site.url('1', "one")]).success();
    for (config, keys, expected) in [
        ("volumes = ['two']", "[a]\nkye = 1".to_owned(), "line 2: unknown setting"),
        ("volumes = ['two'", key('2'), "line 2"),
        ("volumes = ['two', 'missing']", key('2'), "No such file"),
        ("volumes = ['two', 'taken']", key('2'), "another server is serving"),
        ("volumes = ['one=two']", key('2'), "would move"),
        ("volumes = ['two=one']", key('2'), "would be renamed"),
    ] {
        let log = site.reload(config, &keys);
        assert!(log.contains("nothing has changed") && log.contains(expected), "{log}");
        assert!(status().contains(expected), "{}", status());
        assert_eq!(site.connect('1', "two").unwrap_err().errno(), libc::ENOENT);
        assert_eq!(site.connect('2', "one").unwrap_err().errno(), libc::EACCES);
    }
    let log = site.reload("metrics = '1'\nvolumes = ['one', 'two']", &key('1'));
    assert!(log.contains("\"metrics\" takes a restart") && !status().contains("trouble"), "{log}");
    site.connect('1', "two").unwrap();
    assert_eq!(client.counter("reconnects"), Some(0));
}

#[test]
fn the_files_can_be_checked_beside_the_running_server() {
    let site = Site::new("volumes = ['one']", &key('1'));
    let config = site.path("config");
    let check = || site.server.dafs(["serve", "--check", "--config", config.to_str().unwrap()]);
    check().success();
    put(&site.files, "volumes = ['one']", &entry("a", '1', "volumes = 'none'"));
    assert!(check().failure().contains("unknown volume \"none\""));
}

#[test]
fn a_server_or_a_key_can_demand_encryption() {
    let keys = entry("free", '1', "") + &entry("bound", '2', "require-encryption = true");
    let site = Site::new("", &keys);
    let encrypted = |digit| Client::connect(&format!("{}&encrypt=on", site.url(digit, "data")));
    let refusal = site.connect('2', "data").unwrap_err();
    assert!(refusal.errno() == libc::EACCES && refusal.to_string().contains("encrypt=on"));
    let (plain, private) = (site.impatient('1', "data"), encrypted('2').unwrap());

    site.reload("require-encryption = true", &keys);
    assert!(plain.write("file", "").unwrap_err().to_string().contains("encrypt=on"));
    assert_eq!(site.connect('1', "*").unwrap_err().errno(), libc::EACCES);
    encrypted('1').unwrap().write("file", "text").unwrap();
    assert_eq!(
        (private.read("file").unwrap(), private.counter("reconnects")),
        (b"text".into(), Some(0))
    );
}

#[test]
fn only_a_root_server_warns_of_a_key_with_no_uid() {
    let keys = [
        entry("careless", '1', ""),
        entry("user", '2', "uid = 7\ngid = 7"),
        entry("squashed", '3', "squash-root = true"),
        entry("host", '4', "act-for-others = true"),
    ];
    let log = Site::new("", &keys.concat()).server.log();
    let is_root = rustix::process::geteuid().is_root();
    assert_eq!(log.matches("has no uid").count(), usize::from(is_root), "{log}");
    assert_eq!(log.contains("\"careless\" has no uid"), is_root);
}
