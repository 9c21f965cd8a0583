//! Watching a server: `dafs status`, the metrics and the log.

use std::ffi::OsStr;
use std::io::{Read, Write};
use std::net::TcpStream;
use std::os::unix::ffi::OsStrExt;

use dafs_client::{Client, File, Lock};
use dafs_testkit::{Server, Transport, wait_until};
use serde_json::{Value, json};

const HOSTILE: &[u8] = b"a\x1b[2J\n\"quoted\"\xe2\x80\xae\xff";

/// A client with a delayed write to a file with a hostile name, and a lock on it.
fn holder(server: &Server) -> (Client, File) {
    let client = Client::connect(&server.url("cache=1M")).unwrap();
    let file = client.create(OsStr::from_bytes(HOSTILE)).unwrap();
    file.write_at(b"delayed", 0).unwrap();
    file.lock(&Lock::range(10, 5)).unwrap();
    (client, file)
}

pub fn status(server: &Server, url: &str) -> Value {
    serde_json::from_str(&server.dafs(["status", url, "--json"]).success()).unwrap()
}

#[test]
fn status_lists_clients_delegations_and_locks_and_names_stay_text() {
    let server = Server::start(Transport::Tcp);
    let _holder = holder(&server);
    let json = status(&server, server.address());
    let path = "/a\x1b[2J\n\"quoted\"\u{202e}\\xff";
    let (lock, client) = (&json["locks"][0], &json["clients"][0]);
    let shown = json!([json["volume"], lock["path"], lock["start"], lock["end"], lock["state"]]);
    assert_eq!(shown, json!(["data", path, 10, 15, "held"]));
    assert_eq!((&json["totals"]["clients"], &client["session"]), (&json!(2), &lock["session"]));
    assert!(client["label"].as_str().unwrap().ends_with(&format!(":{}", std::process::id())));
    let is_written = |it: &Value| it["path"] == path && it["mode"] == "exclusive";
    assert!(json["delegations"].as_array().unwrap().iter().any(is_written), "{json}");

    let text = server.dafs(["status", server.address()]).success();
    let escaped = r#"/a\u{1b}[2J\n"quoted"\u{202e}\xff"#;
    for part in ["volume data: serving", "clients: 2", "locks: 1", "recalls: 0", escaped] {
        assert!(text.contains(part), "{text}");
    }
    assert!(text.bytes().all(|byte| byte == b'\n' || (b' '..=b'~').contains(&byte)), "{text:?}");
}

#[test]
fn status_shows_the_recall_that_others_wait_for() {
    let server = Server::builder(Transport::Shm).args(["--lease", "600"]).start();
    let client = Client::connect(&server.url("cache=1M")).unwrap();
    let file = client.create("wanted").unwrap();
    file.write_at(b"delayed", 0).unwrap();
    let (release, released) = std::sync::mpsc::channel::<()>();
    let released = std::sync::Mutex::new(released);
    let _watch = file.on_recall(move |_| _ = released.lock().unwrap().recv()).unwrap();
    std::thread::scope(|scope| {
        let _release = release;
        scope.spawn(|| Client::connect(&server.url("cache=1M")).unwrap().read("wanted").unwrap());
        let recalled = || status(&server, server.address())["recalls"][0]["path"] == "/wanted";
        wait_until("the recall shows", recalled);
    });
}

#[test]
fn a_long_list_is_cut_and_its_total_is_not() {
    let server = Server::start(Transport::Shm);
    let client = Client::connect(&server.url("cache=1M")).unwrap();
    (0..300).for_each(|n| drop(client.create(format!("{n:\u{1}>200}")).unwrap()));
    assert!(status(&server, server.address())["totals"]["delegations"].as_u64() >= Some(300));
    assert!(server.dafs(["status", server.address()]).success().contains("not all shown"));
}

#[test]
fn metrics_count_what_clients_do_and_name_no_file() {
    let mut server = Server::builder(Transport::Shm).args(["--metrics", "127.0.0.1:0"]).start();
    let printed = server.process().stdout();
    let address = printed.lines().find_map(|line| line.strip_prefix("metrics at http://")).unwrap();
    let get = |path: &str| {
        let mut stream = TcpStream::connect(address.trim_end_matches("/metrics")).unwrap();
        stream.write_all(format!("GET {path} HTTP/1.1\r\nHost: dafs\r\n\r\n").as_bytes()).unwrap();
        let mut response = String::new();
        stream.read_to_string(&mut response).unwrap();
        response
    };
    let (_client, file) = holder(&server);
    file.sync_all().unwrap();
    // A request is counted just after its reply is sent.
    wait_until("the sync counts", || get("/metrics").contains("operation=\"sync\",le=\"+Inf\"} 1"));
    let response = get("/metrics");
    let (head, body) = response.split_once("\r\n\r\n").unwrap();
    assert!(head.starts_with("HTTP/1.1 200") && !body.contains("quoted"), "{response}");
    for (name, kind, value) in [("locks", "gauge", 1), ("written_bytes_total", "counter", 7)] {
        let lines = format!("# TYPE dafs_{name} {kind}\ndafs_{name}{{volume=\"data\"}} {value}\n");
        assert!(body.contains(&lines), "{body}");
    }
    let syncs = |suffix: &str, more: &str| {
        let labels = format!("{{volume=\"data\",operation=\"sync\"{more}}} ");
        let start = format!("dafs_request_duration_seconds_{suffix}{labels}");
        body.lines().find_map(|line| line.strip_prefix(&start)).unwrap().parse::<f64>().unwrap()
    };
    let bucket = |bound: &str| syncs("bucket", &format!(",le=\"{bound}\""));
    assert_eq!(
        [bucket("0.00001"), bucket("60"), bucket("+Inf"), syncs("count", "")],
        [0., 1., 1., 1.]
    );
    assert!(syncs("sum", "") > 0.00001 && body.contains("dafs_recall_duration_seconds_count"));
    assert!(get("/other").starts_with("HTTP/1.1 404"));
}

#[test]
fn a_client_cannot_forge_a_line_of_the_log() {
    let server = Server::start(Transport::Shm);
    Client::connect(&server.url("volume=a\x1b[2J\nforged")).unwrap_err();
    wait_until("the refusal is logged", || server.log().contains("forged"));
    assert!(!server.log().contains("\nforged") && !server.log().contains('\x1b'));
}
