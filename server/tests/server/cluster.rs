//! One name space over several servers, and the way to etcd.

use std::fs;
use std::process::Command;

use dafs_testkit::{Process, wait_until};

use crate::etcd::{Etcd, Site, own_address};

#[test]
fn any_server_leads_to_any_volume() {
    let etcd = Etcd::start(1);
    let site = Site::new(&etcd, 60);
    let (one, mut two) = (site.serve("one"), site.serve("two"));
    let client = site.connect(&format!("{}/one", two.address));
    let missing = site.try_connect(&format!("{}/three", one.address), "").unwrap_err();
    assert!(missing.to_string().contains(r#"["one", "two"]"#), "{missing}");

    two.process.kill();
    client.write("file", b"no proxy").unwrap();
    client.disconnect().unwrap();
    let both = format!("{},{}/one", two.address, one.address.trim_start_matches("tcp://"));
    assert_eq!(site.connect(&both).read("file").unwrap(), b"no proxy");
}

#[test]
fn a_socket_refers_to_a_socket_on_the_same_host() {
    let etcd = Etcd::start(1);
    let site = Site::new(&etcd, 60);
    let socket = |name| format!("shm://{}", site.path(name).display());
    let (_owner, standby) =
        (site.serve_at("data", &socket("a")), site.serve_at("data", &socket("b")));
    let client = site.connect(&standby.address);
    client.write("file", b"text").unwrap();
    assert_eq!(client.hand_over(None).unwrap(), standby.address);
    assert_eq!((client.read("file").unwrap(), client.transport()), (b"text".to_vec(), "shm"));
}

#[test]
fn all_volumes_are_the_directories_of_one_root() {
    let etcd = Etcd::start(1);
    let site = Site::new(&etcd, 60);
    let (one, _two) = (site.serve("one"), site.serve("two"));
    let all = format!("{}/*", one.address);
    assert_eq!(site.dafs(&["ls", &all]).success().replace('/', ""), "one\ntwo\n");

    let client = site.connect(&all);
    client.write("one/file", b"text").unwrap();
    client.rename("one/file", "two/../one/moved").unwrap();
    let errno = |result: dafs_client::Result<()>| result.unwrap_err().errno();
    assert_eq!(errno(client.rename("one/moved", "two/moved")), libc::EXDEV);
    assert_eq!(errno(client.hard_link("one/moved", "two/moved")), libc::EXDEV);
    assert_eq!(errno(client.rename("one", "two/one")), libc::EBUSY);
    assert_eq!(errno(client.write("file", b"")), libc::EROFS);
    assert_eq!(errno(client.create_dir("two", 0o755)), libc::EEXIST);
    assert_eq!(errno(client.remove_dir("two")), libc::EROFS);
    assert_eq!(site.dafs(&["cat", &format!("{all}/one/moved")]).success(), "text");

    let _three = site.serve("three");
    dafs_testkit::wait_until("the new volume", || client.write("three/file", b"new").is_ok());
    client.disconnect().unwrap();
    assert_eq!(fs::read(site.path("three/file")).unwrap(), b"new");
}

#[test]
fn status_shows_servers_owners_and_standbys() {
    let etcd = Etcd::start(1);
    let site = Site::new(&etcd, 60);
    let [owner, standby, lone] = ["data", "data", "lone"].map(|volume| site.serve(volume));
    let json = site.dafs(&["status", &lone.address, "--json"]).success();
    let cluster = &serde_json::from_str::<serde_json::Value>(&json).unwrap()["cluster"];
    let volumes = serde_json::json!([
        {"name": "data", "owner": owner.address, "standbys": [standby.address]},
        {"name": "lone", "owner": lone.address, "standbys": []},
    ]);
    assert_eq!(cluster["volumes"], volumes);
    let text = site.dafs(&["status", &lone.address]).success();
    let row = ["data", &owner.address, &standby.address];
    assert!(text.contains("servers: 3") && text.lines().any(|it| it.split_whitespace().eq(row)));
}

#[test]
fn a_server_that_does_not_fit_in_is_told_why() {
    let mut etcd = Etcd::start(1);
    let site = Site::new(&etcd, 60);
    let _owner = site.serve("data");
    let refusal = |volume, more: &[&str]| {
        let mut command = site.serve_command(volume, "tcp://127.0.0.1:0");
        command.args(more);
        Process::run(command).failure()
    };
    assert!(refusal("data=other", &[]).contains("a different directory"));
    assert!(refusal("other=data", &[]).contains("only one name"));
    assert!(refusal("data", &["--state-dir", "own"]).contains("shared --state-dir"));
    let alone = site.dafs(&["serve", "data", "--listen", "tcp://127.0.0.1:0"]).failure();
    assert!(alone.contains("another server is serving"), "{alone}");
    etcd.members[0].kill();
    assert!(refusal("data", &[]).contains(&format!("cannot reach etcd at {}", site.etcd)));
}

#[test]
fn a_loop_of_referrals_is_an_error() {
    let etcd = Etcd::start(1);
    let site = Site::new(&etcd, 60);
    let other = site.serve("other");
    let mut command = site.serve_command("data", "tcp://127.0.0.1:0");
    command.args(["--advertise", &other.address]);
    let mut owner = Process::spawn(command);
    owner.wait_for("ready");
    let error = site.try_connect(&format!("{}/data", other.address), "timeout=5").unwrap_err();
    assert_eq!(error.errno(), libc::ELOOP, "{error}");
}

#[test]
fn etcd_may_ask_for_a_certificate_and_a_password() {
    let (files, host) = (tempfile::TempDir::new().unwrap(), own_address());
    let file = |name: &str| files.path().join(name).display().to_string();
    let certify = |name: &str, more: &str| {
        let line = format!(
            "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -keyout {name}.key \
             -out {name}.pem -subj /O={name} {more}"
        );
        let mut command = Command::new("openssl");
        command.current_dir(files.path()).args(line.split_whitespace());
        Process::run(command).success();
    };
    let signed = "-CA ca.pem -CAkey ca.key -addext basicConstraints=CA:FALSE";
    certify("ca", "");
    certify("stranger", "");
    certify("etcd", &format!("{signed} -addext subjectAltName=IP:{host}"));
    certify("dafs", signed);
    let [ca, cert, key, own_cert, own_key, stranger] =
        ["ca.pem", "etcd.pem", "etcd.key", "dafs.pem", "dafs.key", "stranger.pem"].map(file);
    let serving =
        ["--cert-file", &cert, "--key-file", &key, "--trusted-ca-file", &ca, "--client-cert-auth"];
    let control = ["--cacert", &ca, "--cert", &own_cert, "--key", &own_key];
    let mut etcd = Etcd::start_with(1, "https", &host, &serving, &control);
    let setup = [
        "user add root:top",
        "user add dafs:secret",
        "role add dafs",
        "role grant-permission dafs --prefix readwrite /dafs/",
        "user grant-role dafs dafs",
        "auth enable",
    ];
    setup.iter().for_each(|line| drop(etcd.ctl(&line.split(' ').collect::<Vec<_>>()).success()));
    fs::write(file("password"), "secret\r\n").unwrap();
    fs::write(file("wrong"), "guess").unwrap();

    let tls = format!("ca={ca}&cert={own_cert}&key={own_key}");
    let login = |name| format!("{tls}&user=dafs&password-file={}", file(name));
    let site = |options: &str| Site::new(&etcd, 60).with(options);
    let mistakes = [
        (tls.replace(&ca, &stranger), "certificate"),
        (tls.replace(&own_key, &key), "is not the key of"),
        (tls.clone(), "password-file"),
        (login("wrong"), "invalid user ID or password"),
    ];
    let attempts = mistakes.map(|(options, expected)| {
        let site = site(&options);
        (Process::spawn(site.serve_command("data", "tcp://127.0.0.1:0")), expected, site)
    });
    for (mut server, expected, _site) in attempts {
        let said = server.finish().failure();
        assert!(said.contains(expected), "{said}");
    }

    let site = site(&login("password"));
    let (first, second) = (site.serve("data"), site.serve("data"));
    // A restart makes etcd forget its tokens.
    etcd.members[0].kill();
    etcd.members[0] = etcd.launch(0);
    let client = site.connect(&first.address);
    dafs_testkit::wait_until("the handover", || client.hand_over(None).is_ok());
    assert_eq!(second.terms(), 1);
}

#[test]
fn an_etcd_whose_config_file_leaves_the_gateway_off_is_named_with_the_remedy() {
    let etcd = Etcd::start_from_config_file();
    let site = Site::new(&etcd, 3);
    let error = Process::run(site.serve_command("data", "tcp://127.0.0.1:0")).failure();
    assert!(error.contains("`enable-grpc-gateway: true`"), "{error}");
}

#[test]
fn a_member_does_not_change_its_volumes_in_a_reload() {
    let etcd = Etcd::start(1);
    let site = Site::new(&etcd, 3);
    fs::create_dir(site.path("more")).unwrap();
    fs::write(site.path("config.toml"), "").unwrap();
    let mut command = site.serve_command("data", "tcp://127.0.0.1:0");
    command.args(["--config", "config.toml"]);
    let mut member = Process::spawn(command);
    member.wait_for("ready");
    member.hang_up();
    wait_until("the keys are read again", || member.stderr().contains("reloaded"));
    fs::write(site.path("config.toml"), "volumes = 'more'").unwrap();
    member.hang_up();
    wait_until("the refusal", || member.stderr().contains("cannot add or remove volumes"));
}
