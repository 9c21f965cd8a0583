//! A mount with a disk cache, with and without its server.

use std::io::Write;
use std::os::unix::fs::OpenOptionsExt;

use dafs_testkit::{Process, Server, Transport, dafs, pattern};

use crate::Mounted;

/// Runs a script in a mount of its own, and gives its output and the blocks that were fetched.
fn session(server: &Server, options: &str, script: &str) -> (String, u64) {
    let options = format!("disk-cache={}/cache&{options}", server.home().display());
    let mut mount = Mounted::new(server, &options);
    let result = (Process::run(mount.shell(script)).success(), mount.counter("blocks_fetched"));
    assert!(mount.unmount("-u"));
    let ended = mount.process.finish();
    assert_eq!(ended.stderr.contains("dafs: offline: "), options.contains("offline=on"));
    ended.success();
    result
}

fn work_offline(options: &str) {
    let mut server = Server::builder(Transport::Tcp).args(["--lease", "600"]).start();
    std::fs::write(server.home().join("big"), pattern(1, 300_000)).unwrap();
    let compare = format!("cmp big {}/big", server.home().display());
    let make = "mkdir d; echo one > d/log; echo plain-secret > old; echo x > gone";
    session(&server, options, &format!("{make}; cp {}/big .", server.home().display()));
    assert_eq!(session(&server, options, &format!("{compare}; cat d/log old gone")).1, 0);

    server.process().terminate();
    let edit = "echo two >> d/log; sed -i s/one/1/ d/log; mv d e; rm gone; mkdir n; mv old n
        echo plain-secret >> n/old; ln -s n/old link; chmod 600 big; touch n/empty";
    let show = format!("{compare}; cat e/log link; stat -c %a big; find . | sort | xargs");
    let expected = "1\ntwo\nplain-secret\nplain-secret\n600\n\
        . ./big ./e ./e/log ./link ./n ./n/empty ./n/old\n";
    let offline = format!("offline=on&{options}");
    assert_eq!(session(&server, &offline, &format!("{edit}; {show}")).0, expected);
    assert_eq!(session(&server, &offline, &show).0, expected);
    let grep = Process::run({
        let mut command = server.command("grep");
        command.args(["-r", "plain-secret", "cache"]);
        command
    });
    assert_eq!(grep.status.code(), Some(options.contains("encrypt").into()), "{grep:?}");

    server.restart();
    assert_eq!(session(&server, options, &show).0, expected);
    let uncached = Mounted::new(&server, options);
    assert_eq!(Process::run(uncached.shell(&show)).success(), expected);
}

#[test]
fn ordinary_programs_work_offline_and_their_edits_arrive() {
    work_offline("");
}

#[test]
fn so_they_do_through_layers_and_the_cache_holds_no_plain_contents() {
    let home = tempfile::tempdir().unwrap();
    let (key, mut keygen) = (home.path().join("key"), std::process::Command::new(dafs()));
    keygen.arg("keygen");
    let mut options = std::fs::File::options();
    let mut file = options.write(true).create_new(true).mode(0o600).open(&key).unwrap();
    file.write_all(&Process::run(keygen).stdout).unwrap();
    work_offline(&format!("layers=compress,encrypt&layer-key={}", key.display()));
}
