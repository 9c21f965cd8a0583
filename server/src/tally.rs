//! The figures of a volume, for `dafs status` and for Prometheus.

use dafs_proto::{Data, Op, Outcome};

use crate::locks::State;
use crate::volume::{Locked, Phase};

/// What a volume has done since it was opened.
#[derive(Default)]
pub(crate) struct Tally {
    requests: u64,
    sum: Count,
    pub expired: u64,
}

/// What requests did.
#[derive(Clone, Copy, Default)]
pub(crate) struct Count {
    failed: u64,
    read: u64,
    written: u64,
}

/// One figure.
pub(crate) struct Reading {
    /// It ends in `_total` if it only grows.
    pub name: &'static str,
    pub help: &'static str,
    pub value: u64,
}

impl Tally {
    pub fn add(&mut self, count: Count) {
        self.requests += 1;
        self.sum.failed += count.failed;
        self.sum.read += count.read;
        self.sum.written += count.written;
    }
}

impl Count {
    pub fn of(ops: &[Op], outcomes: &[Outcome]) -> Self {
        let mut sum = Self { failed: u64::from(outcomes.len() < ops.len()), ..Self::default() };
        for pair in ops.iter().zip(outcomes) {
            match pair {
                // These figures are of the data that travels.
                (Op::Copy { .. }, _) => {}
                (_, Outcome::Read(count)) => sum.read += u64::from(*count),
                (_, Outcome::Inline(bytes)) => sum.read += bytes.len() as u64,
                (_, Outcome::Wrote { count, .. }) => sum.written += u64::from(*count),
                (Op::WriteBack { data: Data::Inline(bytes), .. }, _) => {
                    sum.written += bytes.len() as u64
                }
                (Op::WriteBack { data: Data::Direct(segments), .. }, _) => {
                    sum.written += segments.iter().map(|it| u64::from(it.len)).sum::<u64>();
                }
                _ => {}
            }
        }
        sum
    }
}

impl Locked<'_> {
    pub fn readings(&self) -> Vec<Reading> {
        let (tally, table, locks) = (&self.tally, self.table.counters(), &self.locks.table);
        let usage = || self.sessions.keys().map(|&holder| self.table.usage(holder));
        let clients = self.sessions.values().filter(|it| it.is_live()).count();
        let broken = locks.pieces().filter(|(_, piece)| piece.state == State::Broken).count();
        let (watches, noticed, overflows) = self.volume.watch.counts();
        let gauges = [
            ("clients", "Clients whose lease is running", clients),
            ("delegations", "Objects that clients hold", usage().map(|it| it.delegations).sum()),
            ("recalls", "Recalls with no answer yet", usage().map(|it| it.recalls).sum()),
            (
                "waiting_requests",
                "Requests that wait for a recall or each other",
                self.table.waiters(),
            ),
            ("locks", "Locked ranges", locks.pieces().count()),
            ("broken_locks", "Locked ranges that need a repair", broken),
            ("waiting_locks", "Requests that wait for a lock", locks.waiters().count()),
            ("watches", "inotify watches", watches),
            (
                "export_displaced",
                "1 while the export's path leads to another directory or to none",
                self.volume.export.is_displaced().into(),
            ),
            ("grace", "1 during the grace period", matches!(self.phase, Phase::Grace(_)).into()),
        ];
        let counters = [
            ("requests_total", "Requests answered", tally.requests),
            ("failed_requests_total", "Requests answered with an error", tally.sum.failed),
            ("read_bytes_total", "Bytes that clients read", tally.sum.read),
            ("written_bytes_total", "Bytes that clients wrote", tally.sum.written),
            ("grants_total", "Delegations granted", table.grants),
            (
                "withheld_grants_total",
                "Delegations withheld from a range that ping-pongs",
                table.withheld,
            ),
            ("sent_recalls_total", "Recalls sent", table.recalls),
            ("revocations_total", "Recalls that got no answer for a lease", table.revocations),
            ("expired_clients_total", "Leases that ran out", tally.expired),
            ("outside_changes_total", "Files that changed directly in the export", noticed),
            ("watch_overflows_total", "Times that such changes came too fast", overflows),
        ];
        let gauges = gauges.map(|(name, help, value)| (name, help, value as u64));
        gauges
            .into_iter()
            .chain(counters)
            .map(|(name, help, value)| Reading { name, help, value })
            .collect()
    }
}
