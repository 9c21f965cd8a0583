//! Calls whose reply is lost run once.

use std::fs;

use dafs_client::{Client, OpenOptions, Result};
use dafs_testkit::{Server, Transport, wait_until};

use crate::clients::{connect, open, server};
use crate::relay::Relay;

/// A call that must not run twice, the file that shows it, and that file's size afterwards.
type Change = (fn(&Client) -> Result<()>, &'static str, Option<u64>);

const CHANGES: [Change; 4] = [
    (
        |client| {
            let options = OpenOptions::new().write(true).create_new(true);
            client.open_with("first", &options).map(drop)
        },
        "first",
        Some(0),
    ),
    (
        |client| {
            let file = client.open_with("first", &OpenOptions::new().append(true))?;
            file.write_next(b"once").map(drop)
        },
        "first",
        Some(4),
    ),
    (|client| client.rename("first", "second"), "second", Some(4)),
    (|client| client.remove_file("second"), "second", None),
];

/// Makes each change, with `meanwhile` between the loss of its reply and the reconnect.
fn lose_each_reply(meanwhile: fn(&mut Server)) -> [Result<()>; 4] {
    let mut server = server(Transport::Tcp);
    let relay = Relay::to(&server);
    let client = relay.connect(&server, "cache=0");
    CHANGES.map(|(change, name, size)| {
        let path = server.export().join(name);
        let has_run_once = move || fs::metadata(&path).ok().map(|found| found.len()) == size;
        relay.cut_when(has_run_once.clone());
        let result = std::thread::scope(|scope| {
            let call = scope.spawn(|| change(&client));
            wait_until("the reply is lost", || relay.is_cut());
            meanwhile(&mut server);
            relay.mend();
            call.join().unwrap()
        });
        assert!(has_run_once(), "{name}");
        assert_eq!(client.metadata(name).ok().map(|found| found.len()), size, "{name}");
        result
    })
}

#[test]
fn a_call_whose_reply_is_lost_succeeds_and_runs_once() {
    assert_eq!(lose_each_reply(|_| {}), [const { Ok(()) }; 4]);
}

#[test]
fn a_call_whose_outcome_a_crash_hides_fails_and_is_not_run_again() {
    for error in lose_each_reply(Server::restart).map(Result::unwrap_err) {
        assert!(error.errno() == libc::EIO && error.to_string().contains("may or may not"));
    }
}

/// The server is stopped, so the client cannot tell whether it ran the calls.
#[test]
fn after_a_crash_an_allocation_is_sent_again_unless_it_shifts_the_file() {
    let mut server = server(Transport::Tcp);
    server.put("file", &[1; 3 << 12]);
    let client = connect(&server, "cache=0");
    let file = open(&client, "file");
    let punch = libc::FALLOC_FL_PUNCH_HOLE | libc::FALLOC_FL_KEEP_SIZE;
    let errnos =
        [libc::FALLOC_FL_COLLAPSE_RANGE, libc::FALLOC_FL_INSERT_RANGE, punch].map(|mode| {
            // Only a client that has recovered sends to the stopped server.
            file.sync_all().unwrap();
            server.process().stop();
            let sent = client.counter("requests");
            std::thread::scope(|scope| {
                let call = scope.spawn(|| file.allocate(mode, 0, 1 << 12));
                wait_until("the call is sent", || client.counter("requests") > sent);
                server.restart();
                call.join().unwrap().err().map(|error| error.errno())
            })
        });
    assert_eq!(errnos, [Some(libc::EIO), Some(libc::EIO), None]);
    assert_eq!(file.metadata().unwrap().len(), 3 << 12);
}
