//! `dafs cache`.

use std::collections::HashSet;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use dafs_client::Client;
use dafs_disk_cache::{Conflict, Directory, Log, Offline, Settings, Store};

use crate::files::output::{Closed, Output};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Show what is cached, what the server still lacks, and what is in conflict
    Ls(Args),
    /// Send the offline edits to the server now
    Sync(Args),
    /// Drop what is damaged or has no name, and give its space back; edits stay
    Gc(Args),
}

#[derive(clap::Args)]
pub struct Args {
    /// The cache's directory, or an address with disk-cache=; by default that of DAFS_OPTIONS
    cache: Option<String>,
}

/// A cache, as the command line names it.
struct Named {
    path: PathBuf,
    size: Option<usize>,
    /// It has a `?`, so that options can follow.
    address: Option<String>,
}

impl Args {
    fn resolve(self) -> Result<Named> {
        let is_address = |text: &String| {
            (text.contains("://") || text.contains('?')) && !Path::new(text).is_dir()
        };
        let (address, path) = match self.cache {
            Some(text) if is_address(&text) && text.contains('?') => (Some(text), None),
            Some(text) if is_address(&text) => (Some(text + "?"), None),
            path => (None, path.map(PathBuf::from)),
        };
        let query = address.as_ref().and_then(|it| it.rsplit_once('?')).map_or("", |it| it.1);
        let (default, size) = dafs_client::disk_cache_options(query)?;
        let path = path.or(default);
        let path = path.context("name a cache's directory, or an address with disk-cache=DIR")?;
        Ok(Named { path, size, address })
    }
}

pub fn run(command: Command) -> Result<()> {
    let done = Output::with(|output| match command {
        Command::Ls(args) => list(&args.resolve()?.path, output),
        Command::Sync(args) => sync(args.resolve()?, output),
        Command::Gc(args) => collect(&args.resolve()?, output),
    });
    done.or_else(|error| if error.is::<Closed>() { Ok(()) } else { Err(error) })
}

fn open(directory: &Directory) -> Result<(Store, Log)> {
    let store = Store::open(directory)?;
    let log = Log::open(directory, store.catalog())?;
    Ok((store, log))
}

fn line(output: &mut Output, state: &str, detail: &str, path: &[u8]) -> Result<()> {
    output.put(format!("{state:<8} {detail:>21} "))?;
    output.name(OsStr::from_bytes(if path.is_empty() { b"/" } else { path }))?;
    output.put("\n")
}

fn list(path: &Path, output: &mut Output) -> Result<()> {
    let (store, log) = open(&Directory::inspect(path)?)?;
    let (catalog, mut cached) = (store.catalog(), Vec::new());
    catalog.walk(|path, _, record| {
        let (size, have) = (record.attr.size, record.cached_bytes(catalog.settings.block));
        let detail = match record.attr.format() {
            libc::S_IFDIR if record.listed => "listing".to_owned(),
            libc::S_IFLNK if record.target.is_some() => "link".to_owned(),
            libc::S_IFREG if have > 0 || size == 0 => format!("{have}/{size}"),
            _ => return,
        };
        cached.push((path.to_vec(), detail));
    });
    cached.iter().try_for_each(|(path, detail)| line(output, "cached", detail, path))?;
    let conflicts = catalog.conflicts.clone();
    if log.origin().is_some() {
        let pending = Offline::new(store, log)?.pending();
        pending.iter().try_for_each(|(path, what)| line(output, "pending", what, path))?;
    }
    conflicts.iter().try_for_each(|conflict| output.put(format!("conflict {conflict}\n")))
}

fn sync(Named { path, address, .. }: Named, output: &mut Output) -> Result<()> {
    let (store, log) = open(&Directory::inspect(&path)?)?;
    let address = match address {
        Some(address) => address,
        None => {
            let origin = store.catalog().origin.as_ref().or(log.origin());
            let origin = origin.context("the cache knows no server yet: give an address")?;
            format!("{}&disk-cache={}", origin.address, path.display())
        }
    };
    let edits = match log.origin() {
        Some(_) => Offline::new(store, log)?.pending().len(),
        None => 0,
    };
    // Connecting replays the log, and tells of each conflict.
    Client::connect(&format!("{address}&offline=off"))?.disconnect()?;
    output.put(format!("edits replayed: {edits}\n"))
}

fn collect(Named { path, size, .. }: &Named, output: &mut Output) -> Result<()> {
    Directory::inspect(path)?;
    let (mut store, log) = open(&Directory::lock(path)?)?;
    let (edits, before) = (log.bytes()?, store.bytes());
    if let Some(limit) = *size {
        store.configure(Settings { limit: limit as u64, ..store.catalog().settings });
    }
    let mut paths = HashSet::new();
    store.catalog().walk(|path, _, _| _ = paths.insert(path.to_vec()));
    let is_open = |it: &&Conflict| it.copy.as_ref().is_some_and(|copy| paths.contains(copy));
    store.set_conflicts(store.catalog().conflicts.iter().filter(is_open).cloned().collect());
    store.reserve(edits);
    store.collect()?;
    let (after, limit) = (store.bytes(), store.catalog().settings.limit);
    let freed = before.saturating_sub(after);
    output.put(format!("freed {freed} bytes; the cache takes {} of {limit}\n", after + edits))
}
