//! `dafs status`.

use std::io::{self, Write};

use dafs_client::Client;
use serde_json::Value;

/// The command line of `dafs status`.
#[derive(clap::Args)]
pub struct Args {
    /// The volume, such as tcp://host/data
    url: String,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
}

/// Each list, with the totals that count its entries and its columns.
const LISTS: [(&str, &[&str], &[&str]); 4] = [
    (
        "clients",
        &["clients"],
        &["session", "state", "transport", "address", "files", "delegations", "who", "label"],
    ),
    ("delegations", &["delegations"], &["session", "object", "mode", "start", "end", "path"]),
    (
        "locks",
        &["locks", "waiting_locks"],
        &["session", "pid", "state", "object", "mode", "recovery", "start", "end", "path"],
    ),
    ("recalls", &["recalls"], &["session", "object", "downgrade", "start", "end", "path"]),
];

/// The lists that a member of a cluster adds.
const CLUSTER: [(&str, &[&str]); 2] =
    [("servers", &["addresses"]), ("volumes", &["name", "owner", "standbys"])];

pub fn run(args: &Args) -> anyhow::Result<()> {
    let client = Client::connect(&args.url)?;
    let status: Value = serde_json::from_str(&client.status()?)?;
    client.disconnect()?;
    let mut out = io::stdout().lock();
    let printed = if args.json { writeln!(out, "{status:#}") } else { print(&mut out, &status) };
    match printed {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(()),
        printed => Ok(printed?),
    }
}

fn print(out: &mut impl Write, status: &Value) -> io::Result<()> {
    let [volume, phase, lease, version] =
        ["volume", "phase", "lease_seconds", "version"].map(|name| cell(&status[name]));
    writeln!(out, "volume {volume}: {phase}, lease {lease} s, dafs {version}")?;
    for (name, columns) in CLUSTER {
        if let Some(entries) = status["cluster"][name].as_array() {
            writeln!(out, "\n{name}: {}", entries.len())?;
            print_table(out, columns, entries)?;
        }
    }
    for (name, totals, columns) in LISTS {
        let entries = status[name].as_array().map_or(&[][..], Vec::as_slice);
        let total: u64 = totals.iter().filter_map(|total| status["totals"][total].as_u64()).sum();
        let part = if (entries.len() as u64) < total { ", not all shown" } else { "" };
        writeln!(out, "\n{name}: {total}{part}")?;
        if !entries.is_empty() {
            print_table(out, columns, entries)?;
        }
    }
    Ok(())
}

fn print_table(out: &mut impl Write, columns: &[&str], entries: &[Value]) -> io::Result<()> {
    let mut rows = vec![columns.iter().map(|name| name.to_uppercase()).collect::<Vec<_>>()];
    rows.extend(entries.iter().map(|entry| columns.iter().map(|it| cell(&entry[it])).collect()));
    let width = |at: usize| rows.iter().map(|row| row[at].chars().count()).max().unwrap_or(0);
    let widths: Vec<_> = (0..columns.len()).map(width).collect();
    for row in &rows {
        let cells = row.iter().zip(&widths).map(|(cell, &width)| format!("  {cell:width$}"));
        writeln!(out, "{}", cells.collect::<String>().trim_end())?;
    }
    Ok(())
}

/// Names come from other clients, so none of their characters may steer the terminal.
fn cell(value: &Value) -> String {
    let escape = |c: char| match c {
        '"' | '\'' | '\\' => c.to_string(),
        _ => c.escape_debug().to_string(),
    };
    match value {
        Value::Null => "-".to_owned(),
        Value::String(text) => text.chars().map(escape).collect(),
        Value::Array(items) if items.is_empty() => "-".to_owned(),
        Value::Array(items) => items.iter().map(cell).collect::<Vec<_>>().join(" "),
        other => other.to_string(),
    }
}
