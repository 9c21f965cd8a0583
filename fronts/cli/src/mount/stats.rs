//! `dafs stats`.

use std::collections::BTreeMap;
use std::io::{self, Write};
use std::path::PathBuf;

use anyhow::{Context, Result};
use dafs_client::Client;
use dafs_fuse::Control;
use indicatif::BinaryBytes;

#[derive(clap::Args)]
pub struct Args {
    /// Where the volume is mounted
    dir: PathBuf,
    /// Print every counter, as one JSON object
    #[arg(long)]
    json: bool,
}

pub fn run(args: &Args) -> Result<()> {
    let (control, mut counters) = (Control::at(&args.dir)?, BTreeMap::new());
    for name in Client::counter_names().chain(["kernel_requests", "kernel_inodes", "block_size"]) {
        let value = control.counter(name).with_context(|| format!("cannot ask {:?}", args.dir))?;
        counters.extend(value.map(|value| (name, value)));
    }
    let text = if args.json { serde_json::to_string(&counters)? } else { summary(&counters) };
    Ok(writeln!(io::stdout(), "{text}")?)
}

fn summary(counters: &BTreeMap<&str, u64>) -> String {
    let count = |name| counters.get(name).copied().unwrap_or(0);
    let bytes = |name| BinaryBytes(count(name).saturating_mul(count("block_size")));
    let (hits, reads) = (count("read_hits"), count("read_hits") + count("read_misses"));
    let rate = match reads {
        0 => "no reads yet".to_owned(),
        _ => format!("{:.1}%, {hits} of {reads} reads", 100.0 * hits as f64 / reads as f64),
    };
    let lines = [
        ("hit rate", rate),
        ("fetched", format!("{} in {} blocks", bytes("blocks_fetched"), count("blocks_fetched"))),
        (
            "written back",
            format!("{} in {} blocks", bytes("blocks_written"), count("blocks_written")),
        ),
        ("delayed now", BinaryBytes(count("dirty_bytes")).to_string()),
        (
            "past the cache",
            format!("{} reads, {} writes", count("uncached_reads"), count("uncached_writes")),
        ),
        (
            "requests",
            format!(
                "{} from the kernel, {} to the server",
                count("kernel_requests"),
                count("requests")
            ),
        ),
        ("recalls", count("recalls").to_string()),
        ("reconnects", count("reconnects").to_string()),
        ("blocks lost", count("writes_lost").to_string()),
        ("files known", count("nodes").to_string()),
    ];
    lines.map(|(name, value)| format!("{name:<16}{value}")).join("\n")
}
