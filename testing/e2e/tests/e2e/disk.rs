//! The disk cache, and offline work on it.

mod conflicts;
mod crashes;
mod edits;
mod offline;
mod warm;

use std::fs;
use std::path::PathBuf;

use dafs_client::Client;
use dafs_testkit::Server;

use crate::clients::connect;

fn cache(server: &Server) -> PathBuf {
    server.home().join("cache")
}

fn option(server: &Server) -> String {
    format!("disk-cache={}", cache(server).display())
}

/// Runs `work` in a session of its own with the cache, and gives the blocks that it fetched.
fn online(server: &Server, options: &str, work: impl FnOnce(&Client)) -> u64 {
    let client = connect(server, &format!("{}&{options}", option(server)));
    work(&client);
    let fetched = client.counter("blocks_fetched").unwrap();
    client.disconnect().unwrap();
    fetched
}

fn offline(server: &Server, work: impl FnOnce(&Client)) {
    online(server, "offline=on", work);
}

/// The cache's files whose names end so.
fn stored(server: &Server, suffix: &str) -> Vec<PathBuf> {
    let paths = fs::read_dir(cache(server)).unwrap().map(|entry| entry.unwrap().path());
    paths.filter(|path| path.to_str().unwrap().ends_with(suffix)).collect()
}

fn stored_bytes(server: &Server) -> u64 {
    stored(server, "").iter().map(|path| path.metadata().unwrap().len()).sum()
}
