//! The promises of the table and of the client's machine, each checked on the real one.

mod claims;
mod client;
mod model;
mod ranges;
mod resizes;
mod world;

use std::time::Duration;

use dafs_coherence::{Event, Holder, Need, Table};

const LEASE: Duration = Duration::from_secs(20);
const START: Duration = Duration::ZERO;
const ROOT: u32 = 0;
const FILE: u32 = 1;
const A: Holder = Holder(0);
const B: Holder = Holder(1);
const C: Holder = Holder(2);

fn table() -> Table<u32> {
    Table::new(ROOT, LEASE, 0)
}

fn events(table: &mut Table<u32>) -> Vec<Event<u32>> {
    std::iter::from_fn(|| table.next_event()).collect()
}

/// Whether the holder got `need` in a request of its own.
fn offered(table: &mut Table<u32>, holder: Holder, need: Need<u32>, now: Duration) -> bool {
    let claim = table.begin(holder);
    let granted = table.offer(claim, need, now);
    table.release(claim, now);
    granted
}
