//! How many blocks each replacement policy fetches. These are counts, the same on every machine.

use anyhow::Result;
use dafs_cache::trace::Trace;

use crate::report::Report;
use crate::site::Site;
use crate::table::{Style, Table};

pub fn run(site: &Site, report: &mut Report) -> Result<()> {
    let blocks = site.scale.pick(819, 819, 128);
    let title = format!("Blocks fetched through a cache of {blocks} blocks");
    let mut table =
        Table::new("policies", title, "trace", &["LRU", "hinted", "AUTO", "optimum", "reads"])
            .drawn(Style::Bars, "blocks fetched", 4);
    for trace in Trace::standard(blocks) {
        let got = trace.compare()?;
        table.row(
            trace.name,
            [got.lru, got.hinted, got.auto, got.optimum, got.reads].map(|n| n as f64),
        );
    }
    report.table(table);
    Ok(())
}
