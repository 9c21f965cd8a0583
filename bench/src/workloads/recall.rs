//! The time of a write to a file that others have cached.

use anyhow::{Result, ensure};
use dafs_client::OpenOptions;

use crate::files::counter;
use crate::race::{Entrant, race_cold};
use crate::report::Report;
use crate::site::Site;
use crate::table::{Style, Table};

pub fn run(site: &Site, report: &mut Report) -> Result<()> {
    let (target, path) = (site.first(), site.file("shared", 4096)?);
    let writes = site.scale.pick(100, 10, 2);
    let title = format!("A write that recalls every holder, over {}", target.transport);
    let mut table = Table::new("recall", title, "holders", &["median", "p99", "median per holder"])
        .drawn(Style::LogLines, "microseconds", 2);
    let writer = target.connect("cache=0")?.open_with(&path, &OpenOptions::new().write(true))?;
    let (mut holders, mut version) = (Vec::new(), 0_u64);
    writer.write_at(&version.to_le_bytes(), 0)?;
    for count in (0..=site.scale.pick(8, 4, 1)).map(|power| 1 << power) {
        while holders.len() < count {
            let client = target.connect("cache=256K")?;
            holders.push((client.open(&path)?, client));
        }
        let recalls =
            || holders.iter().map(|(_, client)| counter(client, "recalls")).sum::<Result<f64>>();
        let before = recalls()?;
        let entrant = Entrant::new("write", |meter| {
            for _ in 0..writes {
                for (file, _) in &holders {
                    let mut seen = [0; 8];
                    file.read_at(&mut seen, 0)?;
                    ensure!(seen == version.to_le_bytes(), "a holder read stale data");
                }
                version += 1;
                meter.time(1, || Ok(writer.write_at(&version.to_le_bytes(), 0)?))?;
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
