//! The time of a write to a file that others have cached.

use anyhow::{Result, ensure};
use dafs_client::OpenOptions;

use crate::files::counter;
use crate::race::{Entrant, race_cold};
use crate::report::Report;
use crate::site::Site;
use crate::table::{Style, Table};

pub fn run(site: &Site, report: &mut Report) -> Result<()> {
    let (target, writes) = (site.first(), site.scale.pick(100, 10, 2));
    let title = format!("A write that recalls every holder, over {}", target.transport);
    let mut table = Table::new("recall", title, "holders", &["median", "p99", "median per holder"])
        .drawn(Style::LogLines, "microseconds", 2);
    let (writer, mut holders) = (target.connect("cache=0")?, Vec::new());
    for count in (0..=site.scale.pick(8, 4, 1)).map(|power| 1 << power) {
        while holders.len() < count {
            holders.push(target.connect("cache=256K")?);
        }
        let recalls = || holders.iter().map(|it| counter(it, "recalls")).sum::<Result<f64>>();
        // A file for each write: the server stops delegating one that changes hands again and again.
        let paths =
            Vec::from_iter((0..writes).map(|it| site.path(&format!("shared-{count}-{it}"))));
        paths.iter().try_for_each(|path| writer.write(path, "old"))?;
        let before = recalls()?;
        let entrant = Entrant::new("write", |meter| {
            for path in &paths {
                let file = writer.open_with(path, &OpenOptions::new().write(true))?;
                for holder in &holders {
                    ensure!(holder.read(path)? == b"old", "a holder read wrong data");
                }
                meter.time(1, || Ok(file.write_at(b"new", 0)?))?;
                for holder in &holders {
                    ensure!(holder.read(path)? == b"new", "a holder read stale data");
                }
            }
            Ok(())
        });
        let timing = race_cold(site.scale, 1, vec![entrant])?.remove(0);
        ensure!(recalls()? - before >= (writes * count) as f64, "some writes recalled too few");
        let (median, p99) = (timing.median_ns / 1e3, timing.p99_ns / 1e3);
        table.row(count, [median, p99, median / count as f64]);
    }
    report.table(table);
    Ok(())
}
