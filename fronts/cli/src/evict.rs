//! `dafs evict`.

use std::io::{self, Write};

use dafs_client::Client;
use dafs_proto::Op;
use serde_json::Value;

use crate::table::{cell, counted};

/// The command line of `dafs evict`.
#[derive(clap::Args)]
#[command(after_help = "\
The client's locks end at once, and others may use its files. It loses the delayed writes to any file \
that another client changes before it is back. If it is cut off but still runs, it may read old data \
from its cache for up to a lease. It may connect again: to keep it out, withdraw its key.")]
pub struct Args {
    /// The volume, such as tcp://host/data
    url: String,
    /// The session's number, from `dafs status` or `dafs top`
    session: u64,
}

pub fn run(args: &Args) -> anyhow::Result<()> {
    let client = Client::connect(&args.url)?;
    let held: Value =
        serde_json::from_str(&client.administer(Op::Evict { session: args.session })?)?;
    let mut out = io::stdout().lock();
    let [label, who] = ["label", "who"].map(|name| cell(&held[name]));
    writeln!(out, "evicted session {} ({label}, {who})", args.session)?;
    let count = |name| held[name].as_u64().filter(|&count| count > 0);
    if let Some(files) = count("files_held_for_writing") {
        writeln!(
            out,
            "It held {} for writing. Its delayed writes are lost if it has died, or if others change \
             those files before it is back.",
            counted(files, "file")
        )?;
    }
    if let Some(locks) = count("locks") {
        writeln!(
            out,
            "It held {}. What it did under a lock may be half done.",
            counted(locks, "lock")
        )?;
    }
    if count("delegations").is_some() {
        let lease = held["lease_seconds"].as_f64().unwrap_or(0.0);
        writeln!(
            out,
            "If it is cut off but still runs, it may read old data for up to {lease} s."
        )?;
    }
    writeln!(out, "It may connect again. To keep it out, withdraw its key.")?;
    Ok(client.disconnect()?)
}
