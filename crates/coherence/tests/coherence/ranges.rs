//! The range policy, with clients that ask only for what they lack and answer at once.

use dafs_coherence::Mode::{Exclusive, Shared};
use dafs_coherence::{Mode, Range};

use super::*;

const BLOCK: u64 = 16 << 10;

struct File {
    table: Table<u32>,
    blocks: u64,
    now: Duration,
    requests: u64,
}

impl File {
    /// `A` has opened it first.
    fn new(blocks: u64, mode: Mode) -> Self {
        let mut table = table();
        (0..16).for_each(|holder| table.join(Holder(holder), BLOCK));
        assert!(offered(&mut table, A, Need::data(FILE, Range::ALL, mode), START));
        Self { table, blocks, now: START, requests: 0 }
    }

    fn need(&self, block: u64, mode: Mode) -> Need<u32> {
        Need::data(FILE, Range::at(block * BLOCK, BLOCK), mode).in_file_of(self.blocks * BLOCK)
    }

    /// Whether the holder has the block delegated afterwards.
    fn touch(&mut self, holder: Holder, block: u64, mode: Mode) -> bool {
        self.now += Duration::from_micros(100);
        let (need, table, now) = (self.need(block, mode), &mut self.table, self.now);
        if table.holds(holder, need) {
            return true;
        }
        self.requests += 1;
        let claim = table.begin(holder);
        table.wait_for(claim, &[need], now);
        while let Some(Event::Recall(holder, recall)) = table.next_event() {
            table.returned(holder, recall.id, now);
        }
        assert!(table.covers(claim, need));
        let granted = table.acquire(claim, need, false, now).is_some();
        table.release(claim, now);
        granted
    }

    /// Each writer writes at random between two borders. Gives the recalls that it took.
    fn write_parts(&mut self, borders: &[u64], rounds: usize, random: &mut fastrand::Rng) -> u64 {
        let before = self.recalls();
        for _ in 0..rounds {
            for (holder, part) in (0..).zip(borders.windows(2)) {
                assert!(self.touch(Holder(holder), random.u64(part[0]..part[1]), Exclusive));
            }
        }
        self.recalls() - before
    }

    fn recalls(&self) -> u64 {
        self.table.counters().recalls
    }
}

#[test]
fn two_writers_on_the_halves_of_a_file_settle_after_one_recall() {
    for (seed, blocks) in (0..50).zip([2, 64, 1000, 1 << 20].into_iter().cycle()) {
        let (mut file, mut random) = (File::new(blocks, Exclusive), fastrand::Rng::with_seed(seed));
        assert_eq!(file.write_parts(&[0, blocks / 2, blocks], 500, &mut random), 1, "seed {seed}");
    }
}

#[test]
fn writers_on_any_parts_settle_after_a_few_recalls_each() {
    let splits: [&[u64]; 4] =
        [&[0, 77, 300], &[0, 100, 200, 300], &[0, 13, 150, 151, 300], &[0, 40, 80, 120, 160, 200]];
    for (seed, borders) in (0..40).zip(splits.into_iter().cycle()) {
        let mode = if seed % 8 < 4 { Shared } else { Exclusive };
        let mut file = File::new(borders[borders.len() - 1], mode);
        let mut random = fastrand::Rng::with_seed(seed);
        let settling = file.write_parts(borders, 3000, &mut random);
        assert!(settling <= 10 * borders.len() as u64, "seed {seed}: {settling} recalls");
        let requests = file.requests;
        file.write_parts(borders, 1000, &mut random);
        assert_eq!(file.requests, requests, "seed {seed}");
    }
}

#[test]
fn a_scan_takes_a_large_file_over_in_a_few_steps() {
    for (held, wanted) in [(Exclusive, Shared), (Shared, Exclusive), (Exclusive, Exclusive)] {
        let mut file = File::new(1 << 16, held);
        assert!((0..1 << 16).all(|block| file.touch(B, block, wanted)));
        assert!(file.requests <= 8, "{} requests", file.requests);
    }
}

#[test]
fn a_reader_loses_only_the_block_that_another_writes() {
    let mut file = File::new(1000, Shared);
    for block in [500, 20, 700] {
        file.touch(B, block, Exclusive);
        let lost = (0..1000).filter(|&block| !file.table.holds(A, file.need(block, Shared)));
        assert_eq!(lost.collect::<Vec<_>>(), [block]);
        file.touch(A, block, Shared);
    }
}

fn ping_pong(second: Mode) -> File {
    let mut file = File::new(100, Exclusive);
    for _ in 0..1000 {
        file.touch(A, 7, Exclusive);
        file.touch(B, 7, second);
    }
    assert!(file.recalls() <= 10, "{} recalls", file.recalls());
    file
}

#[test]
fn a_range_that_ping_pongs_is_withheld_and_the_rest_is_not() {
    for mode in [Shared, Exclusive] {
        let mut file = ping_pong(mode);
        assert!(file.touch(A, 6, Exclusive) && file.touch(B, 8, mode));
        assert!(!file.touch(A, 7, Exclusive));
    }
}

#[test]
fn a_delegation_comes_back_when_sharing_ends() {
    let mut file = ping_pong(Exclusive);
    assert!((0..20).any(|_| file.touch(A, 7, Exclusive)), "to a holder that is busy");

    let mut file = ping_pong(Exclusive);
    let block = file.need(7, Shared);
    assert!(!offered(&mut file.table, C, block, file.now));
    assert!(offered(&mut file.table, C, block, file.now + Duration::from_secs(1)), "after a pause");
}
