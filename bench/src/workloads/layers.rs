//! What layers cost: three that do nothing, and `compress` and `encrypt`.

use std::io::Write;
use std::sync::Arc;

use anyhow::{Result, ensure};
use dafs_client::layer::{Caller, Handle, Layer, Opened, Target};
use dafs_client::{Client, OpenOptions};
use dafs_transport::Key;

use super::miss::reads;
use super::postmark;
use crate::data::{self, KIB, MIB};
use crate::files::Dafs;
use crate::race::{Entrant, race};
use crate::report::Report;
use crate::site::Site;
use crate::table::Table;

/// Makes a view of a client.
pub type View = fn(&Client) -> dafs_client::Result<Client>;

const VIEWS: [(&str, View); 2] = [
    ("3 pass-through layers", |client| {
        client.with_layer(PassThrough)?.with_layer(PassThrough)?.with_layer(PassThrough)
    }),
    ("no layer", |client| Ok(client.clone())),
];
const GOAL: f64 = 1.0 / 1.03;
const STACKS: [&str; 4] = ["", "compress", "encrypt", "compress,encrypt"];

/// It wraps each handle too, so that every read and write goes through it.
struct PassThrough(Arc<dyn Layer>);

struct Passed(Box<dyn Handle>);

impl Layer for PassThrough {
    fn below(&self) -> Option<&dyn Layer> {
        Some(&*self.0)
    }

    fn open(
        &self,
        caller: &Caller,
        target: Target<'_>,
        options: &OpenOptions,
    ) -> dafs_client::Result<Opened> {
        let mut opened = self.0.open(caller, target, options)?;
        opened.handle = opened.handle.map(|below| Box::new(Passed(below)) as _);
        Ok(opened)
    }
}

impl Handle for Passed {
    fn below(&self) -> Option<&dyn Handle> {
        Some(&*self.0)
    }
}

pub fn run(site: &Site, report: &mut Report) -> Result<()> {
    pass_through(site, report)?;
    let len = site.scale.pick(64, 8, 1) * MIB;
    let (mut random, mut noise) = (fastrand::Rng::with_seed(1), vec![0; len]);
    random.fill(&mut noise);
    let line = |number| {
        let (page, bytes) = (random.u16(..1000), random.u32(..100_000));
        format!("{number:08} GET /pages/{page}.html 200 {bytes}\n").into_bytes()
    };
    let text: Vec<u8> = (0..).flat_map(line).take(len).collect();

    let mut key = tempfile::NamedTempFile::new()?;
    key.write_all(Key::generate()?.to_text().as_bytes())?;
    let options = STACKS.map(|it| format!("layers={it}&layer-key={}", key.path().display()));
    let columns = ["write MB/s", "first read MB/s", "repeated read MB/s", "stored %"];
    for (kind, contents) in [("text", text), ("noise", noise)] {
        let title = format!("{} of {kind} over {}", data::size(len), site.first().transport);
        let mut table = Table::new(&format!("layers-{kind}"), title, "layers", &columns);
        for (layers, options) in STACKS.into_iter().zip(&options) {
            let name = if layers.is_empty() { "none" } else { layers };
            table.row(name, throughput(site, options, &contents)?);
        }
        report.table(table);
    }
    Ok(())
}

fn pass_through(site: &Site, report: &mut Report) -> Result<()> {
    let len = site.scale.pick(64, 16, 1) * MIB;
    let path = site.file("layered", len)?;
    let mut results = vec![("Postmark", postmark::through(site, VIEWS)?)];
    for (work, cache, batch) in [("16K hit", 2 * len, 32), ("16K miss", 256 * KIB, 1)] {
        // Both views have one cache, so that they differ in nothing but the layers.
        let client = site.first().connect(&format!("cache={cache}&readahead=0"))?;
        client.read(&path)?;
        let mut entrants = Vec::new();
        for (name, view) in VIEWS {
            let files = Box::new(Dafs::new(name, view(&client)?));
            entrants.push(reads(files, &path, 16 * KIB, batch, data::shuffled(len, 16 * KIB))?);
        }
        results.push((work, race(site.scale, entrants)?));
    }
    for (work, timings) in results {
        let work = format!("{work} through 3 layers");
        report.timings(&work, &timings);
        report.ratio(&work, &timings[0], &timings[1], Some(GOAL));
    }
    Ok(())
}

/// A new file written and synced, read by a client whose cache is too small for it, read by one
/// that has it all, and its stored size.
fn throughput(site: &Site, options: &str, contents: &[u8]) -> Result<[f64; 4]> {
    let connect = |cache: usize| site.first().connect(&format!("cache={cache}&{options}"));
    let (writer, path) = (connect(contents.len() / 4)?, site.path("coded"));
    let write = Entrant::new("write", |meter| {
        let file = writer.create(&path)?;
        for (part, offset) in contents.chunks(MIB).zip((0..).step_by(MIB)) {
            meter.time(1, || Ok(file.write_at(part, offset)?))?;
        }
        meter.charge(|| Ok(file.sync_all().and_then(|()| file.close())?))
    });
    let written = race(site.scale, vec![write])?;
    let scan = |client: Client| -> Result<Entrant<'_>> {
        let (file, mut buffer) = (client.open(&path)?, vec![0; MIB]);
        Ok(Entrant::new("read", move |meter| {
            for (part, offset) in contents.chunks(MIB).zip((0..).step_by(MIB)) {
                meter.time(1, || Ok(file.read_at(&mut buffer, offset)?))?;
                ensure!(buffer == part, "a read gave wrong bytes at offset {offset}");
            }
            Ok(())
        }))
    };
    let roomy = connect(4 * contents.len())?;
    let read = race(site.scale, vec![scan(connect(contents.len() / 16)?)?, scan(roomy)?])?;
    let stored = writer.stored_view()?.metadata(&path)?.len();
    writer.remove_file(&path)?;
    let [write, first, repeated] =
        [&written[0], &read[0], &read[1]].map(|it| it.megabytes_per_second());
    Ok([write, first, repeated, 100.0 * stored as f64 / contents.len() as f64])
}
