//! Direct reads and writes with many in flight beside one, and what they cost each side.

use anyhow::{Context, Result, ensure};

use crate::data::{self, KIB, MIB};
use crate::race::{Entrant, race};
use crate::report::Report;
use crate::site::{Site, Target};
use crate::table::Table;

#[derive(Clone, Copy)]
struct Load {
    is_write: bool,
    size: usize,
    depth: usize,
}

pub fn run(site: &Site, report: &mut Report) -> Result<()> {
    let len = site.scale.pick(64, 16, 1) * MIB;
    let columns = ["server, us", "client, us"];
    let title = "Processor time for each direct request, with waits that spin";
    let mut costs = Table::new("depth-cpu", title, "request", &columns);
    for target in &site.targets {
        for (verb, is_write) in [("read", false), ("write", true)] {
            // Each has a file of its own, or one's writes would recall the others.
            let entrant = |size, depth| {
                let path =
                    site.file(&format!("{}-{verb}-{size}-{depth}", target.transport), len)?;
                direct(target, &path, len, Load { is_write, size, depth })
            };
            let timings = race(site.scale, vec![entrant(16 * KIB, 32)?, entrant(16 * KIB, 1)?])?;
            let work = format!("16K direct {verb}s over {}", target.transport);
            report.timings(&work, &timings);
            let goal = (target.transport == "rdma").then_some(2.5);
            report.ratio(&format!("{work}, 32 in flight"), &timings[0], &timings[1], goal);

            let Some(server) = &site.server else { continue };
            for (size, depth) in [(4 * KIB, 32), (site.scale.pick(MIB, MIB, 64 * KIB), 8)] {
                let entrant =
                    entrant(size, depth)?.counting_cpu([server.pid(), std::process::id()]);
                let timing = race(site.scale, vec![entrant])?.remove(0);
                let label = format!("{} {verb}, {}", data::size(size), target.transport);
                costs.row(label, Vec::from_iter(timing.process_cpu_ns.iter().map(|ns| ns / 1e3)));
                let work = format!("{} direct {verb}s over {}", data::size(size), target.transport);
                report.timings(&work, &[timing]);
            }
            site.clear()?;
        }
    }
    if !costs.rows.is_empty() {
        report.table(costs);
    }
    Ok(())
}

/// Keeps the load's depth in flight over a batch of requests at random places.
fn direct(target: &Target, path: &str, len: usize, load: Load) -> Result<Entrant<'static>> {
    let Load { is_write, size, depth } = load;
    let client = target.connect("cache=0")?;
    let file =
        client.open_with(path, &dafs_client::OpenOptions::new().read(true).write(is_write))?;
    let (group, mut offsets) = (client.completion_group()?, data::shuffled(len, size));
    let mut whole = client.register(size * depth)?;
    let mut idle = Vec::from_iter((0..depth).rev().map(|index| whole.split_off(index * size)));
    let batch = depth * if len > MIB { 8 } else { 1 };
    Ok(Entrant::new(format!("{depth} in flight"), move |meter| {
        let thorough = meter.warming;
        meter.repeat_timed(batch as u64, || {
            let (start, mut left) = (std::time::Instant::now(), batch);
            for _ in 0..batch {
                while left > 0
                    && let Some(buffer) = idle.pop()
                {
                    let offset = offsets();
                    left -= 1;
                    match is_write {
                        true => group.write(&file, offset, vec![buffer], offset),
                        false => group.read(&file, offset, vec![buffer], offset),
                    }
                }
                let done = group.wait(None).context("a request did not complete")?;
                ensure!(done.result? == size, "a request at {} fell short", done.tag);
                if !is_write {
                    data::check(&done.buffers[0], done.tag, thorough)?;
                }
                idle.extend(done.buffers);
            }
            Ok((start.elapsed(), batch * size))
        })
    }))
}
