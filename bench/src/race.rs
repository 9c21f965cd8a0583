//! Timing. The sides of a comparison take turns, so that a noisy moment hits them alike.

use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use hdrhistogram::Histogram;
use serde::Serialize;

use crate::host;
use crate::site::Scale;

type Turn<'a> = dyn FnMut(&mut Meter) -> Result<()> + 'a;

/// One side of a comparison.
pub struct Entrant<'a> {
    name: String,
    turn: Box<Turn<'a>>,
    /// The processes whose processor time is counted.
    processes: Vec<u32>,
}

impl<'a> Entrant<'a> {
    /// `turn` does one round's work under the meter.
    pub fn new(name: impl Into<String>, turn: impl FnMut(&mut Meter) -> Result<()> + 'a) -> Self {
        Self { name: name.into(), turn: Box::new(turn), processes: Vec::new() }
    }

    pub fn counting_cpu(self, processes: impl Into<Vec<u32>>) -> Self {
        Self { processes: processes.into(), ..self }
    }
}

/// What one side's operations cost.
#[derive(Clone, Debug, Serialize)]
pub struct Timing {
    pub name: String,
    pub operations: u64,
    /// The median over the rounds of a round's time per operation. Ratios use it.
    pub mean_ns: f64,
    pub median_ns: f64,
    pub p99_ns: f64,
    pub bytes_per_operation: f64,
    /// Of the whole machine.
    pub cpu_ns_per_operation: f64,
    /// For each operation, of each process that the entrant counts.
    #[serde(skip)]
    pub process_cpu_ns: Vec<f64>,
}

impl Timing {
    pub fn per_second(&self) -> f64 {
        1e9 / self.mean_ns
    }

    pub fn micros(&self) -> f64 {
        self.mean_ns / 1e3
    }

    pub fn megabytes_per_second(&self) -> f64 {
        self.bytes_per_operation * 1e3 / self.mean_ns
    }
}

/// Times the operations of one entrant.
pub struct Meter {
    /// Whether this is the round that is not counted, in which every byte is checked.
    pub warming: bool,
    slice: Duration,
    nanos: Histogram<u64>,
    means: Vec<f64>,
    round: (Duration, u64),
    operations: u64,
    bytes: u64,
    cpu: Duration,
    process_cpu: Vec<Duration>,
}

impl Meter {
    fn new(scale: Scale, warming: bool) -> Result<Self> {
        Ok(Self {
            warming,
            slice: Duration::from_millis(scale.pick(60, 250, 2)),
            nanos: Histogram::new(3)?,
            means: Vec::new(),
            round: (Duration::ZERO, 0),
            operations: 0,
            bytes: 0,
            cpu: Duration::ZERO,
            process_cpu: Vec::new(),
        })
    }

    /// Times `count` operations as one sample. `work` returns the bytes that they moved.
    #[inline]
    pub fn time(&mut self, count: u64, work: impl FnOnce() -> Result<usize>) -> Result<()> {
        let start = Instant::now();
        let bytes = work()?;
        self.record(count, start.elapsed(), bytes)
    }

    #[inline]
    fn record(&mut self, count: u64, took: Duration, bytes: usize) -> Result<()> {
        self.bytes += bytes as u64;
        self.round = (self.round.0 + took, self.round.1 + count);
        self.nanos.record(took.as_nanos() as u64 / count.max(1))?;
        host::check_interrupt()
    }

    /// Times work that the operations left behind, such as a flush.
    pub fn charge(&mut self, work: impl FnOnce() -> Result<()>) -> Result<()> {
        let start = Instant::now();
        work()?;
        self.round.0 += start.elapsed();
        Ok(())
    }

    /// Repeats an operation for one slice of time. Quick ones are timed `batch` at a time, or the
    /// clock would count for much. `operation` is told whether to check every byte.
    #[inline]
    pub fn repeat(
        &mut self,
        batch: u64,
        mut operation: impl FnMut(bool) -> Result<usize>,
    ) -> Result<()> {
        let warming = self.warming;
        while self.round.0 < self.slice {
            self.time(batch, || (0..batch).try_fold(0, |sum, _| Ok(sum + operation(warming)?)))?;
        }
        Ok(())
    }

    /// As [`repeat`](Self::repeat), for batches of `count` that give their own time and bytes.
    pub fn repeat_timed(
        &mut self,
        count: u64,
        mut batch: impl FnMut() -> Result<(Duration, usize)>,
    ) -> Result<()> {
        while self.round.0 < self.slice {
            let (took, bytes) = batch()?;
            self.record(count, took, bytes)?;
        }
        Ok(())
    }

    fn run(&mut self, entrant: &mut Entrant<'_>) -> Result<()> {
        let before = host::busy_time()?;
        let times = || entrant.processes.iter().map(|&pid| host::cpu_time(pid));
        let earlier = times().collect::<Result<Vec<_>>>()?;
        (entrant.turn)(self).with_context(|| entrant.name.clone())?;
        self.process_cpu.resize(earlier.len(), Duration::ZERO);
        for ((sum, now), earlier) in self.process_cpu.iter_mut().zip(times()).zip(earlier) {
            *sum += now? - earlier;
        }
        self.cpu += host::busy_time()?.saturating_sub(before);
        let (took, count) = std::mem::take(&mut self.round);
        self.means.push(took.as_nanos() as f64 / count as f64);
        self.operations += count;
        Ok(())
    }

    fn finish(mut self, name: String) -> Timing {
        self.means.sort_by(f64::total_cmp);
        let operations = self.operations as f64;
        Timing {
            name,
            operations: self.operations,
            mean_ns: self.means[self.means.len() / 2],
            median_ns: self.nanos.value_at_quantile(0.5) as f64,
            p99_ns: self.nanos.value_at_quantile(0.99) as f64,
            bytes_per_operation: self.bytes as f64 / operations,
            cpu_ns_per_operation: self.cpu.as_nanos() as f64 / operations,
            process_cpu_ns: self
                .process_cpu
                .iter()
                .map(|it| it.as_nanos() as f64 / operations)
                .collect(),
        }
    }
}

/// A round to warm up, then the usual number of rounds.
pub fn race(scale: Scale, mut entrants: Vec<Entrant<'_>>) -> Result<Vec<Timing>> {
    for entrant in &mut entrants {
        Meter::new(scale, true)?.run(entrant)?;
    }
    race_cold(scale, scale.pick(9, 5, 1), entrants)
}

/// Exactly `rounds` turns each, for work that must start cold or do a fixed amount.
pub fn race_cold(scale: Scale, rounds: usize, entrants: Vec<Entrant<'_>>) -> Result<Vec<Timing>> {
    let mut field = Vec::new();
    for entrant in entrants {
        field.push((Meter::new(scale, false)?, entrant));
    }
    for _ in 0..rounds {
        field.iter_mut().try_for_each(|(meter, entrant)| meter.run(entrant))?;
    }
    Ok(field.into_iter().map(|(meter, entrant)| meter.finish(entrant.name)).collect())
}
