//! What should stay level: the cost of being idle, and of more files, cache and clients.

use std::time::{Duration, Instant};

use anyhow::Result;
use dafs_client::Client;

use super::hit::in_threads;
use super::miss::reads;
use crate::data::{self, Buffer, KIB, MIB};
use crate::files::Files;
use crate::host;
use crate::race::{Entrant, race};
use crate::report::Report;
use crate::server::Server;
use crate::site::Site;
use crate::table::{Style, Table};

const BLOCK: usize = 16 * KIB;

pub fn run(site: &Site, report: &mut Report) -> Result<()> {
    let len = site.scale.pick(640, 20, 4) * MIB;
    let path = site.file("large", len)?;
    report.table(idle(site, &path)?);
    report.table(more_cache(site, &path, len)?);
    report.table(more_clients(site, &path, len)?);
    report.table(more_files(site)?);
    report.table(server_costs(site)?);
    Ok(())
}

fn idle(site: &Site, path: &str) -> Result<Table> {
    let mut table =
        Table::new("idle", "Percent of a core when idle", "transport", &["client", "server"]);
    let times = || -> Result<[f64; 2]> {
        let server = site.server.as_ref().map(|server| host::cpu_time(server.pid())).transpose()?;
        let own = host::cpu_time(std::process::id())?;
        Ok([own.as_secs_f64(), server.map_or(f64::NAN, |time| time.as_secs_f64())])
    };
    for target in &site.targets {
        let file = target.connect("cache=4M")?.open(path)?;
        file.read_at(&mut [0; 8], 0)?;
        std::thread::sleep(Duration::from_millis(site.scale.pick(500, 500, 1)));
        let (start, before) = (Instant::now(), times()?);
        std::thread::sleep(Duration::from_millis(site.scale.pick(3000, 3000, 20)));
        let (after, passed) = (times()?, start.elapsed().as_secs_f64());
        table.row(
            target.transport,
            [0, 1].map(|side| 100.0 * (after[side] - before[side]) / passed),
        );
    }
    Ok(table)
}

fn more_cache(site: &Site, path: &str, len: usize) -> Result<Table> {
    let columns = ["4K hit, us", "16K miss, us", "memory, MiB", "over the cache, %"];
    let title = format!("A full cache, over {}", site.first().transport);
    let mut table = Table::new("cache", title, "cache", &columns);
    for cache in [len / 40, len / 4].map(|size| size.next_multiple_of(BLOCK)) {
        let before = host::own_memory()?;
        let options = format!("cache={cache}&readahead=0");
        let mut files = site.dafs(site.first(), "dafs", &options)?;
        let (fd, mut buffer) = (files.open(path, libc::O_RDONLY)?, Buffer::new(BLOCK));
        for offset in (0..cache as u64).step_by(BLOCK) {
            files.read_checked(fd, &mut buffer, offset, false)?;
        }
        let memory = host::own_memory()? - before;
        let twin = crate::files::Dafs::new("dafs", files.client.clone());
        let hits = reads(Box::new(files), path, 4 * KIB, 32, data::uniform(cache, 4 * KIB, 1))?;
        let hit = race(site.scale, vec![hits])?[0].micros();
        let mut beyond = data::shuffled(len - cache, BLOCK);
        let misses = reads(Box::new(twin), path, BLOCK, 1, move || cache as u64 + beyond())?;
        let miss = race(site.scale, vec![misses])?[0].micros();
        let excess = 100.0 * (memory / cache as f64 - 1.0);
        table.row(data::size(cache), [hit, miss, memory / MIB as f64, excess]);
    }
    Ok(table)
}

fn more_clients(site: &Site, path: &str, len: usize) -> Result<Table> {
    let transports: Vec<_> = site.targets.iter().map(|target| target.transport).collect();
    let title =
        format!("16K misses per second from all clients together, on {} cores", host::cores());
    let mut table = Table::new("clients", title, "clients", &transports).drawn(
        Style::Lines,
        "reads per second",
        transports.len(),
    );
    let total = site.scale.pick(6400, 320, 8);
    for &count in site.scale.pick(&[1, 2, 4, 8, 16, 32][..], &[1, 4, 16], &[1, 4]) {
        let mut entrants = Vec::new();
        for target in &site.targets {
            let mut clients = Vec::new();
            for seed in 0..count {
                let mut files = site.dafs(target, "", "cache=256K&readahead=0")?;
                let fd = files.open(path, libc::O_RDONLY)?;
                clients.push((files, fd, Buffer::new(BLOCK), data::uniform(len, BLOCK, seed)));
            }
            entrants.push(Entrant::new(target.transport, move |meter| {
                meter.time(total, || {
                    in_threads(&mut clients, |(files, fd, buffer, offsets)| {
                        (0..total / count)
                            .map(|_| files.read_checked(*fd, buffer, offsets(), false))
                            .sum()
                    })
                })
            }));
        }
        let timings = race(site.scale, entrants)?;
        table.row(count, timings.iter().map(|timing| timing.per_second()).collect::<Vec<_>>());
    }
    Ok(table)
}

fn more_files(site: &Site) -> Result<Table> {
    let columns = ["create, us", "open + close, us", "client's bytes per file"];
    let title = format!("Empty files in one directory, over {}", site.first().transport);
    let mut table = Table::new("files", title, "files", &columns);
    let few = site.scale.pick(10_000, 200, 10);
    for count in [few, 10 * few] {
        let directory = site.directory(&format!("many-{count}"))?;
        let paths: Vec<_> = (0..count).map(|name| format!("{directory}/{name}")).collect();
        let client = site.first().connect("cache=1M")?;
        let (before, start) = (host::own_memory()?, Instant::now());
        paths.iter().try_for_each(|path| client.create(path)?.close())?;
        let create = start.elapsed().as_secs_f64() * 1e6 / count as f64;
        let memory = (host::own_memory()? - before) / count as f64;
        let mut random = fastrand::Rng::with_seed(1);
        let opens = Entrant::new("open", |meter| {
            meter.repeat(32, |_| {
                Ok(client.open(&paths[random.usize(..count)])?.close().map(|()| 0)?)
            })
        });
        table.row(count, [create, race(site.scale, vec![opens])?[0].micros(), memory]);
    }
    Ok(table)
}

/// What a server of its own spends on each idle client, and on each file that one has delegated.
fn server_costs(site: &Site) -> Result<Table> {
    let columns = ["memory, KiB", "idle CPU, us/s"];
    let mut table = Table::new("server", "What a server spends, over tcp", "for each", &columns);
    let (clients, files) = site.scale.pick((500, 50_000), (20, 500), (2, 10));
    let export = tempfile::TempDir::new_in(site.local_root())?;
    (0..files).try_for_each(|name| std::fs::write(export.path().join(name.to_string()), ""))?;
    let server = Server::start(export.path(), &["tcp://127.0.0.1:0".into()], &[])?;
    let connect = || Client::connect(&format!("{}&cache=64K", server.urls[0]));
    let (first, second) = (connect()?, connect()?);
    let list = |client: &Client| client.read_dir("/")?.try_for_each(|entry| entry.map(drop));
    let mut growth =
        |label: &str, count: usize, is_timed: bool, work: &mut dyn FnMut() -> Result<()>| {
            let before = host::memory_of(server.pid())?;
            work()?;
            let memory = (host::memory_of(server.pid())? - before) / count as f64;
            let mut cpu = f64::NAN;
            if is_timed {
                let (start, before) = (Instant::now(), host::cpu_time(server.pid())?);
                // Two renewals of the default lease.
                std::thread::sleep(Duration::from_millis(site.scale.pick(10_000, 10_000, 20)));
                let used = host::cpu_time(server.pid())? - before;
                cpu = 1e6 * used.div_duration_f64(start.elapsed()) / count as f64;
            }
            table.row(label, [memory / KIB as f64, cpu]);
            anyhow::Ok(())
        };
    growth("delegated file", files, false, &mut || Ok(list(&first)?))?;
    growth("further holder", files, false, &mut || Ok(list(&second)?))?;
    let mut idle = Vec::new();
    growth("idle client", clients, true, &mut || {
        (0..clients).try_for_each(|_| connect().map(|client| idle.push(client)))?;
        Ok(())
    })?;
    Ok(table)
}
