//! Sequential reads and writes over two connections, beside one.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};

use super::stream::{overwrite, scan};
use crate::data::{Buffer, MIB};
use crate::files::{Dafs, counter};
use crate::race::race;
use crate::report::Report;
use crate::site::{Site, Target};

/// How long the second connection may take to join.
const JOINING: Duration = Duration::from_secs(10);

pub fn run(site: &Site, report: &mut Report) -> Result<()> {
    let len = site.scale.pick(64, 16, 4) * MIB;
    let (contents, path) = (Buffer::new(len), site.file("connections", len)?);
    for target in site.targets.iter().filter(|target| target.transport != "shm") {
        let (mut reads, mut writes) = (Vec::new(), Vec::new());
        for count in [2, 1] {
            reads.push(scan(Box::new(connect(site, target, count, len / 4)?), &path, len)?);
            let written = site.path(&format!("written-{}-{count}", target.transport));
            // The default size: a small cache writes back too little at a time to fill two links.
            let writer = Box::new(connect(site, target, count, 256 * MIB)?);
            writes.push(overwrite(writer, &written, &contents)?);
        }
        // Only a second link can be expected to add anything.
        let (ways, goal) = match target.address_count() {
            1 => ("two connections", None),
            _ => ("two links", Some(1.8)),
        };
        for (verb, entrants) in [("read", reads), ("write", writes)] {
            let work = format!("1 MiB {verb}s over {}, {ways}", target.transport);
            let timings = race(site.scale, entrants)?;
            report.timings(&work, &timings);
            report.ratio(&work, &timings[0], &timings[1], goal);
        }
    }
    Ok(())
}

/// A client with all its connections, and a cache of that many bytes.
fn connect(site: &Site, target: &Target, count: usize, cache: usize) -> Result<Dafs> {
    let name = format!("connections={count}");
    let dafs = site.dafs(target, &name, &format!("{name}&cache={cache}"))?;
    let deadline = Instant::now() + JOINING;
    while counter(&dafs.client, "paths")? < (count - 1) as f64 {
        ensure!(Instant::now() < deadline, "the server takes no second connection; upgrade it");
        std::thread::sleep(Duration::from_millis(5));
    }
    Ok(dafs)
}
