//! What needs no server: hits, and opens under a delegation, through the C API.

use std::hint::black_box;

use anyhow::{Result, anyhow, ensure};

use super::miss::reads;
use crate::data::{self, Buffer, KIB, MIB};
use crate::files::{CApi, Calls, Files};
use crate::race::{Entrant, race};
use crate::report::Report;
use crate::site::Site;

const BATCH: u64 = 32;

pub fn run(site: &Site, report: &mut Report) -> Result<()> {
    let len = site.scale.pick(64, 16, 1) * MIB;
    let path = site.file("hot", len)?;
    let api = CApi::connect(&site.first().url(&format!("cache={}", 2 * len)))?;
    let (mut ours, local) = (api.calls("dafs")?, Calls::posix("local", site.local_root(), 0));
    let mut contents = Buffer::new(len);
    let fd = ours.open(&path, libc::O_RDONLY)?;
    ours.read_checked(fd, &mut contents, 0, true)?;
    let requests = api.counter(c"requests")?;

    let mut compare = |work: &str, goal, entrants| -> Result<()> {
        let timings = race(site.scale, entrants)?;
        report.timings(work, &timings);
        report.ratio(work, &timings[0], &timings[1], Some(goal));
        Ok(())
    };
    let random = |files, block| {
        let (files, offsets) = (Box::<Calls<'_>>::new(files), data::uniform(len, block, 1));
        reads(files, &path, block, BATCH, offsets)
    };
    compare(
        "16K hit",
        1.0 / 1.2,
        vec![random(ours.clone(), 16 * KIB)?, copies(&contents, 16 * KIB)],
    )?;
    compare("4K hit", 2.5, vec![random(ours.clone(), 4 * KIB)?, random(local.clone(), 4 * KIB)?])?;
    compare("open + close", 10.0, vec![opens(ours.clone(), &path), opens(local, &path)])?;

    let each = site.scale.pick(50_000, 5_000, 100);
    let threads = |name, count: u64| {
        let ours = &ours;
        let mut seed = 0;
        Entrant::new(name, move |meter| {
            seed += count;
            let hits = |seed| {
                let (mut ours, mut buffer) = (ours.clone(), Buffer::new(4 * KIB));
                let mut offsets = data::uniform(len, 4 * KIB, seed);
                (0..each).map(|_| ours.read_checked(fd, &mut buffer, offsets(), false)).sum()
            };
            meter.time(count * each, || in_threads(seed..seed + count, hits))
        })
    };
    compare("4K hits from 2 threads", 1.7, vec![threads("2 threads", 2), threads("1 thread", 1)])?;
    ensure!(api.counter(c"requests")? == requests, "what should be hits sent requests");
    Ok(())
}

/// Runs `work` on each item in a thread of its own, and adds up the results.
pub fn in_threads<T: Send>(
    items: impl IntoIterator<Item = T>,
    work: impl Fn(T) -> Result<usize> + Sync,
) -> Result<usize> {
    std::thread::scope(|scope| {
        let threads: Vec<_> = items.into_iter().map(|item| scope.spawn(|| work(item))).collect();
        threads.into_iter().map(|thread| thread.join().map_err(|_| anyhow!("a panic"))?).sum()
    })
}

/// Copies random blocks of `contents`.
fn copies(contents: &[u8], block: usize) -> Entrant<'_> {
    let (mut buffer, mut offsets) = (Buffer::new(block), data::uniform(contents.len(), block, 1));
    Entrant::new("memcpy", move |meter| {
        meter.repeat(BATCH, |thorough| {
            let offset = offsets();
            buffer.copy_from_slice(&contents[offset as usize..][..block]);
            data::check(black_box(&buffer), offset, thorough).map(|()| block)
        })
    })
}

fn opens<'a>(mut files: Calls<'a>, path: &'a str) -> Entrant<'a> {
    Entrant::new(files.name().to_owned(), move |meter| {
        meter.repeat(BATCH, |_| {
            let fd = files.open(path, libc::O_RDONLY)?;
            files.close(fd).map(|()| 0)
        })
    })
}
