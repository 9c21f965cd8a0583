//! Finding out who is slow or in the way, and ending that: `status`, `top`, `evict` and the log.

use std::fs;
use std::sync::{Mutex, mpsc};

use dafs_client::{Client, Lock, OpenOptions};
use dafs_testkit::{Process, Server, Transport, dafs, wait_until};
use serde_json::Value;

use crate::status::status;

fn patient_server(args: &[&str]) -> Server {
    Server::builder(Transport::Tcp).args(["--lease", "600"]).args(args).start()
}

fn connect(server: &Server) -> Client {
    Client::connect(&server.url("cache=1M")).unwrap()
}

fn url_of(server: &Server, path: &str) -> String {
    format!("{}/data/{path}", server.address())
}

#[test]
fn a_client_that_holds_others_up_is_named_first_and_in_the_log() {
    let server = patient_server(&["--slow", "0.2"]);
    let client = connect(&server);
    let file = client.create("wanted\n").unwrap();
    file.write_at(b"delayed", 0).unwrap();
    assert_eq!(status(&server, server.address())["trouble"], Value::Array(Vec::new()));
    let (release, released) = mpsc::channel::<()>();
    let released = Mutex::new(released);
    let _watch = file.on_recall(move |_| _ = released.lock().unwrap().recv()).unwrap();
    let label = format!(":{}", std::process::id());
    std::thread::scope(|scope| {
        let _release = release;
        scope.spawn(|| connect(&server).read("wanted\n").unwrap());
        // The file's own status waits for nobody either.
        for url in [server.address(), &url_of(&server, "wanted\n")] {
            wait_until("the trouble shows", || status(&server, url)["trouble"][0].is_string());
            let text = server.dafs(["status", url]).success();
            let lines: Vec<_> = text.lines().collect();
            assert_eq!(lines[2], "trouble:");
            for part in [&label, "to give back /wanted\\n", "`dafs evict URL 1`"] {
                assert!(lines[3].contains(part), "{text}");
            }
        }
    });
    let has_line = |start: &str, session: &str| {
        let parts = [start, " of \"/wanted\\n\" took ", session, &label];
        server.log().lines().any(|line| parts.iter().all(|part| line.contains(part)))
    };
    wait_until("the recall is logged", || has_line("slow: recall", "session=1 "));
    wait_until("the request is logged", || has_line("slow: delegate", "who="));
    assert!(server.dafs(["status", server.address()]).success().contains("took long"));
}

#[test]
fn the_status_of_a_file_has_only_those_who_use_it() {
    let server = patient_server(&[]);
    ["dir/used", "dir/unused", "other"].iter().for_each(|path| server.put(path, b"text"));
    std::os::unix::fs::symlink("dir", server.export().join("link")).unwrap();
    let (holder, bystander) = (connect(&server), connect(&server));
    let both = OpenOptions::new().read(true).write(true);
    let files = [holder.open_with("dir/used", &both), bystander.open_with("other", &both)];
    for file in files.iter().flatten() {
        file.lock(&Lock::range(1, 2)).unwrap();
        file.write_at(b"delayed", 0).unwrap();
    }
    let json = status(&server, &url_of(&server, "dir/used"));
    for list in ["clients", "delegations", "locks", "opens"] {
        let sessions = json[list].as_array().unwrap().iter().map(|it| it["session"].as_u64());
        assert_eq!(
            std::collections::BTreeSet::from_iter(sessions),
            [Some(1)].into(),
            "{list}: {json}"
        );
    }
    assert_eq!(
        (&json["path"], &json["opens"][0]["access"]),
        (&"/dir/used".into(), &"read-write".into())
    );
    assert_eq!(holder.counter("recalls"), Some(0));

    let ask = |path| server.dafs(["status", &url_of(&server, path)]);
    let text = ask("dir/used").success();
    assert!(["locks:", "exclusive", "opens:"].iter().all(|part| text.contains(part)), "{text}");
    assert!(ask("dir/unused").success().contains("nobody holds it"));
    for (path, error) in
        [("none", "No such file"), ("link/used", "symbolic"), ("dir/../other", "..")]
    {
        assert!(ask(path).failure().contains(error), "{path}");
    }
}

#[test]
fn an_eviction_frees_the_locks_at_once_and_says_what_it_risks() {
    let server = patient_server(&[]);
    let (holder, heir) = (connect(&server), connect(&server));
    let held = holder.create("file").unwrap();
    held.lock(&Lock::whole_file()).unwrap();
    held.write_at(b"delayed", 0).unwrap();
    assert!(server.dafs(["evict", server.address(), "99"]).failure().contains("no session 99"));

    let told = server.dafs(["evict", server.address(), "1"]).success();
    for part in ["evicted session 1", "1 file for writing", "1 lock", "old data for up to 600 s"] {
        assert!(told.contains(part), "{told}");
    }
    heir.open_with("file", &OpenOptions::new().write(true))
        .unwrap()
        .try_lock(&Lock::whole_file())
        .unwrap();
    assert!(server.log().contains("an administrator evicted it"));

    // The client comes back by itself, and its program hears that the lock is gone.
    wait_until("the client is back", || holder.counter("reconnects") == Some(1));
    assert_eq!(held.sync_all().unwrap_err().errno(), libc::EIO);
    holder.write("next", "").unwrap();
}

#[test]
fn a_users_key_sees_and_evicts_only_its_own_clients() {
    let files = tempfile::tempdir().unwrap();
    let key = |digit: &str| format!("dafs-key-1-{}", digit.repeat(64));
    let entry = |digit| format!("[u{digit}]\nkey = '{}'\nuid = 6100{digit}\ngid = 1\n", key(digit));
    fs::write(files.path().join("keys"), entry("1") + &entry("2")).unwrap();
    let server = patient_server(&["--keys", files.path().join("keys").to_str().unwrap()]);
    let url = |digit: &str, path: &str| {
        fs::write(files.path().join(digit), key(digit)).unwrap();
        format!("{}?cache=1M&key={}", url_of(&server, path), files.path().join(digit).display())
    };
    ["file", "private/file"].iter().for_each(|path| server.put(path, b""));
    let mode = std::os::unix::fs::PermissionsExt::from_mode;
    fs::set_permissions(server.export().join("private"), mode(0o700)).unwrap();
    let client = Client::connect(&url("1", "")).unwrap();
    let _file = client.open("file").unwrap();

    assert!(server.dafs(["evict", &url("2", ""), "1"]).failure().contains("only its own"));
    assert!(server.dafs(["top", "-n1", "-d0.1", &url("2", "")]).success().contains("0 clients"));
    let json = status(&server, &url("2", "file"));
    assert_eq!((&json["hidden_clients"], &json["opens"][0]), (&1.into(), &Value::Null));
    assert!(server.dafs(["status", &url("2", "private/file")]).failure().contains("denied"));
    server.dafs(["evict", &url("1", ""), "1"]).success();
}

#[test]
fn top_shows_what_each_client_is_doing() {
    let server = patient_server(&[]);
    server.put("file", &[1; 4096]);
    let (reader, _idle) = (Client::connect(&server.url("cache=0")).unwrap(), connect(&server));
    let file = reader.open("file").unwrap();
    let mut command = server.command(dafs());
    command.args(["top", "--interval", "0.2", server.address()]);
    let top = Process::spawn(command);
    let has_row = |start: &[&str]| {
        let printed = top.stdout();
        printed.lines().any(|line| Vec::from_iter(line.split_whitespace()).starts_with(start))
    };
    wait_until("the reads show", || {
        file.read_at(&mut [0; 4096], 0).unwrap();
        has_row(&["read"]) && has_row(&["2", "all", "0.0", "0.0", "0", "B"])
    });
    let printed = top.stdout();
    assert!(
        has_row(&["1", "all"]) && !has_row(&["write"]) && !printed.contains('\x1b'),
        "{printed}"
    );
    assert!(printed.contains("volume data: 2 clients") && printed.contains("KiB"), "{printed}");
}

#[test]
fn both_sides_say_why_they_fall_back_to_tcp() {
    // No RDMA device serves a loopback address.
    let server = Server::builder(Transport::Tcp).listen("dafs://127.0.0.1:0").start();
    assert!(server.log().contains("serving TCP without RDMA: cannot listen"), "{}", server.log());
    let mut command = server.command(dafs());
    command.env("DAFS_LOG", "info").args(["ls", &server.url("").replace("tcp://", "dafs://")]);
    let log = Process::run(command).stderr;
    assert!(log.contains("using TCP for dafs://127.0.0.1") && log.contains("not RDMA: "), "{log}");
}
