//! A read that goes to the server, by its size and its way into the caller's memory.

use anyhow::{Context, Result, ensure};

use super::miss::reads;
use crate::data::{self, KIB, MIB};
use crate::race::{Entrant, Timing, race};
use crate::report::Report;
use crate::site::Site;
use crate::table::{Style, Table};

pub fn run(site: &Site, report: &mut Report) -> Result<()> {
    let len = site.scale.pick(32, 8, 4) * MIB;
    let (target, path) = (site.first(), site.file("cold", len)?);
    let columns = ["cache", "register=per-io", "cache=0", "direct API"];
    let title = format!("A read from the server, over {}, in microseconds", target.transport);
    let mut table =
        Table::new("sizes", title, "size", &columns).drawn(Style::LogLines, "microseconds", 4);
    let sizes = (2..=9).step_by(site.scale.pick(1, 1, 7)).map(|power| KIB << power);
    for size in sizes {
        let cached = format!("cache={}&block={size}&readahead=0&register=", 4 * size);
        let mut entrants = Vec::new();
        for options in [cached.clone() + "upfront", cached + "per-io", "cache=0".into()] {
            let files = Box::new(site.dafs(target, &options, &options)?);
            entrants.push(reads(files, &path, size, 1, data::shuffled(len, size))?);
        }

        entrants.push(operation(site, &path, size, len)?);
        let timings = race(site.scale, entrants)?;
        table.row(data::size(size), Vec::from_iter(timings.iter().map(Timing::micros)));
    }
    report.table(table);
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
