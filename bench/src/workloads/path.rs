//! Where the time of a read that misses goes, by the method of the cacheDAFS thesis.
//!
//! The operation is a read of the direct API into registered memory. Registration is what
//! `register=per-io` adds to a miss. The rest is what a miss takes beyond operation and copy.

use anyhow::{Context, Result, ensure};

use super::hit::copies;
use super::miss::reads;
use crate::data::{self, Buffer, KIB, MIB};
use crate::race::{Entrant, race};
use crate::report::Report;
use crate::site::Site;
use crate::table::{Style, Table};

pub fn run(site: &Site, report: &mut Report) -> Result<()> {
    let len = site.scale.pick(32, 8, 4) * MIB;
    let (target, path) = (site.first(), site.file("cold", len)?);
    let columns =
        ["pre-registered", "per-I/O", "uncached", "operation", "copy", "registration", "the rest"];
    let title = format!("A read that misses, over {}, in microseconds", target.transport);
    let mut table =
        Table::new("path", title, "size", &columns).drawn(Style::LogLines, "microseconds", 5);
    let mut wins_from = None;
    let sizes = (2..=9).step_by(site.scale.pick(1, 1, 7)).map(|power| KIB << power);
    for size in sizes {
        let cached = format!("cache={}&block={size}&readahead=0&register=", 4 * size);
        let contents = Buffer::new(4 * size);
        let mut entrants = Vec::new();
        for options in [cached.clone() + "upfront", cached + "per-io", "cache=0".into()] {
            let files = Box::new(site.dafs(target, &options, &options)?);
            entrants.push(reads(files, &path, size, 1, data::shuffled(len, size))?);
        }

        entrants.extend([operation(site, &path, size, len)?, copies(&contents, size)]);
        let timings = race(site.scale, entrants)?;
        let [upfront, per_io, uncached, operation, copy] =
            std::array::from_fn(|at| timings[at].micros());
        let (registration, rest) = (per_io - upfront, upfront - operation - copy);
        table.row(
            data::size(size),
            [upfront, per_io, uncached, operation, copy, registration, rest],
        );
        wins_from = (uncached < upfront).then(|| wins_from.unwrap_or(size));
    }
    report.table(table);
    let verdict = wins_from
        .map_or("at no size up to 512K".into(), |size| format!("from {} on", data::size(size)));
    report.note(format!("Over {}, cache=0 beats a miss and its copy {verdict}.", target.transport));
    Ok(())
}

fn operation(site: &Site, path: &str, size: usize, len: usize) -> Result<Entrant<'static>> {
    let client = site.first().connect("cache=0")?;
    let (file, group) = (client.open(path)?, client.completion_group()?);
    let (mut buffers, mut offsets) = (vec![client.register(size)?], data::shuffled(len, size));
    Ok(Entrant::new("direct", move |meter| {
        meter.repeat(1, |thorough| {
            let offset = offsets();
            group.read(&file, offset, std::mem::take(&mut buffers), 0);
            let done = group.wait(None).context("a read did not complete")?;
            ensure!(done.result? == size, "a read at {offset} fell short");
            buffers = done.buffers;
            data::check(&buffers[0], offset, thorough).map(|()| size)
        })
    }))
}
