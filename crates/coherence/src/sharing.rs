//! The range policy: how much to recall, how much to grant, and when to grant nothing.
//!
//! Once a file has had a recall, the table remembers who claimed which of its bytes. Ranges are cut
//! between the claims of rivals, so each wrong guess narrows the gap and writers on separate parts
//! soon settle. None of this bears on safety.

use std::collections::VecDeque;
use std::time::Duration;

use dafs_proto::{Mode, Range};
use rustc_hash::FxHashMap;

use crate::need::{Holder, Key, Kind, Place, modes_conflict};

/// Files whose sharing is remembered.
const MAX_FILES: usize = 4096;
/// Claims, and readers that lost a range, that are remembered of one file.
const MAX_MARKS: usize = 256;
/// How long a claim keeps others' grants and recalls at a distance.
const MEMORY: Duration = Duration::from_secs(10);
/// A range ping-pongs once it has changed hands this often, each time within `RALLY`.
const FLIPS: u8 = 8;
const RALLY: Duration = Duration::from_millis(500);
/// So many claims in a row by one holder end a ping-pong before `RALLY` is over.
const STREAK: u8 = 16;
/// Programs tend to split a file into at most so many equal parts.
const PARTS: u64 = 16;

/// The files that were shared lately.
#[derive(Clone, Debug)]
pub(crate) struct History<K> {
    pub files: FxHashMap<K, Sharing>,
    order: VecDeque<K>,
}

/// How one file was shared.
#[derive(Clone, Debug, Default, Hash)]
pub(crate) struct Sharing {
    /// Oldest first.
    marks: VecDeque<Mark>,
    /// How many recalls each reader has had since it last claimed anything here.
    losses: VecDeque<(Holder, u8)>,
}

/// A claim that ran.
#[derive(Clone, Copy, Debug, Hash)]
struct Mark {
    holder: Holder,
    range: Range,
    mode: Mode,
    at: Duration,
    flips: u8,
    flipped: Duration,
    streak: u8,
}

impl<K> Default for History<K> {
    fn default() -> Self {
        Self { files: FxHashMap::default(), order: VecDeque::new() }
    }
}

impl<K: Key> History<K> {
    pub fn get(&self, place: Place<K>) -> Option<&Sharing> {
        if place.kind == Kind::Data { self.files.get(&place.node) } else { None }
    }

    pub fn get_mut(&mut self, place: Place<K>) -> Option<&mut Sharing> {
        if place.kind == Kind::Data { self.files.get_mut(&place.node) } else { None }
    }

    pub fn start(&mut self, node: K) -> &mut Sharing {
        if !self.files.contains_key(&node) {
            if self.order.len() == MAX_FILES
                && let Some(oldest) = self.order.pop_front()
            {
                self.files.remove(&oldest);
            }
            self.order.push_back(node);
        }
        self.files.entry(node).or_default()
    }
}

impl Mark {
    fn rallies(&self, now: Duration) -> bool {
        now < self.flipped + RALLY && self.streak < STREAK
    }
}

impl Sharing {
    pub fn note(&mut self, holder: Holder, range: Range, mode: Mode, now: Duration) {
        let mut new = Mark { holder, range, mode, at: now, flips: 0, flipped: now, streak: 0 };
        let (mut flipped, mut last_flip) = (false, None);
        self.marks.retain(|mark| {
            if !mark.range.overlaps(range) {
                return now < mark.at + MEMORY;
            }
            let own = mark.holder == holder;
            let rival = !own && modes_conflict(mark.mode, mode);
            flipped |= rival && now < mark.at + RALLY;
            if mark.rallies(now) {
                new.flips = new.flips.max(mark.flips);
                last_flip = last_flip.max(Some(mark.flipped));
            }
            if own {
                new.streak = mark.streak.saturating_add(1);
                // A writer that reads what it wrote is still a writer.
                if now < mark.at + RALLY {
                    new.mode = new.mode.max(mark.mode);
                }
            }
            !own && !rival
        });
        if flipped {
            (new.flips, new.streak) = (new.flips.saturating_add(1), 0);
        } else {
            new.flipped = last_flip.unwrap_or(now);
        }
        if self.marks.len() == MAX_MARKS {
            self.marks.pop_front();
        }
        self.marks.push_back(new);
        self.losses.retain(|loss| loss.0 != holder);
    }

    pub fn forget(&mut self, holder: Holder) {
        self.marks.retain(|mark| mark.holder != holder);
        self.losses.retain(|loss| loss.0 != holder);
    }

    pub fn ping_pongs(&self, holder: Holder, range: Range, now: Duration) -> bool {
        let here = || self.marks.iter().rev().filter(|mark| mark.range.overlaps(range));
        let is_hot = |mark: &Mark| mark.flips >= FLIPS && mark.rallies(now);
        here().any(is_hot) && !here().any(|it| it.holder == holder && it.streak >= STREAK)
    }

    /// The range around `core` that is the claimant's rather than its rivals', by their claims.
    pub fn fair_share(
        &self,
        claimant: Holder,
        core: Range,
        mode: Mode,
        size: u64,
        now: Duration,
    ) -> Range {
        let (mut below, mut above) = (None, None::<u64>);
        for mark in self.marks.iter().filter(|mark| now < mark.at + MEMORY) {
            // Whoever has a rally going will have a rival here again.
            let hot = mark.flips >= FLIPS / 2 && mark.rallies(now);
            if hot || mark.holder != claimant && modes_conflict(mark.mode, mode) {
                if mark.range.start < core.start {
                    below = below.max(Some(mark.range.end.min(core.start)));
                }
                if mark.range.end > core.end {
                    let start = mark.range.start.max(core.end);
                    above = Some(above.map_or(start, |above| above.min(start)));
                }
            }
        }
        Range::new(
            below.map_or(0, |below| cut_between(below, core.start, size)),
            above.map_or(Range::TAIL, |above| cut_between(core.end, above, size)),
        )
    }

    /// How far around `core` to recall from a holder, whatever it claimed.
    ///
    /// A writer loses the half of the file that `core` is in, since each recall costs it a
    /// write-back. A reader may have all of the file cached, so it loses just `core` at first, and
    /// 16 times as much with each recall that it does not seem to mind.
    pub fn reach(&mut self, holder: Holder, held: Mode, core: Range, size: u64) -> Range {
        let middle = size / 2;
        let start = if core.start >= middle { middle } else { 0 };
        let end = if core.end <= middle { middle } else { Range::TAIL };
        if held == Mode::Exclusive {
            return Range::new(start, end);
        }
        let known = self.losses.iter().position(|loss| loss.0 == holder);
        let losses = known.and_then(|at| self.losses.remove(at)).map_or(0, |loss| loss.1);
        if self.losses.len() == MAX_MARKS {
            self.losses.pop_front();
        }
        self.losses.push_back((holder, losses.saturating_add(1)));
        let factor = 16u64.saturating_pow(losses.into()) - 1;
        let margin = (core.end - core.start).saturating_mul(factor);
        let far = core.end.saturating_add(margin);
        let far = if far > size && margin > 0 { Range::TAIL } else { far };
        Range::new(start.max(core.start.saturating_sub(margin)), end.min(far))
    }
}

/// The likeliest border from `low` to `high`: a simple fraction of the size, or the roundest offset.
fn cut_between(low: u64, high: u64, size: u64) -> u64 {
    if low >= high {
        return high;
    }
    let fractions = (2..=PARTS).flat_map(|parts| (1..parts).map(move |part| (part, parts)));
    let mut borders = fractions
        .map(|(part, parts)| (u128::from(size) * u128::from(part) / u128::from(parts)) as u64);
    borders.find(|border| (low..=high).contains(border)).unwrap_or_else(|| {
        let bit = (low.saturating_sub(1) ^ high).ilog2();
        high >> bit << bit
    })
}
