//! All that a run found: as text, as JSON and as plots.

use std::fmt;
use std::path::Path;

use anyhow::Result;
use serde::Serialize;

use crate::race::Timing;
use crate::site::Scale;
use crate::table::{Table, figure, grid};
use crate::{host, plot};

#[derive(Serialize)]
pub struct Report {
    /// Of this layout.
    version: u32,
    machine: String,
    scale: Scale,
    timings: Vec<Table>,
    tables: Vec<Table>,
    ratios: Vec<Ratio>,
    notes: Vec<String>,
}

/// How many times as fast as something else dafs was.
#[derive(Serialize)]
pub struct Ratio {
    pub work: String,
    pub beside: String,
    pub speed: f64,
    /// The least speed that the project accepts.
    pub goal: Option<f64>,
}

impl Ratio {
    pub fn is_missed(&self) -> bool {
        self.goal.is_some_and(|goal| self.speed < goal)
    }
}

impl Report {
    pub fn new(scale: Scale) -> Self {
        let (timings, tables, ratios, mut notes) = (vec![], vec![], vec![], vec![]);
        if cfg!(debug_assertions) {
            notes.push("This is a debug build, so the times say little.".to_owned());
        }
        Self { version: 1, machine: host::describe(), scale, timings, tables, ratios, notes }
    }

    /// Adds the outcome of a race.
    pub fn timings(&mut self, work: &str, timings: &[Timing]) {
        let columns = ["mean us", "median us", "p99 us", "MB/s", "CPU us", "CPU ns/B"];
        let id = work.to_lowercase().replace(|c: char| !c.is_ascii_alphanumeric(), "-");
        let mut table = Table::new(&id, work, "", &columns);
        for timing in timings {
            let &Timing { median_ns, p99_ns, cpu_ns_per_operation: cpu, .. } = timing;
            let bytes = Some(timing.bytes_per_operation).filter(|&bytes| bytes > 0.0);
            let rate = bytes.map_or(f64::NAN, |_| timing.megabytes_per_second());
            let per_byte = cpu / bytes.unwrap_or(f64::NAN);
            let values =
                [timing.micros(), median_ns / 1e3, p99_ns / 1e3, rate, cpu / 1e3, per_byte];
            table.row(&timing.name, values);
        }
        self.timings.push(table);
    }

    pub fn ratio(&mut self, work: &str, ours: &Timing, theirs: &Timing, goal: Option<f64>) {
        let speed = theirs.mean_ns / ours.mean_ns;
        self.ratios.push(Ratio { work: work.to_owned(), beside: theirs.name.clone(), speed, goal });
    }

    pub fn table(&mut self, table: Table) {
        self.tables.push(table);
    }

    /// Says what was left out, or what the figures mean.
    pub fn note(&mut self, note: impl Into<String>) {
        let note = note.into();
        if !self.notes.contains(&note) {
            self.notes.push(note);
        }
    }

    pub fn save(&self, directory: &Path) -> Result<()> {
        std::fs::write(directory.join("results.json"), serde_json::to_string_pretty(self)? + "\n")?;
        if !self.ratios.is_empty() {
            std::fs::write(directory.join("ratios.svg"), plot::ratios(&self.ratios)?)?;
        }
        for table in &self.tables {
            if let Some(chart) = table.chart {
                std::fs::write(
                    directory.join(format!("{}.svg", table.id)),
                    plot::table(table, chart)?,
                )?;
            }
        }
        Ok(())
    }
}

impl fmt::Display for Report {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(out, "{}", self.machine)?;
        self.timings.iter().chain(&self.tables).try_for_each(|table| table.fmt(out))?;
        if !self.ratios.is_empty() {
            let mut lines = vec![["work", "beside", "speed", "goal"].map(String::from).to_vec()];
            for ratio in &self.ratios {
                let mut line =
                    vec![ratio.work.clone(), ratio.beside.clone(), figure(ratio.speed) + "x"];
                if let Some(goal) = ratio.goal {
                    line.push(figure(goal) + "x");
                    line.push(if ratio.is_missed() { "MISSED" } else { "met" }.to_owned());
                }
                lines.push(line);
            }
            writeln!(out, "\nRatios: above 1x, dafs is the faster")?;
            grid(out, 2, &lines)?;
        }
        if !self.notes.is_empty() {
            writeln!(out)?;
        }
        self.notes.iter().try_for_each(|note| writeln!(out, "{note}"))
    }
}
