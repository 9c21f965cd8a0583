//! Uniform random 16K reads through a cold cache, as the working set grows.

use anyhow::Result;
use dafs_client::Client;

use crate::data::{self, Buffer, KIB, MIB};
use crate::files::{Dafs, Files, Open, counter};
use crate::race::{Entrant, race_cold};
use crate::report::Report;
use crate::site::Site;
use crate::table::{Style, Table};

const BLOCK: usize = 16 * KIB;

pub fn run(site: &Site, report: &mut Report) -> Result<()> {
    let (target, shrink) = (site.first(), site.scale.pick(1, 128, 512));
    let (cache, reads) = (128 * MIB / shrink, 500_000 / shrink);
    let path = site.file("set", 900 * MIB / shrink)?;
    let title =
        format!("{reads} random 16K reads over {}, cache={}", target.transport, data::size(cache));
    let mut table = Table::new("locality", title, "working set", &["cached", "cache=0", "hits, %"])
        .drawn(Style::Lines, "microseconds per read", 2);
    for megabytes in
        site.scale.pick(&[100, 200, 300, 500, 700, 900][..], &[100, 500, 900], &[100, 900])
    {
        let len = megabytes * MIB / shrink;
        let entrant = |files: Dafs, reads: usize| -> Result<Entrant<'_>> {
            let name = files.name().to_owned();
            let mut file = Open::new(Box::new(files), &path, libc::O_RDONLY)?;
            let (mut buffer, mut offsets) = (Buffer::new(BLOCK), data::uniform(len, BLOCK, 1));
            Ok(Entrant::new(name, move |meter| {
                (0..reads)
                    .try_for_each(|_| meter.time(1, || file.read(&mut buffer, offsets(), false)))
            }))
        };
        let cached = site.dafs(target, "cached", &format!("cache={cache}"))?;
        let client = cached.client.clone();
        let hits = HitRate::start(&client)?;
        // With no cache, no read depends on those before it, so fewer tell as much.
        let uncached = entrant(site.dafs(target, "cache=0", "cache=0")?, reads / 10)?;
        let timings = race_cold(site.scale, 1, vec![entrant(cached, reads)?, uncached])?;
        table.row(data::size(len), [timings[0].micros(), timings[1].micros(), hits.percent()?]);
    }
    report.table(table);
    Ok(())
}

/// The share of hits among a client's reads from some moment on.
pub struct HitRate<'a> {
    client: &'a Client,
    hits: f64,
    misses: f64,
}

impl<'a> HitRate<'a> {
    pub fn start(client: &'a Client) -> Result<Self> {
        let (hits, misses) = (counter(client, "read_hits")?, counter(client, "read_misses")?);
        Ok(Self { client, hits, misses })
    }

    pub fn percent(self) -> Result<f64> {
        let now = Self::start(self.client)?;
        let (hits, misses) = (now.hits - self.hits, now.misses - self.misses);
        Ok(100.0 * hits / (hits + misses))
    }
}
