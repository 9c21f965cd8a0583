//! Two threads' changes of one file, whose replies come in another order than they ran in.

use std::fs;
use std::path::PathBuf;

use dafs_client::OpenOptions;
use dafs_testkit::{Transport, wait_until};

use crate::clients::{open, server, write};
use crate::relay::Relay;

const BEFORE: u64 = 40_000;
const CUT: u64 = 20_000;

/// Starts an uncached write at `offset`, and truncates once the relay has held a message back.
/// Gives the size as the client has it cached, and as it is.
fn write_beside_a_cut(offset: u64, prepare: fn(&Relay, PathBuf), then: fn(&Relay)) -> [u64; 2] {
    let server = server(Transport::Tcp);
    server.put("file", &[0; BEFORE as usize]);
    let (relay, path) = (Relay::to(&server), server.export().join("file"));
    let client = relay.connect(&server, "cache=4M");
    let cached = open(&client, "file");
    let direct = OpenOptions::new().write(true).custom_flags(libc::O_DIRECT);
    let direct = client.open_with("file", &direct).unwrap();
    prepare(&relay, path.clone());
    std::thread::scope(|scope| {
        scope.spawn(|| write(&direct, offset, b"data"));
        wait_until("a message is held back", || relay.has_held());
        scope.spawn(|| cached.set_len(CUT).unwrap());
        then(&relay);
    });
    [cached.metadata().unwrap().len(), fs::metadata(path).unwrap().len()]
}

#[test]
fn the_late_reply_to_a_write_does_not_undo_a_truncation() {
    let hold_the_reply = |relay: &Relay, path: PathBuf| {
        relay.hold_when(move || fs::read(&path).unwrap().starts_with(b"data"));
    };
    assert_eq!(write_beside_a_cut(0, hold_the_reply, |_| {}), [CUT; 2]);
}

#[test]
fn the_repeated_reply_to_a_truncation_does_not_undo_a_write() {
    let hold_the_request = |relay: &Relay, path: PathBuf| {
        relay.hold_when(|| true);
        relay.cut_when(move || fs::metadata(&path).unwrap().len() != BEFORE);
    };
    let reconnect = |relay: &Relay| {
        wait_until("the replies are lost", || relay.is_cut());
        relay.mend();
    };
    let [cached, stored] = write_beside_a_cut(BEFORE, hold_the_request, reconnect);
    assert_eq!(cached, stored);
}
