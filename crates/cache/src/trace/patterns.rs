//! Generators of the standard traces. Each takes the size of the cache, in blocks.

use std::ops::Range;

use fastrand::Rng;

use super::Step;
use crate::{BlockId, Policy};

pub(super) type Pattern = (&'static str, fn(u64) -> Vec<Step>);

pub(super) const ALL: &[Pattern] = &[
    ("loop", looping),
    ("scan plus hot set", scan_plus_hot_set),
    ("Zipf", zipf),
    ("external sort", external_sort),
    ("join", join),
    ("phases", phases),
];

const SEED: u64 = 1;

fn read(file: u64, block: u64) -> Step {
    Step::Read(BlockId { file, block })
}

fn repeat(blocks: Range<u64>, times: usize) -> impl Iterator<Item = Step> {
    std::iter::repeat_n(blocks, times).flatten().map(|block| read(0, block))
}

/// Nine passes over a file a quarter larger than the cache.
fn looping(cache: u64) -> Vec<Step> {
    let passes = repeat(0..cache + cache.div_ceil(4), 9);
    std::iter::once(Step::Policy(0, Policy::Mru)).chain(passes).collect()
}

/// Random reads of a file of three quarters of the cache, in turn with one scan of a long file.
fn scan_plus_hot_set(cache: u64) -> Vec<Step> {
    let (hot, scanned) = (0, 1);
    let mut random = Rng::with_seed(SEED);
    let mut steps = vec![Step::Priority(scanned, -1)];
    for block in 0..16 * cache {
        steps.extend([read(hot, random.u64(0..=cache * 3 / 4)), read(scanned, block)]);
    }
    steps
}

/// Eight caches of blocks, each read in inverse proportion to its rank. They lie in 16 files by
/// rank, so the application can name the most popular ones.
fn zipf(cache: u64) -> Vec<Step> {
    let per_file = cache.div_ceil(2);
    let mut total = 0.0;
    let mut cumulative = Vec::new();
    for rank in 1..=16 * per_file {
        total += 1.0 / rank as f64;
        cumulative.push(total);
    }
    let mut random = Rng::with_seed(SEED);
    let reads = (0..40 * cache).map(|_| {
        let point = random.f64() * total;
        let rank = cumulative.partition_point(|&sum| sum < point) as u64;
        read(rank / per_file, rank % per_file)
    });
    [Step::Priority(0, 2), Step::Priority(1, 1)].into_iter().chain(reads).collect()
}

/// Cuts an input of about three caches into 64 sorted runs, then merges them eight at a time in
/// the order in which they were made. Every block is written once and read once.
fn external_sort(cache: u64) -> Vec<Step> {
    const RUNS: u64 = 64;
    const FAN_IN: u64 = 8;
    let (input, output) = (0, RUNS + FAN_IN + 1);
    let mut steps = vec![Step::Policy(0, Policy::Mru)];
    steps.extend([input, output].map(|file| Step::Priority(file, -1)));
    let mut len = (3 * cache).div_ceil(RUNS);
    for run in 0..RUNS {
        steps.extend((0..len).map(|block| read(input, run * len + block)));
        steps.extend((0..len).map(|block| Step::Write(BlockId { file: 1 + run, block })));
    }
    for (merge, merged) in (RUNS + 1..=output).enumerate() {
        if merged == output {
            len *= FAN_IN;
        }
        for at in 0..len * FAN_IN {
            let from =
                BlockId { file: 1 + merge as u64 * FAN_IN + at % FAN_IN, block: at / FAN_IN };
            let to = BlockId { file: merged, block: at };
            steps.extend([Step::Read(from), Step::Temporary(from, -1), Step::Write(to)]);
        }
    }
    steps
}

/// Scans an outer table and looks up each row in an index of three quarters of the cache. One row
/// in five matches, and is read from an inner table of five caches.
fn join(cache: u64) -> Vec<Step> {
    const ROWS_PER_BLOCK: u64 = 50;
    let (outer, index, inner) = (0, 1, 2);
    let mut random = Rng::with_seed(SEED);
    let mut steps = vec![Step::Priority(index, 1)];
    for row in 0..cache.div_ceil(2) * ROWS_PER_BLOCK {
        if row % ROWS_PER_BLOCK == 0 {
            steps.push(read(outer, row / ROWS_PER_BLOCK));
        }
        steps.extend([read(index, 0), read(index, 1 + random.u64(0..=cache * 3 / 4))]);
        if random.u8(0..5) == 0 {
            steps.push(read(inner, random.u64(0..=5 * cache)));
        }
    }
    steps
}

/// Reads half a cache of blocks five times, then moves on to the next. LRU needs no hint for it.
fn phases(cache: u64) -> Vec<Step> {
    let len = cache.div_ceil(2);
    (0..12).flat_map(|phase| repeat(phase * len..(phase + 1) * len, 5)).collect()
}
