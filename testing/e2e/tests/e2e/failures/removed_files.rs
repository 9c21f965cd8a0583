//! A file that has no name outlives the server for those who have it open, and for nobody else.

use std::fs;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::PathBuf;

use dafs_client::{Client, File, OpenOptions};
use dafs_testkit::{Server, Transport, pattern, wait_until};
use tempfile::TempDir;

use crate::clients::{connect, open, read, stacked, write};
use crate::puppet::Puppet;

const HIDDEN: &str = ".dafs-removed-files";

/// A server, with its state on the export's file system or `apart` from it.
fn server(lease: &str, apart: bool) -> (Server, TempDir) {
    let export = if apart { TempDir::new_in("/dev/shm") } else { TempDir::new() }.unwrap();
    let builder = Server::builder(Transport::Tcp).args(["--lease", lease]);
    (builder.export(export.path()).start(), export)
}

fn hidden_links(server: &Server) -> Vec<PathBuf> {
    let list = |dir| fs::read_dir(dir).into_iter().flatten().flatten().map(|entry| entry.path());
    let in_state = list(server.state_dir()).map(|volume| volume.join("removed"));
    in_state.chain([server.export().join(HIDDEN)]).flat_map(list).collect()
}

fn names(client: &Client) -> Vec<String> {
    let entries = client.read_dir("/").unwrap();
    entries.map(|entry| entry.unwrap().name().to_str().unwrap().to_owned()).collect()
}

fn unnamed(client: &Client, flags: i32) -> File {
    let options = OpenOptions::from_flags(libc::O_TMPFILE | libc::O_RDWR | flags, 0o600).unwrap();
    client.open_with("/", &options).unwrap()
}

#[test]
fn files_with_no_name_survive_crashes_and_stops_and_then_leave_nothing() {
    for (apart, layers) in [(false, ""), (true, ""), (true, "encrypt")] {
        let (mut server, _export) = server("600", apart);
        let options = if layers.is_empty() { "cache=64K".into() } else { stacked(&server, layers) };
        let (holder, other) = (connect(&server, &options), connect(&server, &options));
        let mut files = Vec::from(["unlinked", "replaced"].map(|name| open(&holder, name)));
        files.extend([0, libc::O_EXCL].map(|flags| unnamed(&holder, flags)));
        let shared = open(&other, "unlinked");
        other.rename("unlinked", "replaced").unwrap();
        other.remove_file("replaced").unwrap();
        assert_eq!(hidden_links(&server).len(), 5);

        let mut expected = Vec::new();
        for round in 0..3 {
            let more = pattern(round, 100_000);
            files.iter().for_each(|file| write(file, expected.len() as u64, &more));
            expected.extend(more);
            if round == 1 {
                server.process().terminate().success();
            }
            server.restart();
            for file in files.iter().chain([&shared]) {
                assert!(read(file, 0, 400_000) == expected);
                file.sync_all().unwrap();
                assert_eq!(file.metadata().unwrap().links(), 0);
            }
        }
        assert_eq!(names(&other), [""; 0]);
        let linked = files.iter().map(|file| file.hard_link("named").map_err(|it| it.errno()));
        let refused = Err(libc::ENOENT);
        assert_eq!(Vec::from_iter(linked.take(3)), [refused, refused, Ok(())]);
        assert_eq!(files[3].hard_link("exclusive").unwrap_err().errno(), libc::ENOENT);
        assert_eq!(fs::metadata(server.export().join("named")).unwrap().nlink(), 1);

        files.into_iter().for_each(|file| file.close().unwrap());
        wait_until("only the other client's link is left", || hidden_links(&server).len() == 1);
        server.restart();
        assert!(read(&shared, 0, 400_000) == expected && other.read("named").unwrap() == expected);
        shared.close().unwrap();
        wait_until("no link is left", || hidden_links(&server).is_empty());
        server.process().terminate();
        assert!(!server.export().join(HIDDEN).exists());
        server.restart();
        assert_eq!([&holder, &other].map(|it| it.counter("writes_lost")), [Some(0); 2]);
    }
}

#[test]
fn no_client_can_see_or_make_the_hidden_directory() {
    let (server, _export) = server("600", true);
    let client = connect(&server, "");
    let file = open(&client, "file");
    let _scratch = unnamed(&client, 0);
    let hidden = fs::metadata(server.export().join(HIDDEN)).unwrap();
    assert_eq!(hidden.permissions().mode() & 0o777, 0o700);
    let errno = |result: dafs_client::Result<()>| result.unwrap_err().errno();
    for client in [&connect(&server, ""), &client] {
        assert_eq!(errno(client.metadata(HIDDEN).map(drop)), libc::ENOENT);
        assert_eq!(errno(client.remove_dir(HIDDEN)), libc::ENOENT);
        assert_eq!(errno(client.rename(HIDDEN, "shown")), libc::ENOENT);
        assert_eq!(errno(client.create_dir(HIDDEN, 0o777)), libc::EPERM);
        assert_eq!(errno(client.write(HIDDEN, "")), libc::EPERM);
        assert_eq!(errno(client.rename("file", HIDDEN)), libc::EPERM);
        assert_eq!(names(client), ["file"]);
    }
    assert_eq!(errno(file.hard_link(HIDDEN)), libc::EPERM);
}

#[test]
fn a_client_that_dies_with_the_server_keeps_no_space() {
    let (mut server, _export) = server("1", true);
    let mut dead = Puppet::connected(&server, "");
    dead.does("fill file 1000");
    dead.does("sync file");
    connect(&server, "").remove_file("file").unwrap();
    server.process().kill();
    dead.process.kill();
    assert_eq!(hidden_links(&server).len(), 1);
    server.restart();
    wait_until("no link is left", || hidden_links(&server).is_empty());
}

#[test]
fn a_crash_before_the_name_was_removed_leaves_an_ordinary_file() {
    let (mut server, _export) = server("600", false);
    let client = connect(&server, "");
    let file = open(&client, "file");
    write(&file, 0, b"kept");
    client.remove_file("file").unwrap();
    server.process().kill();
    fs::hard_link(&hidden_links(&server)[0], server.export().join("file")).unwrap();
    server.restart();
    assert_eq!(hidden_links(&server).len(), 0);
    file.close().unwrap();
    let other = connect(&server, "");
    assert_eq!(other.metadata("file").unwrap().links(), 1);
}

#[test]
fn a_hidden_directory_that_others_could_enter_is_not_used() {
    let (server, _export) = server("600", true);
    let planted = server.export().join(HIDDEN);
    fs::create_dir(&planted).unwrap();
    fs::set_permissions(&planted, fs::Permissions::from_mode(0o755)).unwrap();
    let client = connect(&server, "cache=0");
    let file = unnamed(&client, 0);
    write(&file, 0, b"secret");
    assert_eq!((read(&file, 0, 10), hidden_links(&server).len()), (b"secret".to_vec(), 0));
    wait_until("the log says so", || server.log().contains("will not survive a restart"));
}
