//! The same work through the library, the shim and the mount, beside local files.

mod process;
mod work;

use std::fs;

use anyhow::{Result, ensure};

use crate::data::MIB;
use crate::files::{CApi, Calls};
use crate::race::{Entrant, race};
use crate::report::Report;
use crate::site::Site;
pub use process::obey;
use process::{Mount, Shim};
use work::{Front, Work, Worker};

pub fn run(site: &Site, report: &mut Report) -> Result<()> {
    let len = site.scale.pick(64, 16, 1) * MIB;
    // `dafs run` alone would wait for the server at each close.
    let url = site.first().url(&format!("cache={}&close=lazy", 2 * len));
    let api = CApi::connect(&url)?;
    let mount = match fs::File::options().read(true).write(true).open("/dev/fuse") {
        Ok(_) => Some(Mount::start(&url)?),
        Err(error) => {
            report.note(format!("The mount is left out: cannot open /dev/fuse: {error}."));
            None
        }
    };
    let (local, library) = (Calls::posix("local", site.local_root(), 0), api.calls("library")?);
    let mut sides = vec![("local", Some(local)), ("library", Some(library)), ("shim", None)];
    sides.extend(mount.iter().map(|mount| ("mount", Some(Calls::posix("mount", mount.path(), 0)))));

    // Each has a directory of its own, so that none recalls another's delegations.
    let mut fronts: Vec<(&str, Box<dyn Front + '_>)> = Vec::new();
    for (name, calls) in sides {
        let directory = site.directory(name)?;
        fs::create_dir_all(site.local_root().join(&directory))?;
        site.file(&format!("{name}/{}", work::FILE), len)?;
        fronts.push(match calls {
            Some(calls) => (name, Box::new(Worker::new(calls, &directory, len)?)),
            None => (name, Box::new(Shim::start(&url, &directory, len)?)),
        });
    }

    for work in Work::ALL {
        let entrants = fronts.iter_mut().map(|(name, front)| {
            Entrant::new(*name, move |meter| {
                let thorough = meter.warming;
                meter.repeat_timed(work.batch(), || front.batch(work, thorough))
            })
        });
        let fetched = api.counter(c"blocks_fetched")?;
        let timings = race(site.scale, entrants.collect())?;
        ensure!(api.counter(c"blocks_fetched")? == fetched, "what should be warm was fetched");
        report.timings(work.name(), &timings);
        for timing in &timings[1..] {
            let goal = (timing.name == "mount" && work.is_read()).then_some(1.0 / 1.2);
            let title = format!("{} through the {}", work.name(), timing.name);
            report.ratio(&title, timing, &timings[0], goal);
        }
    }
    Ok(())
}
