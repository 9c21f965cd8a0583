//! `dafs top`.

use std::io::{self, Write};
use std::time::Duration;

use console::Term;
use dafs_client::Client;
use dafs_proto::Op;
use indicatif::BinaryBytes;
use serde_json::Value;

use crate::table::{self, cell, counted, entries};

const RATES: [&str; 5] = ["REQ/S", "FAILED/S", "READ/S", "WRITTEN/S", "MEAN"];

/// The command line of `dafs top`.
#[derive(clap::Args)]
pub struct Args {
    /// The volume, such as tcp://host/data
    url: String,
    /// The time between two reports
    #[arg(long, short = 'd', value_name = "SECONDS", default_value = "1", value_parser = interval)]
    interval: Duration,
    /// Stop after this many reports [default: at Ctrl-C]
    #[arg(long, short = 'n', value_name = "N")]
    count: Option<u64>,
}

/// What some requests did between two samples.
#[derive(Clone, Copy, Default)]
struct Work {
    requests: u64,
    failed: u64,
    read: u64,
    written: u64,
    nanos: u64,
}

/// Two of the server's reports of activity.
struct Span<'a> {
    before: &'a Value,
    after: &'a Value,
    seconds: f64,
}

fn interval(text: &str) -> Result<Duration, String> {
    let seconds = text.trim_end_matches('s').parse().ok().filter(|it| (0.1..=3600.0).contains(it));
    seconds.map(Duration::from_secs_f64).ok_or_else(|| "give 0.1 to 3600 seconds".to_owned())
}

/// On a terminal each report replaces the last. Anywhere else they follow one another.
pub fn run(args: &Args) -> anyhow::Result<()> {
    let client = Client::connect(&args.url)?;
    let sample = || anyhow::Ok(serde_json::from_str::<Value>(&client.administer(Op::Activity)?)?);
    let (terminal, mut before) = (Term::stdout(), sample()?);
    for _ in 0..args.count.unwrap_or(u64::MAX) {
        std::thread::sleep(args.interval);
        let after = sample()?;
        let mut lines = report(&before, &after);
        before = after;
        let mut start = "";
        if let Some((height, width)) = terminal.size_checked().filter(|_| terminal.is_term()) {
            lines.truncate(usize::from(height).saturating_sub(2).max(1));
            let cut = |line: &String| console::truncate_str(line, width.into(), "").into_owned();
            // To the top left corner, and clear from there.
            (lines, start) = (lines.iter().map(cut).collect(), "\x1b[H\x1b[J");
        }
        match write!(io::stdout(), "{start}{}\n\n", lines.join("\n")) {
            Err(error) if error.kind() == io::ErrorKind::BrokenPipe => break,
            written => written?,
        }
    }
    Ok(client.disconnect()?)
}

fn report(before: &Value, after: &Value) -> Vec<String> {
    let volume = cell(&after["volume"]);
    if before["instance"] != after["instance"] {
        return vec![format!("volume {volume}: the server has changed, and counts anew")];
    }
    let time = |sample: &Value| sample["seconds"].as_f64().unwrap_or(0.0);
    let span = Span { before, after, seconds: (time(after) - time(before)).max(1e-3) };
    let all = work(&before["operations"], &after["operations"]);
    let [requests, _, read, written, _] = span.rates(sum(&all));
    let clients = counted(after["client_count"].as_u64().unwrap_or(0), "client");
    let head = format!(
        "volume {volume}: {clients}, {requests} requests/s, read {read}/s, written {written}/s"
    );
    let gap = || vec![String::new()];
    [vec![head], gap(), span.operations(&all), gap(), span.clients()].concat()
}

/// Each kind of operation that was used between two of the server's maps of counts, the one that
/// took most time first.
fn work<'a>(before: &Value, after: &'a Value) -> Vec<(&'a String, Work)> {
    let between = |(kind, counts): (&'a String, &Value)| {
        let number = |counts: &Value, name| counts[name].as_u64().unwrap_or(0);
        let [requests, failed, read, written, nanos] =
            ["requests", "failed", "read_bytes", "written_bytes", "nanoseconds"]
                .map(|name| number(counts, name).wrapping_sub(number(&before[kind], name)));
        (requests > 0).then_some((kind, Work { requests, failed, read, written, nanos }))
    };
    let mut all: Vec<_> = after.as_object().into_iter().flatten().filter_map(between).collect();
    all.sort_by_key(|(_, work)| std::cmp::Reverse(work.nanos));
    all
}

fn sum(kinds: &[(&String, Work)]) -> Work {
    kinds.iter().fold(Work::default(), |sum, (_, work)| Work {
        requests: sum.requests.saturating_add(work.requests),
        failed: sum.failed.saturating_add(work.failed),
        read: sum.read.saturating_add(work.read),
        written: sum.written.saturating_add(work.written),
        nanos: sum.nanos.saturating_add(work.nanos),
    })
}

impl Span<'_> {
    /// The cells under [`RATES`].
    fn rates(&self, work: Work) -> [String; 5] {
        let rate = |count: u64| count as f64 / self.seconds;
        let number = |count| format!("{:.*}", usize::from(rate(count) < 100.0), rate(count));
        let bytes = |count| BinaryBytes(rate(count) as u64).to_string();
        let mean = work.nanos.checked_div(work.requests).map(Duration::from_nanos);
        let mean = mean.map_or("-".to_owned(), |mean| format!("{mean:.1?}"));
        [number(work.requests), number(work.failed), bytes(work.read), bytes(work.written), mean]
    }

    fn operations(&self, all: &[(&String, Work)]) -> Vec<String> {
        let head = ["OPERATION"].into_iter().chain(RATES).chain(["99%"]);
        let mut rows = vec![head.map(str::to_owned).collect()];
        for &(kind, work) in all {
            let name = cell(&kind.as_str().into());
            rows.push(
                [name].into_iter().chain(self.rates(work)).chain([self.tail(kind)]).collect(),
            );
        }
        table::lines(&rows)
    }

    /// The bound of the bucket that the 99th percentile lies in.
    fn tail(&self, kind: &str) -> String {
        let buckets = |sample: &Value| -> Vec<u64> {
            entries(&sample["operations"][kind]["buckets"])
                .iter()
                .filter_map(Value::as_u64)
                .collect()
        };
        let earlier = buckets(self.before).into_iter().chain(std::iter::repeat(0));
        let counts: Vec<_> = buckets(self.after)
            .into_iter()
            .zip(earlier)
            .map(|(a, b)| a.saturating_sub(b))
            .collect();
        let total = counts.iter().fold(0u64, |sum, &count| sum.saturating_add(count));
        let mut left = total - total / 100;
        let at = counts.iter().position(|&count| {
            left = left.saturating_sub(count);
            left == 0
        });
        let bounds = entries(&self.after["bucket_microseconds"]);
        let time = |bound: &Value| Duration::from_micros(bound.as_u64().unwrap_or(0));
        match (at.and_then(|at| bounds.get(at)), bounds.last()) {
            (Some(bound), _) => format!("<{:?}", time(bound)),
            (None, Some(last)) => format!(">{:?}", time(last)),
            (None, None) => "-".to_owned(),
        }
    }

    /// A row for each client, and beneath it one for each kind of operation that it used.
    fn clients(&self) -> Vec<String> {
        let mut clients = Vec::new();
        for client in entries(&self.after["clients"]) {
            let session = &client["session"];
            let earlier =
                entries(&self.before["clients"]).iter().find(|it| it["session"] == *session);
            // An older one that the last report had no room for has no figures to start from.
            if earlier.is_some() || session.as_u64() > self.before["newest_session"].as_u64() {
                let earlier = earlier.map_or(&Value::Null, |it| &it["operations"]);
                clients.push((client, work(earlier, &client["operations"])));
            }
        }
        clients.sort_by_key(|(_, kinds)| std::cmp::Reverse(sum(kinds).nanos));
        let head = ["SESSION", "OPERATION"].into_iter().chain(RATES).chain(["LABEL", "WHO"]);
        let mut rows = vec![head.map(str::to_owned).collect()];
        for (client, kinds) in clients {
            let [session, label, who] = ["session", "label", "who"].map(|name| cell(&client[name]));
            let row = |start: [String; 2], work, end: [String; 2]| {
                start.into_iter().chain(self.rates(work)).chain(end).collect()
            };
            rows.push(row([session, "all".to_owned()], sum(&kinds), [label, who]));
            for (kind, work) in kinds {
                rows.push(row(
                    [String::new(), cell(&kind.as_str().into())],
                    work,
                    Default::default(),
                ));
            }
        }
        table::lines(&rows)
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn sample(seconds: u64, reads: u64, buckets: [u64; 3], sessions: &[u64]) -> Value {
        let read = json!({"requests": reads, "read_bytes": reads << 10, "nanoseconds": reads * 5000, "buckets": buckets});
        let client = |session| json!({"session": session, "label": "a\x1b", "who": "b", "operations": {"read": read}});
        json!({
            "volume": "data", "instance": "1", "seconds": seconds, "newest_session": sessions.last(),
            "bucket_microseconds": [10, 1000], "operations": {"read": read},
            "client_count": sessions.len(), "clients": Vec::from_iter(sessions.iter().map(client)),
        })
    }

    #[test]
    fn a_report_has_the_rates_between_two_samples() {
        let (before, after) =
            (sample(10, 100, [0, 0, 100], &[2]), sample(12, 500, [390, 8, 102], &[1, 2, 3]));
        let squeeze = |line: &String| line.split_whitespace().collect::<Vec<_>>().join(" ");
        let expected = [
            "volume data: 3 clients, 200 requests/s, read 200.00 KiB/s, written 0 B/s",
            "",
            "OPERATION REQ/S FAILED/S READ/S WRITTEN/S MEAN 99%",
            "read 200 0.0 200.00 KiB 0 B 5.0µs <1ms",
            "",
            "SESSION OPERATION REQ/S FAILED/S READ/S WRITTEN/S MEAN LABEL WHO",
            r"3 all 250 0.0 250.00 KiB 0 B 5.0µs a\u{1b} b",
            "read 250 0.0 250.00 KiB 0 B 5.0µs",
            r"2 all 200 0.0 200.00 KiB 0 B 5.0µs a\u{1b} b",
            "read 200 0.0 200.00 KiB 0 B 5.0µs",
        ];
        assert_eq!(Vec::from_iter(report(&before, &after).iter().map(squeeze)), expected);
    }
}
