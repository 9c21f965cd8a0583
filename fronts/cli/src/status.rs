//! `dafs status`.

mod trouble;

use std::ffi::OsString;
use std::io::{self, Write};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use anyhow::Context;
use dafs_proto::Op;
use serde_json::Value;

use crate::files::Volumes;
use crate::table::{self, cell, counted, entries};

/// The command line of `dafs status`.
#[derive(clap::Args)]
pub struct Args {
    /// The volume, such as tcp://host/data, or a file on it
    url: OsString,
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
    let mut volumes = Volumes::default();
    let (client, path) = volumes.remote(&args.url)?;
    let json = if *path == *Path::new("/") {
        client.status()?
    } else {
        let asked = client.administer(Op::StatusOf { path: path.as_os_str().as_bytes().to_vec() });
        asked.with_context(|| format!("cannot get the status of {path:?}"))?
    };
    volumes.disconnect()?;
    let mut status: Value = serde_json::from_str(&json)?;
    anyhow::ensure!(status.is_object(), "the server's status is no JSON object");
    status["trouble"] = trouble::present(&status).into();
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
    print_sentences(out, "trouble", &trouble::present(status))?;
    if status["path"].is_string() {
        return print_file(out, status);
    }
    print_sentences(out, "since the server started", &trouble::past(status))?;
    for (name, columns) in CLUSTER {
        if let Some(entries) = status["cluster"][name].as_array() {
            writeln!(out, "\n{name}: {}", entries.len())?;
            table::print(out, columns, entries)?;
        }
    }
    for (name, totals, columns) in LISTS {
        let entries = entries(&status[name]);
        let total: u64 = totals.iter().filter_map(|total| status["totals"][total].as_u64()).sum();
        let part = if (entries.len() as u64) < total { ", not all shown" } else { "" };
        writeln!(out, "\n{name}: {total}{part}")?;
        if !entries.is_empty() {
            table::print(out, columns, entries)?;
        }
    }
    Ok(())
}

fn print_sentences(out: &mut impl Write, heading: &str, sentences: &[String]) -> io::Result<()> {
    if !sentences.is_empty() {
        writeln!(out, "\n{heading}:")?;
    }
    sentences.iter().try_for_each(|sentence| writeln!(out, "  {sentence}"))
}

fn print_file(out: &mut impl Write, status: &Value) -> io::Result<()> {
    let lists = LISTS.map(|(name, _, columns)| (name, columns));
    let opens = ("opens", &["session", "access", "denies", "certain"][..]);
    let mut used =
        lists.into_iter().chain([opens]).filter(|it| !entries(&status[it.0]).is_empty()).peekable();
    let (path, hidden) = (cell(&status["path"]), status["hidden_clients"].as_u64().unwrap_or(0));
    match (used.peek(), hidden) {
        (None, 0) => writeln!(out, "\n{path}: nobody holds it, locks it or has it open")?,
        (_, 0) => writeln!(out, "\n{path}")?,
        _ => writeln!(
            out,
            "\n{path}: this key is not shown {} of it",
            counted(hidden, "other user")
        )?,
    }
    for (name, columns) in used {
        writeln!(out, "\n{name}:")?;
        table::print(
            out,
            columns.strip_suffix(&["path"]).unwrap_or(columns),
            entries(&status[name]),
        )?;
    }
    Ok(())
}
