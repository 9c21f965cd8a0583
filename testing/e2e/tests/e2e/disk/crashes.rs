//! Clients that are killed while they edit offline, and while they replay.

use std::path::Path;

use dafs_client::Client;
use dafs_testkit::{Process, Server, Transport, dafs, twin, twin_order, wait_until};

use super::edits::{Edit, assert_same, populate, tree_in, tree_of};
use super::{cache, offline, online, option};

const MOST_EDITS: u64 = 150;

/// `order` is `FIRST URL`.
fn edit_until_killed(order: &str) {
    let (first, url) = order.split_once(' ').unwrap();
    let (first, client) = (first.parse::<u64>().unwrap(), Client::connect(url).unwrap());
    for seed in first..first + MOST_EDITS {
        // Many edits fail, as they do in the reference.
        let _ = Edit::random(seed, false).make(&client);
        println!("synced");
    }
    std::io::stdin().lines().for_each(drop);
}

/// Kills an editor after some of the edits from `first` on, and makes those in `reference` too.
fn kill_an_editor(server: &Server, reference: &Path, first: u64, at_least: usize) {
    let url = server.url(&format!("offline=on&{}", option(server)));
    let mut editor = twin(&format!("{first} {url}"));
    let synced = |editor: &Process| editor.stdout().matches("synced\n").count();
    wait_until("the editor has made some edits", || synced(&editor) >= at_least);
    editor.kill();
    let next = first + synced(&editor) as u64;
    (first..next).for_each(|seed| drop(Edit::random(seed, false).make_in(reference)));
    offline(server, |client| {
        let got = tree_of(client);
        if got != tree_in(reference) {
            let _ = Edit::random(next, false).make_in(reference);
        }
        assert_same(&got, &tree_in(reference), &format!("killed at edit {next}"));
    });
}

/// Kills a replay once it has added `bytes` to the log, and says whether that cut it short.
fn kill_a_replay(server: &Server, bytes: u64) -> bool {
    let log = cache(server).join("dafs-log");
    let len = || log.metadata().map_or(u64::MAX, |found| found.len());
    let (enough, mut command) = (len().saturating_add(bytes), server.command(dafs()));
    command.args(["cache", "sync"]).arg(cache(server));
    let mut replay = Process::spawn(command);
    // A step takes less time than `wait_until` sleeps.
    while len() < enough && replay.status().is_none() {
        std::thread::yield_now();
    }
    replay.kill();
    assert!(replay.stderr().is_empty(), "{}", replay.stderr());
    log.exists()
}

#[test]
fn no_synced_edit_is_lost_wherever_the_client_is_killed() {
    if let Some(order) = twin_order() {
        return edit_until_killed(&order);
    }
    // Each replay waits out the lease of the one before.
    let server = Server::builder(Transport::Shm).args(["--lease", "1"]).start();
    let reference = server.home().join("reference");
    [&reference, server.export()].into_iter().for_each(populate);
    let (mut cut_short, mut rounds) = (0, 0);
    while cut_short < 6 {
        let seed = fastrand::u64(..1 << 40) * 1000;
        println!("the edits start at seed {seed}");
        online(&server, "", |client| drop(tree_of(client)));
        for first in [0, 200, 400, 600] {
            kill_an_editor(&server, &reference, seed + first, fastrand::usize(1..40));
        }
        for first in [800, 820, 840] {
            cut_short += u32::from(kill_a_replay(&server, fastrand::u64(1..600)));
            offline(&server, |client| {
                for edit in (first..first + 20).map(|it| Edit::random(seed + it, false)) {
                    // A replay that was killed may have cost the cache a file that it had renamed.
                    if !edit.make(client).is_err_and(|error| error.errno() == libc::ENETDOWN) {
                        let _ = edit.make_in(&reference);
                    }
                }
            });
        }
        online(&server, "", |_| {});
        assert_same(&tree_in(server.export()), &tree_in(&reference), "after the replay");
        rounds += 1;
        assert!(rounds < 30, "the replays end before they can be killed");
    }
}
