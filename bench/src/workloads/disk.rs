//! The disk cache: what each level gives a reader, and what its flat store costs beside a tree.
//!
//! The cache goes in the system's directory for temporary files, which `TMPDIR` names.

use std::fs;
use std::path::Path;
use std::time::Instant;

use anyhow::{Result, ensure};
use dafs_client::Client;
use dafs_disk_cache::{Directory, Origin, Store};
use dafs_proto::{Attr, NodeId, Rights};
use tempfile::TempDir;

use crate::data::{self, Buffer, KIB, MIB};
use crate::files::counter;
use crate::report::Report;
use crate::site::Site;
use crate::table::Table;

const READ: usize = 256 * KIB;
const ROOT: NodeId = NodeId { inode: 1, generation: 1 };

/// The median of each column over some runs.
fn medians<const N: usize>(site: &Site, run: impl Fn() -> Result<[f64; N]>) -> Result<[f64; N]> {
    let runs = (0..site.scale.pick(5, 3, 1)).map(|_| run()).collect::<Result<Vec<_>>>()?;
    Ok(std::array::from_fn(|column| {
        let mut values: Vec<f64> = runs.iter().map(|run| run[column]).collect();
        values.sort_by(f64::total_cmp);
        values[values.len() / 2]
    }))
}

fn per_second(count: f64, work: impl FnOnce() -> Result<()>) -> Result<f64> {
    let start = Instant::now();
    work()?;
    Ok(count / start.elapsed().as_secs_f64())
}

pub fn reads(site: &Site, report: &mut Report) -> Result<()> {
    let len = site.scale.pick(128, 8, 1) * MIB;
    let path = site.file("warm", len)?;
    let title = format!("Reading {} in order with a disk cache, in MB/s", data::size(len));
    let columns = ["no disk cache", "cold", "warm disk", "warm memory"];
    let mut table = Table::new("disk", title, "transport", &columns);
    let blocks = (len / (16 * KIB)) as f64;
    for target in &site.targets {
        let memory = format!("cache={}&register=elastic", 2 * len);
        let run = || {
            let dir = TempDir::with_prefix("dafs-bench-")?;
            let both = format!("{memory}&disk-cache={}", dir.path().display());
            let plain = scan(&target.connect(&memory)?, &path, len, [blocks, 0.0])?;
            let cold = scan(&target.connect(&both)?, &path, len, [blocks, 0.0])?;
            let restarted = target.connect(&both)?;
            let from_disk = scan(&restarted, &path, len, [0.0, blocks])?;
            Ok([plain, cold, from_disk, scan(&restarted, &path, len, [0.0, blocks])?])
        };
        table.row(target.transport, medians(site, run)?);
    }
    report.table(table);
    report.note(
        "A warm disk is read through the page cache, as it is after a restart of the client.",
    );
    Ok(())
}

/// Reads a file, and checks how many blocks the client has had from the server and from the disk.
fn scan(client: &Client, path: &str, len: usize, sources: [f64; 2]) -> Result<f64> {
    let mut buffer = Buffer::new(READ);
    let rate = per_second(len as f64 / 1e6, || {
        let file = client.open(path)?;
        (0..len as u64).step_by(READ).try_for_each(|offset| {
            ensure!(file.read_at(&mut buffer, offset)? == READ, "a short read");
            data::check(&buffer, offset, false)
        })
    })?;
    let counted = [counter(client, "blocks_fetched")?, counter(client, "blocks_from_disk")?];
    ensure!(counted == sources, "{counted:?} blocks came from server and disk, not {sources:?}");
    Ok(rate)
}

pub fn store(site: &Site, report: &mut Report) -> Result<()> {
    let count = site.scale.pick(1000, 1000, 50);
    let title = format!("Creates and removals a second, of {count} files, with no fsync");
    let columns = ["store creates", "tree creates", "store removals", "tree removals"];
    let mut table = Table::new("store", title, "size", &columns);
    let names: Vec<String> = (0..count).map(|number| format!("file-{number}")).collect();
    for size in [0, 1, 4, 10] {
        let contents = vec![0xda; size * KIB];
        let run = || {
            let dir = TempDir::with_prefix("dafs-bench-")?;
            let flat = in_store(&dir.path().join("store"), &names, &contents)?;
            let tree = in_tree(&dir.path().join("tree"), &names, &contents)?;
            Ok([flat[0], tree[0], flat[1], tree[1]])
        };
        table.row(format!("{size} KB"), medians(site, run)?);
    }
    report.table(table);
    Ok(())
}

/// The index is written after each file, so that both sides outlive the process at each step.
fn in_store(path: &Path, names: &[String], contents: &[u8]) -> Result<[f64; 2]> {
    let directory = Directory::lock(path)?;
    let mut store = Store::open(&directory)?;
    let attr = |mode, size| Attr { mode, size, links: 1, ..Attr::default() };
    store.set_origin(Origin { root: ROOT, volume: String::new(), address: String::new() });
    store.set_node(ROOT, attr(libc::S_IFDIR, 0), Rights(7), true);
    let files = || (2..).map(|inode| NodeId { inode, ..ROOT }).zip(names);
    let creates = per_second(names.len() as f64, || {
        files().try_for_each(|(node, name)| {
            store.set_node(node, attr(libc::S_IFREG, contents.len() as u64), Rights(6), true);
            store.set_name(ROOT, name.as_bytes(), Some(node));
            if !contents.is_empty() {
                store.put_block(node, 0, contents)?;
            }
            Ok(store.save()?)
        })
    })?;
    let (mut kept, mut bytes) = (0, 0);
    Store::open(&Directory::inspect(path)?)?.catalog().walk(|_, _, record| {
        (kept, bytes) = (kept + 1, bytes + record.cached_bytes(16 << 10) as usize);
    });
    ensure!((kept, bytes) == (names.len() + 1, names.len() * contents.len()), "files are missing");
    let removals = per_second(names.len() as f64, || {
        files().try_for_each(|(node, name)| {
            store.set_name(ROOT, name.as_bytes(), None);
            store.forget(node);
            Ok(store.save()?)
        })
    })?;
    Ok([creates, removals])
}

fn in_tree(path: &Path, names: &[String], contents: &[u8]) -> Result<[f64; 2]> {
    fs::create_dir(path)?;
    let each = |work: &dyn Fn(&Path) -> std::io::Result<()>| {
        per_second(names.len() as f64, || {
            Ok(names.iter().try_for_each(|it| work(&path.join(it)))?)
        })
    };
    Ok([each(&|file| fs::write(file, contents))?, each(&|file| fs::remove_file(file))?])
}
