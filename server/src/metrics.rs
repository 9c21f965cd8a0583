//! Prometheus metrics over HTTP. They name volumes, and no file or client.

use std::fmt::Write as _;
use std::io::{self, Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

use dafs_os::clock;
use dafs_os::thread::{self, Thread};

use crate::activity::{BOUNDS, Histogram, KINDS};
use crate::catalog::Catalog;

/// Scrapes that are served at a time, the time that each has to ask, and the bytes of its request.
const MAX_SCRAPES: usize = 8;
const PATIENCE: Duration = Duration::from_secs(5);
const MAX_REQUEST: usize = 8 << 10;

/// Serves until it is dropped.
pub(crate) struct Metrics {
    pub address: SocketAddr,
    listening: Arc<(TcpListener, AtomicBool)>,
    thread: Option<Thread>,
}

impl Metrics {
    /// `address` is `HOST:PORT`, or a port on loopback.
    pub fn start(address: &str, catalog: &Arc<Catalog>) -> io::Result<Self> {
        let plain = address.trim().trim_start_matches("http://").trim_end_matches("/metrics");
        let listener = match plain.trim_start_matches(':').parse::<u16>() {
            Ok(port) => TcpListener::bind(("127.0.0.1", port)),
            Err(_) => TcpListener::bind(plain.trim_end_matches('/')),
        };
        let listener = listener.map_err(|error| {
            let remedy = "give --metrics a free HOST:PORT";
            io::Error::other(format!("cannot serve metrics on {address:?}: {error}; {remedy}"))
        })?;
        let address = listener.local_addr()?;
        let listening = Arc::new((listener, AtomicBool::new(false)));
        let (attended, catalog) = (listening.clone(), catalog.clone());
        let thread = thread::spawn("dafs-metrics", move || attend(&attended, &catalog))?;
        Ok(Self { address, listening, thread: Some(thread) })
    }
}

impl Drop for Metrics {
    fn drop(&mut self) {
        self.listening.1.store(true, SeqCst);
        // That ends the thread's `accept`.
        if rustix::net::shutdown(&self.listening.0, rustix::net::Shutdown::Both).is_ok() {
            self.thread.take().into_iter().for_each(Thread::join);
        }
    }
}

fn attend((listener, closed): &(TcpListener, AtomicBool), catalog: &Arc<Catalog>) {
    let scrapes = Arc::new(());
    while !closed.load(SeqCst) {
        match listener.accept() {
            Ok((stream, _)) if Arc::strong_count(&scrapes) <= MAX_SCRAPES => {
                let (scrape, catalog) = (scrapes.clone(), catalog.clone());
                // Whoever gets no answer asks again.
                let _ =
                    thread::spawn("dafs-scrape", move || drop((answer(stream, &catalog), scrape)));
            }
            Ok(_) => {}
            Err(_) => thread::sleep(Duration::from_millis(10)),
        }
    }
}

fn answer(mut stream: TcpStream, catalog: &Catalog) -> io::Result<()> {
    let deadline = clock::now() + PATIENCE;
    let (mut request, mut len) = ([0; MAX_REQUEST], 0);
    while !request[..len].ends_with(b"\n\r\n") && !request[..len].ends_with(b"\n\n") {
        // A limit of zero is an error, which ends the wait.
        stream.set_read_timeout(Some(deadline.saturating_sub(clock::now())))?;
        match stream.read(&mut request[len..])? {
            0 => break,
            count => len += count,
        }
    }
    let mut words = request[..len].split(|byte| b" ?\r\n".contains(byte));
    let (status, body) = match (words.next(), words.next()) {
        (Some(b"GET"), Some(b"/metrics" | b"/")) => ("200 OK", render(catalog)),
        _ => ("404 Not Found", "try GET /metrics\n".to_owned()),
    };
    let head = "Content-Type: text/plain; version=0.0.4; charset=utf-8\r\nConnection: close";
    let response =
        format!("HTTP/1.1 {status}\r\n{head}\r\nContent-Length: {}\r\n\r\n{body}", body.len());
    stream.set_write_timeout(Some(PATIENCE))?;
    stream.write_all(response.as_bytes())?;
    stream.shutdown(Shutdown::Write)
}

fn render(catalog: &Catalog) -> String {
    let volumes = catalog.volumes();
    let all: Vec<_> = volumes.iter().map(|volume| volume.lock().metrics()).collect();
    let mut text = String::new();
    let _ = writeln!(text, "# HELP dafs_volumes Volumes that this server is serving.");
    let _ = writeln!(text, "# TYPE dafs_volumes gauge\ndafs_volumes {}", volumes.len());
    let has_failed = u8::from(catalog.host().reload_failure.lock().is_some());
    let _ = writeln!(text, "# HELP dafs_reload_failed 1 if the latest reload failed.");
    let _ = writeln!(text, "# TYPE dafs_reload_failed gauge\ndafs_reload_failed {has_failed}");
    let label =
        |name: &str| format!("volume=\"{}\"", name.replace('\\', "\\\\").replace('"', "\\\""));
    let labels: Vec<_> = volumes.iter().map(|volume| label(&volume.name)).collect();
    for (index, first) in all.first().into_iter().flatten().enumerate() {
        let (name, help) = (first.name, first.help);
        let kind = if name.ends_with("_total") { "counter" } else { "gauge" };
        let _ = writeln!(text, "# HELP dafs_{name} {help}.\n# TYPE dafs_{name} {kind}");
        for (label, metrics) in labels.iter().zip(&all) {
            let _ = writeln!(text, "dafs_{name}{{{label}}} {}", metrics[index].value);
        }
    }
    let (mut requests, mut recalls) = (Vec::new(), Vec::new());
    for (volume, label) in volumes.iter().zip(labels) {
        let tally = &volume.lock().tally;
        let labels = KINDS.map(|kind| format!("{label},operation=\"{kind}\""));
        requests.extend(labels.into_iter().zip(tally.latencies));
        recalls.push((label, tally.recalls));
    }
    render_histograms(&mut text, "request", "From a request's arrival to its reply", &requests);
    render_histograms(&mut text, "recall", "From a recall to its answer", &recalls);
    text
}

/// Each of `series` comes with its labels.
fn render_histograms(text: &mut String, name: &str, help: &str, series: &[(String, Histogram)]) {
    let name = format!("dafs_{name}_duration_seconds");
    let _ = writeln!(text, "# HELP {name} {help}.\n# TYPE {name} histogram");
    for (labels, Histogram { buckets, sum }) in series {
        let bounds = BOUNDS.iter().map(|&micros| (micros as f64 / 1e6).to_string());
        let mut count = 0;
        for (bound, bucket) in bounds.chain(["+Inf".to_owned()]).zip(buckets) {
            count += bucket;
            let _ = writeln!(text, "{name}_bucket{{{labels},le=\"{bound}\"}} {count}");
        }
        let _ = writeln!(text, "{name}_sum{{{labels}}} {}", sum.as_secs_f64());
        let _ = writeln!(text, "{name}_count{{{labels}}} {count}");
    }
}
