//! Postmark: many small files that come and go, with the parameters of the cacheDAFS thesis.

mod mailbox;

use anyhow::Result;

use self::mailbox::{Mailbox, Mix, OPERATIONS};
use super::layers::View;
use super::locality::HitRate;
use crate::files::{Dafs, Files};
use crate::race::{Entrant, Timing, race_cold};
use crate::report::Report;
use crate::site::{Site, Target};
use crate::table::{Style, Table};

/// The transactions are cut into this many turns, and each turn ends with a flush.
const ROUNDS: usize = 5;

/// Files, transactions and the client's options.
fn sizes(site: &Site) -> (usize, usize, &'static str) {
    site.scale.pick((10_000, 30_000, "cache=225M"), (400, 1_200, "cache=9M"), (20, 50, "cache=1M"))
}

fn run(
    site: &Site,
    mailboxes: &mut [Mailbox],
    mix: Mix,
    transactions: usize,
) -> Result<Vec<Timing>> {
    let entrants = mailboxes.iter_mut().map(|mailbox| {
        Entrant::new(mailbox.name().to_owned(), move |meter| {
            mailbox.transact(meter, mix, transactions / ROUNDS)
        })
    });
    race_cold(site.scale, ROUNDS, entrants.collect())
}

fn ours(
    site: &Site,
    target: &Target,
    name: &str,
    options: &str,
    directory: &str,
) -> Result<Mailbox> {
    let files: Box<dyn Files> = Box::new(site.dafs(target, name, options)?);
    Mailbox::new(files, &site.directory(directory)?, sizes(site).0)
}

pub fn beside_peers(site: &Site, report: &mut Report) -> Result<()> {
    let (count, transactions, options) = sizes(site);
    for target in &site.targets {
        let mut mailboxes =
            vec![ours(site, target, "dafs", options, &format!("ours-{}", target.transport))?];
        let directory = site.directory(&format!("theirs-{}", target.transport))?;
        if let Some(peer) = site.peer(target, &format!("{directory}/"), false, report)? {
            mailboxes.push(Mailbox::new(peer, &directory, count)?);
        }
        let timings = run(site, &mut mailboxes, Mix { read_bias: 5, churn: true }, transactions)?;
        mailboxes.iter_mut().try_for_each(Mailbox::audit)?;
        let work = format!("Postmark over {}", target.transport);
        report.timings(&work, &timings);
        if let [ours, peer] = &timings[..] {
            let goal = match target.transport {
                "tcp" => Some(5.0),
                "rdma" => Some(2.0),
                _ => None,
            };
            report.ratio(&work, ours, peer, goal);
        }
    }
    Ok(())
}

/// The usual mix through two views, each of a client of its own.
pub fn through(site: &Site, views: [(&str, View); 2]) -> Result<Vec<Timing>> {
    let (count, transactions, options) = sizes(site);
    let mut mailboxes = Vec::new();
    for (name, view) in views {
        let files = Dafs::new(name, view(&site.first().connect(options)?)?);
        let directory = site.directory(&format!("view-{}", mailboxes.len()))?;
        mailboxes.push(Mailbox::new(Box::new(files), &directory, count)?);
    }
    let timings = run(site, &mut mailboxes, Mix { read_bias: 5, churn: true }, transactions)?;
    mailboxes.iter_mut().try_for_each(Mailbox::audit)?;
    Ok(timings)
}

pub fn by_bias(site: &Site, report: &mut Report) -> Result<()> {
    let (target, (count, transactions, options)) = (site.first(), sizes(site));
    let title =
        format!("Postmark over {}: {count} files, {transactions} transactions", target.transport);
    let mut rates = Table::new("postmark", title, "read bias", &["cached", "cache=0"]).drawn(
        Style::Bars,
        "transactions per second",
        2,
    );
    let title = format!("Microseconds for each operation of Postmark over {}", target.transport);
    let mut costs = Table::new("operations", title, "read bias", &OPERATIONS);
    for read_bias in [10, 7, 5, 3, 0] {
        let mut mailboxes = [
            ours(site, target, "cached", options, &format!("cached-{read_bias}"))?,
            ours(site, target, "cache=0", "cache=0", &format!("uncached-{read_bias}"))?,
        ];
        let timings = run(site, &mut mailboxes, Mix { read_bias, churn: true }, transactions)?;
        rates.row(read_bias, [timings[0].per_second(), timings[1].per_second()]);
        for mut mailbox in mailboxes {
            costs.row(format!("{read_bias}, {}", mailbox.name()), mailbox.costs());
            mailbox.audit()?;
        }
        site.clear()?;
    }
    report.table(rates);
    report.table(costs);
    Ok(())
}

pub fn by_file_set(site: &Site, report: &mut Report) -> Result<()> {
    let (target, (unit, _, options)) = (site.first(), sizes(site));
    let (mix, reads) = (Mix { read_bias: 10, churn: false }, site.scale.pick(50_000, 1_000, 50));
    let title = format!("Postmark's reads over {}, {options}", target.transport);
    let mut table = Table::new("fileset", title, "files", &["cached", "cache=0", "hits, %"]).drawn(
        Style::Bars,
        "transactions per second",
        2,
    );
    for halves in site.scale.pick(&[1, 2, 3, 4, 6, 8, 12][..], &[1, 3, 6], &[1, 12]) {
        let count = unit * halves / 2;
        let cached = site.dafs(target, "cached", options)?;
        let client = cached.client.clone();
        let directory = site.directory(&format!("set-{count}"))?;
        let mut mailbox = [Mailbox::new(Box::new(cached), &directory, count)?];
        let hits = HitRate::start(&client)?;
        let cached = run(site, &mut mailbox, mix, reads)?[0].per_second();
        let hits = hits.percent()?;
        client.disconnect()?;
        mailbox[0].hand_to(Box::new(site.dafs(target, "cache=0", "cache=0")?));
        table.row(count, [cached, run(site, &mut mailbox, mix, reads)?[0].per_second(), hits]);
        drop(mailbox);
        site.clear()?;
    }
    report.table(table);
    Ok(())
}
