//! Sequential reads and writes of a file four times the cache.

use anyhow::{Result, ensure};

use crate::data::{Buffer, MIB};
use crate::files::{Files, Open, counter};
use crate::race::{Entrant, race};
use crate::report::Report;
use crate::site::{Site, Target};

pub fn run(site: &Site, report: &mut Report) -> Result<()> {
    let len = site.scale.pick(256, 16, 4) * MIB;
    let contents = Buffer::new(len);
    let path = site.file("stream", len)?;
    for target in &site.targets {
        let cached = site.dafs(target, "dafs", &format!("cache={}", len / 4))?;
        let client = cached.client.clone();
        let scans = sides(site, target, cached, &path, report)?;
        let scans = scans.into_iter().map(|files| scan(files, &path, len));
        let timings = race(site.scale, scans.collect::<Result<_>>()?)?;
        let fetched = counter(&client, "blocks_fetched")? * client.block_size() as f64;
        ensure!(fetched >= (timings[0].operations as usize * MIB) as f64, "the scan hit the cache");
        drop(client);
        let goal = if target.transport == "shm" { 0.7 } else { 1.0 };
        let mut results = vec![("read", timings, Some(goal))];

        // Each side has a file of its own, or one's writes would recall the others.
        let cached = site.dafs(target, "dafs", &format!("cache={}", len / 4))?;
        let (mut entrants, mut written) = (Vec::new(), Vec::new());
        for files in sides(site, target, cached, &path, report)? {
            written.push(site.path(&format!("written-{}-{}", target.transport, written.len())));
            entrants.push(overwrite(files, &written[entrants.len()], &contents)?);
        }
        results.push((
            "write",
            race(site.scale, entrants)?,
            (target.transport != "shm").then_some(1.0),
        ));
        for path in &written[..2] {
            let mut reader = site.dafs(site.first(), "", "cache=0")?;
            let (fd, mut buffer) = (reader.open(path, libc::O_RDONLY)?, Buffer::new(MIB));
            for offset in (0..len as u64).step_by(MIB) {
                reader.read_checked(fd, &mut buffer, offset, true)?;
            }
            reader.unlink(path)?;
        }

        for (verb, timings, goal) in results {
            let work = format!("1 MiB {verb}s over {}", target.transport);
            report.timings(&work, &timings);
            if let [cached, uncached, peer] = &timings[..] {
                report.ratio(&work, cached, peer, goal);
                let goal = goal.filter(|_| target.transport == "rdma");
                report.ratio(&format!("{work}, cache=0"), uncached, peer, goal);
            }
        }
    }
    Ok(())
}

fn sides(
    site: &Site,
    target: &Target,
    cached: impl Files + 'static,
    path: &str,
    report: &mut Report,
) -> Result<Vec<Box<dyn Files>>> {
    let ours: [Box<dyn Files>; 2] =
        [Box::new(cached), Box::new(site.dafs(target, "dafs, cache=0", "cache=0")?)];
    Ok(ours.into_iter().chain(site.peer(target, path, true, report)?).collect())
}

/// Reads the file's `len` bytes once in each turn.
pub fn scan<'a>(files: Box<dyn Files + 'a>, path: &str, len: usize) -> Result<Entrant<'a>> {
    let (mut file, mut buffer) = (Open::new(files, path, libc::O_RDONLY)?, Buffer::new(MIB));
    Ok(Entrant::new(file.files.name().to_owned(), move |meter| {
        let thorough = meter.warming;
        let mut offsets = (0..len as u64).step_by(MIB);
        offsets.try_for_each(|offset| meter.time(1, || file.read(&mut buffer, offset, thorough)))
    }))
}

/// Writes `contents` over the file and flushes it, once in each turn.
pub fn overwrite<'a>(
    files: Box<dyn Files + 'a>,
    path: &str,
    contents: &'a [u8],
) -> Result<Entrant<'a>> {
    let mut file = Open::new(files, path, libc::O_WRONLY | libc::O_CREAT)?;
    Ok(Entrant::new(file.files.name().to_owned(), move |meter| {
        for (chunk, offset) in contents.chunks(MIB).zip((0..).step_by(MIB)) {
            meter.time(1, || file.files.write_all(file.fd, chunk, offset))?;
        }
        meter.charge(|| file.files.fsync(file.fd))
    }))
}
