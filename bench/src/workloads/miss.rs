//! Small reads that each take a round trip.

use anyhow::{Result, ensure};

use crate::data::{self, Buffer, KIB, MIB};
use crate::files::{Files, Open, counter};
use crate::race::{Entrant, race};
use crate::report::Report;
use crate::site::Site;

const BLOCK: usize = 16 * KIB;

pub fn run(site: &Site, report: &mut Report) -> Result<()> {
    let len = site.scale.pick(64, 16, 2) * MIB;
    let path = site.file("cold", len)?;
    for target in &site.targets {
        let cached = site.dafs(target, "dafs", "cache=1M&readahead=0")?;
        let client = cached.client.clone();
        let mut sides: Vec<Box<dyn Files>> =
            vec![Box::new(cached), Box::new(site.dafs(target, "dafs, cache=0", "cache=0")?)];
        sides.extend(site.peer(target, &path, true, report)?);
        let entrants = sides
            .into_iter()
            .map(|files| reads(files, &path, BLOCK, 1, data::shuffled(len, BLOCK)));
        let timings = race(site.scale, entrants.collect::<Result<_>>()?)?;
        ensure!(counter(&client, "read_hits")? == 0.0, "what should be misses hit the cache");

        let work = format!("16K miss over {}", target.transport);
        report.timings(&work, &timings);
        if let [cached, uncached, peer] = &timings[..] {
            let (goal, uncached_goal) = match target.transport {
                "shm" => (1.0 / 3.0, None),
                "tcp" => (2.0, None),
                _ => (1.0, Some(1.0)),
            };
            report.ratio(&work, cached, peer, Some(goal));
            report.ratio(
                &format!("16K read over {}, cache=0", target.transport),
                uncached,
                peer,
                uncached_goal,
            );
        }
    }
    Ok(())
}

/// Reads `block` bytes at each of `offsets`, timed `batch` at a time.
pub fn reads<'a>(
    files: Box<dyn Files + 'a>,
    path: &str,
    block: usize,
    batch: u64,
    mut offsets: impl FnMut() -> u64 + 'a,
) -> Result<Entrant<'a>> {
    let (mut file, mut buffer) = (Open::new(files, path, libc::O_RDONLY)?, Buffer::new(block));
    Ok(Entrant::new(file.files.name().to_owned(), move |meter| {
        meter.repeat(batch, |thorough| file.read(&mut buffer, offsets(), thorough))
    }))
}
