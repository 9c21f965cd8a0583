//! The figures of a volume, for `dafs status` and for Prometheus.

use std::time::Duration;

use dafs_coherence::Holder;

use crate::activity::{Activity, Count, Histogram, KINDS, Kind};
use crate::locks::State;
use crate::volume::{Locked, Phase};

/// What a volume has done since it was opened.
#[derive(Default)]
pub(crate) struct Tally {
    pub activity: Activity,
    /// The times of requests, for each kind.
    pub latencies: [Histogram; KINDS.len()],
    /// The times that clients took to answer recalls.
    pub recalls: Histogram,
    pub slow: u64,
    pub expired: u64,
}

/// One figure.
pub(crate) struct Metric {
    /// It ends in `_total` if it only grows.
    pub name: &'static str,
    pub help: &'static str,
    pub value: u64,
}

impl Locked<'_> {
    pub fn count_request(&mut self, holder: Holder, kind: Kind, count: Count, now: Duration) {
        self.tally.activity.add(kind, &count, now);
        self.tally.latencies[kind as usize].add(Duration::from_nanos(count.nanos));
        if let Some(session) = self.sessions.get_mut(&holder) {
            session.activity.add(kind, &count, now);
        }
    }

    pub fn metrics(&self) -> Vec<Metric> {
        let (tally, table, locks) = (&self.tally, self.table.counters(), &self.locks);
        let sum = tally.activity.total();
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
            (
                "state_unwritable",
                "1 while the server cannot write its state directory",
                self.records.is_failing().into(),
            ),
            ("grace", "1 during the grace period", matches!(self.phase, Phase::Grace(_)).into()),
        ];
        let counters = [
            ("requests_total", "Requests answered", sum.requests),
            ("failed_requests_total", "Requests answered with an error", sum.failed),
            ("read_bytes_total", "Bytes that clients read", sum.read),
            ("written_bytes_total", "Bytes that clients wrote", sum.written),
            ("slow_total", "Requests and recalls that were slow", tally.slow),
            (
                "failed_syncs_total",
                "Syncs that the export's disk failed",
                self.volume.failed_syncs(),
            ),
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
            .map(|(name, help, value)| Metric { name, help, value })
            .collect()
    }
}
