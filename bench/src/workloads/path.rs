//! Register or copy? It times `ibv_reg_mr`, `ibv_dereg_mr` and `memcpy` themselves, on the device
//! that leads to the server, and says when registering pays.

use std::hint::black_box;
use std::sync::Arc;
use std::time::Instant;

use anyhow::{Context, Result};
use dafs_os::memory::{HUGE_PAGE, Memory, Sharing};
use dafs_transport::rdma::Device;
use dafs_transport::{Address, Endpoint};
use rustix::mm::{Advice, madvise};

use crate::data::{self, Buffer, KIB, MIB};
use crate::host;
use crate::report::Report;
use crate::site::Site;
use crate::table::{Style, Table};

/// A figure whose middle half is wider than this share of its median says little.
const NOISY: f64 = 0.5;

/// The quartiles of some times, in microseconds.
#[derive(Clone, Copy, Debug)]
struct Spread {
    low: f64,
    median: f64,
    high: f64,
}

/// Register, deregister and copy, at one size on one kind of page.
#[derive(Clone, Copy, Debug)]
struct Costs {
    size: usize,
    register: Spread,
    deregister: Spread,
    both: Spread,
    copy: Spread,
}

/// Memory that is all in place, as an application's buffer is.
struct Arena {
    memory: Arc<Memory>,
    /// Where its first huge page begins, and the bytes from there.
    start: usize,
    len: usize,
}

pub fn run(site: &Site, report: &mut Report) -> Result<()> {
    let largest = site.scale.pick(64 * MIB, 64 * MIB, 64 * KIB);
    let sizes = std::iter::successors(Some(4 * KIB), |size| Some(4 * size));
    let sizes = Vec::from_iter(sizes.take_while(|&size| size <= largest));
    let device = device(site)?;
    let mut kinds = vec![("small", Arena::new(largest, Advice::LinuxNoHugepage)?)];
    let before = host::huge_page_bytes()?;
    let huge = Arena::new(largest, Advice::LinuxHugepage)?;
    if host::huge_page_bytes()?.saturating_sub(before) >= huge.len * 9 / 10 {
        kinds.push(("huge", huge));
    } else {
        report.note("Huge pages are left out: the kernel gave too few transparent ones.");
    }

    // Every size and kind has a turn in each round, so that a noisy moment hits them alike.
    let mut target = Buffer::new(largest);
    let mut samples = vec![vec![Vec::new(); sizes.len()]; kinds.len()];
    for round in 0..=site.scale.pick(31, 21, 3) {
        for ((_, arena), samples) in kinds.iter().zip(&mut samples) {
            for (&size, samples) in sizes.iter().zip(samples) {
                host::check_interrupt()?;
                let mut sample = |turn| arena.sample(device.as_ref(), &mut target[..size], turn);
                // The largest size has pushed the code out of the caches.
                if size <= MIB {
                    drop(sample(2 * round + 1));
                }
                match sample(2 * round) {
                    Ok(times) => samples.extend((round > 0).then_some(times)),
                    Err(error) => {
                        report.note(format!("{} is left out: {error}.", data::size(size)))
                    }
                }
            }
        }
    }

    let names = Vec::from_iter(kinds.iter().map(|(name, _)| *name));
    let summary = |samples: &Vec<Vec<_>>| {
        Vec::from_iter(sizes.iter().zip(samples).map(|(&size, it)| Costs::of(size, it)))
    };
    let costs = Vec::from_iter(samples.iter().map(summary));
    report.table(overview(&names, &costs));
    let Some(device) = device else {
        report
            .note("Register or copy? Only copies were timed: give an rdma:// URL or --rdma HOST.");
        return Ok(());
    };
    for (name, costs) in names.iter().zip(&costs) {
        report.table(details(name, costs));
        report.note(format!(
            "Register or copy? On {} with {name} pages, {}.",
            device.name(),
            verdict(costs)
        ));
    }
    Ok(())
}

/// The device that leads to the first server that is reached by RDMA.
fn device(site: &Site) -> Result<Option<Device>> {
    let Some(target) = site.targets.iter().find(|it| it.transport == "rdma") else {
        return Ok(None);
    };
    let address: Address = target.url("").parse()?;
    let host = address.endpoints.iter().find_map(|endpoint| match endpoint {
        Endpoint::Rdma(host) | Endpoint::Any(host) => Some(host),
        _ => None,
    });
    Ok(Some(Device::towards(host.context("the address names no host")?)?))
}

impl Arena {
    fn new(len: usize, pages: Advice) -> Result<Self> {
        let len = len.next_multiple_of(HUGE_PAGE);
        let memory = Memory::new(len + HUGE_PAGE, Sharing::Private)?;
        let start = memory.start().align_offset(HUGE_PAGE);
        // SAFETY: the range lies in memory that nobody else has.
        unsafe {
            let first = memory.start().as_ptr().add(start);
            // A kernel without huge pages refuses either advice.
            let _ = madvise(first.cast(), len, pages);
            first.write_bytes(1, len);
        }
        Ok(Self { memory: Arc::new(memory), start, len })
    }

    /// The microseconds to register, deregister and copy as many bytes as `target` has. Each turn
    /// takes other bytes, and copies them into the same buffer, as a client would.
    fn sample(&self, device: Option<&Device>, target: &mut [u8], turn: usize) -> Result<[f64; 3]> {
        let offset = self.start + turn * target.len() % self.len;
        let micros = |start: Instant| start.elapsed().as_secs_f64() * 1e6;
        let mut times = [f64::NAN; 3];
        if let Some(device) = device {
            let start = Instant::now();
            let registration = device.register(&self.memory, offset..offset + target.len())?;
            times[0] = micros(start);
            let start = Instant::now();
            drop(registration);
            times[1] = micros(start);
        }
        let start = Instant::now();
        // SAFETY: the bytes lie in the memory, whose length is a multiple of every size.
        unsafe {
            let source = self.memory.start().as_ptr().add(offset);
            black_box(target.as_mut_ptr()).copy_from_nonoverlapping(source, target.len());
        }
        times[2] = micros(start);
        Ok(times)
    }
}

impl Spread {
    fn of(times: impl Iterator<Item = f64>) -> Self {
        let mut times = Vec::from_iter(times);
        times.sort_by(f64::total_cmp);
        let quartile = |n| times.get(times.len() * n / 4).copied().unwrap_or(f64::NAN);
        Self { low: quartile(1), median: quartile(2), high: quartile(3) }
    }

    /// The middle half, as a share of the median.
    fn width(self) -> f64 {
        (self.high - self.low) / self.median
    }
}

impl Costs {
    fn of(size: usize, samples: &[[f64; 3]]) -> Self {
        let [register, deregister, copy] =
            [0, 1, 2].map(|at| Spread::of(samples.iter().map(|times| times[at])));
        let both = Spread::of(samples.iter().map(|times| times[0] + times[1]));
        Self { size, register, deregister, both, copy }
    }

    /// How many transfers a registration must serve to cost no more than copying for each.
    fn uses(&self) -> f64 {
        (self.both.median / self.copy.median).ceil()
    }

    fn is_noisy(&self) -> bool {
        self.both.width() > NOISY || self.copy.width() > NOISY
    }
}

/// From what size on, and after how many uses, registering pays.
fn verdict(costs: &[Costs]) -> String {
    let costs = Vec::from_iter(costs.iter().filter(|it| it.both.median.is_finite()));
    let Some(largest) = costs.last() else { return "nothing could be registered".into() };
    if 2 * costs.iter().filter(|it| it.is_noisy()).count() >= costs.len() {
        return "this run was too noisy to tell".into();
    }
    // Only sizes at which the middle halves do not meet count for either side.
    let wins = costs.iter().rev().take_while(|it| it.both.high < it.copy.low).last();
    let loses = costs.iter().take_while(|it| it.copy.high < it.both.low).last();
    let once = match (wins, loses) {
        (Some(first), _) => format!("pays from {} on", data::size(first.size)),
        (None, Some(last)) if last.size == largest.size => {
            format!("pays at no size up to {}", data::size(last.size))
        }
        (None, Some(last)) => {
            format!("loses up to {} and is too close to call beyond", data::size(last.size))
        }
        (None, None) => "is too close to call".into(),
    };
    let reused = costs.iter().filter(|it| [16 * KIB, MIB].contains(&it.size) && it.uses() > 1.0);
    let reused = reused.map(|it| format!("after {} uses at {}", it.uses(), data::size(it.size)));
    match Vec::from_iter(reused).join(" and ") {
        none if none.is_empty() => format!("registering for one transfer {once}"),
        uses => format!("registering for one transfer {once}; a kept registration pays {uses}"),
    }
}

/// The medians, for the plot.
fn overview(names: &[&str], costs: &[Vec<Costs>]) -> Table {
    let columns =
        names.iter().flat_map(|it| [format!("register, {it} pages"), format!("copy, {it} pages")]);
    let columns = Vec::from_iter(columns);
    let columns = Vec::from_iter(columns.iter().map(String::as_str));
    let title = "Registering and deregistering beside copying, median microseconds";
    let mut table = Table::new("path", title, "size", &columns);
    for (row, first) in costs[0].iter().enumerate() {
        let medians = costs.iter().flat_map(|it| [it[row].both.median, it[row].copy.median]);
        table.row(data::size(first.size), Vec::from_iter(medians));
    }
    table.drawn(Style::LogLines, "microseconds", columns.len())
}

fn details(name: &str, costs: &[Costs]) -> Table {
    let columns =
        ["ibv_reg_mr", "spread %", "ibv_dereg_mr", "spread %", "memcpy", "spread %", "uses to pay"];
    let title = format!("On {name} pages: median microseconds, and the width of the middle half");
    let mut table = Table::new(&format!("path-{name}"), title, "size", &columns);
    for costs in costs {
        let parts = [costs.register, costs.deregister, costs.copy].into_iter();
        let figures = parts.flat_map(|it| [it.median, (100.0 * it.width()).round()]);
        table.row(data::size(costs.size), Vec::from_iter(figures.chain([costs.uses()])));
    }
    table
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A device on which a registration costs `fixed` and `per_mib`, and a copy 100 µs for a MiB.
    fn verdict_on(fixed: f64, per_mib: f64, noise: f64) -> String {
        let costs = [16 * KIB, MIB, 4 * MIB, 64 * MIB].map(|size| {
            let mib = size as f64 / MIB as f64;
            let times = [fixed + per_mib * mib, 0.0, 100.0 * mib];
            let by = [1.0 - noise, 1.0 - noise, 1.0, 1.0 + noise, 1.0 + noise];
            Costs::of(size, &by.map(|by| times.map(|time| time * by)))
        });
        verdict(&costs)
    }

    #[test]
    fn the_sentence_follows_from_the_times_and_their_spread() {
        assert_eq!(
            verdict_on(150.0, 10.0, 0.05),
            "registering for one transfer pays from 4M on; a kept registration pays after 97 uses \
             at 16K and after 2 uses at 1M"
        );
        assert!(verdict_on(50.0, 300.0, 0.05).contains("pays at no size up to 64M"));
        assert!(verdict_on(50.0, 100.0, 0.1).contains("loses up to 1M and is too close to call"));
        assert_eq!(verdict_on(150.0, 10.0, 0.4), "this run was too noisy to tell");
        assert_eq!(verdict_on(f64::NAN, 0.0, 0.0), "nothing could be registered");
    }
}
