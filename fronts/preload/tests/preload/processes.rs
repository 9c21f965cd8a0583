//! However a process ends, its writes are kept and nobody waits for it.

use std::fs;
use std::os::unix::process::ExitStatusExt;

use dafs_client::Client;
use dafs_testkit::{Process, Transport, on_every_transport, pattern, wait_until};

use crate::{bash, server, under_shim};

fn a_process_that_a_signal_kills_flushes_first(transport: Transport) {
    let server = server(transport);
    for (name, number) in [("HUP", 1), ("INT", 2), ("PIPE", 13), ("TERM", 15)] {
        let script = format!(r#"exec 3>>"$D/log"; echo {name} >&3; kill -{name} $$; sleep 100"#);
        let killed = Process::run(under_shim(&server, "close=lazy", &["dash", "-c", &script]));
        assert_eq!(killed.status.signal(), Some(number));
    }
    assert_eq!(fs::read(server.export().join("log")).unwrap(), b"HUP\nINT\nPIPE\nTERM\n");
}

on_every_transport!(a_process_that_a_signal_kills_flushes_first);

#[test]
fn a_reader_whose_pipe_closes_keeps_no_writer_waiting() {
    let server = server(Transport::Tcp);
    fs::write(server.export().join("large"), pattern(1, 4 << 20)).unwrap();
    let script = r#"cat "$D/large" | head -c 1 >/dev/null; echo "${PIPESTATUS[0]}"
        echo new >"$D/large"; cat "$D/large""#;
    assert_eq!(bash(&server, script).success(), "141\nnew\n");
}

#[test]
fn a_closed_file_outlives_sigkill() {
    let server = server(Transport::Tcp);
    let killed = bash(&server, r#"echo kept >"$D/file"; kill -KILL $$"#);
    assert_eq!(killed.status.signal(), Some(9));
    assert_eq!(fs::read(server.export().join("file")).unwrap(), b"kept\n");
}

#[test]
fn a_running_program_and_another_client_see_each_others_writes() {
    let server = server(Transport::Tcp);
    let script = r#"exec 3<>"$D/file"; echo first >&3; echo written; read -r; cat <&3; echo end"#;
    let mut shell = Process::spawn(under_shim(&server, "close=lazy", &["bash", "-c", script]));
    shell.wait_for("written");
    let other = Client::connect(&server.url("")).unwrap();
    assert_eq!(other.read("file").unwrap(), b"first\n");
    other.write("file", "first\nsecond\n").unwrap();
    shell.say("");
    assert_eq!(shell.finish().success(), "written\nsecond\nend\n");
}

#[test]
fn a_program_outlives_a_restart_of_the_server() {
    let mut server = dafs_testkit::Server::builder(Transport::Tcp).args(["--lease", "10"]).start();
    let script = r#"exec 3>"$D/file"; echo one >&3; echo written; read -r
        for fd in 4 5 6 7 8 9; do eval "exec $fd>/dev/null"; done; echo two >&3; cat "$D/file""#;
    let mut shell = Process::spawn(under_shim(&server, "", &["bash", "-c", script]));
    shell.wait_for("written");
    server.restart();
    shell.say("");
    assert_eq!(shell.finish().success(), "written\none\ntwo\n");
}

#[test]
fn writes_that_never_reach_the_server_fail_the_program() {
    let mut server = server(Transport::Tcp);
    let script = "import os, sys; os.write(os.open(os.environ['D'] + '/file', 65), b'data'); \
        print('written', flush=True); input(); os.write(3, b'more'); os._exit(0)";
    let program = ["/usr/bin/python3", "-c", script];
    let mut python = Process::spawn(under_shim(&server, "timeout=1", &program));
    python.wait_for("written");
    server.process().kill();
    python.say("");
    assert!(python.finish().failure().contains("dafs: "));
}

#[test]
fn a_lock_keeps_another_process_out_until_its_holder_ends() {
    let server = server(Transport::Tcp);
    let holder = ["bash", "-c", r#"flock "$D/lock" sh -c 'echo held; read -r line'"#];
    let mut holder = Process::spawn(under_shim(&server, "", &holder));
    holder.wait_for("held");
    let tries = r#"flock -n "$D/lock" true; echo $?; flock -w 0.2 "$D/lock" true; echo $?"#;
    assert_eq!(bash(&server, tries).success(), "1\n1\n");
    let waiter = ["bash", "-c", r#"flock "$D/lock" echo mine"#];
    let mut waiter = Process::spawn(under_shim(&server, "", &waiter));
    holder.say("");
    wait_until("the holder ends", || holder.status().is_some());
    assert_eq!(waiter.finish().success(), "mine\n");
}

#[test]
fn a_write_is_at_the_server_once_fcntl_has_turned_direct_io_on() {
    let server = server(Transport::Tcp);
    let script = "import fcntl, os, sys
fd = os.open(os.environ['D'] + '/file', os.O_WRONLY | os.O_CREAT)
fcntl.fcntl(fd, fcntl.F_SETFL, os.O_DIRECT)
os.write(fd, b'text')
print(open(sys.argv[1]).read())";
    let mut python = under_shim(&server, "", &["/usr/bin/python3", "-c", script]);
    python.arg(server.export().join("file"));
    assert_eq!(Process::run(python).success(), "text\n");
}
