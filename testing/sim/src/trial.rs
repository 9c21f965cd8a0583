//! One seed's run, which has this process to itself.

use std::fs;
use std::path::{Path, PathBuf};
use std::time::Duration;

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tracing_subscriber::fmt::format::Writer;

use crate::cells::{CELLS, File};
use crate::faults::{Fault, Nemesis};
use crate::history::{self, Action};
use crate::machines::Machine;
use crate::scheduler::{self, Host, Process, WORLD, below, one_in, pick};
use crate::system::System;
use crate::{check, disk, layer, network};

pub const LEASE: Duration = Duration::from_secs(2);
/// The time between bursts of work.
pub const ROUND: Duration = Duration::from_secs(1);
const ROUNDS: u32 = 16;
/// How long after the last round everything must have ended.
const PATIENCE: Duration = Duration::from_secs(100);
/// Ends a loop that never calls the simulator.
const CPU_SECONDS: u64 = 60;

/// What the command line decides in the seed's place.
#[derive(Clone, clap::Args)]
pub struct Wishes {
    /// Plant a bug, which the checks should find
    #[arg(long, value_parser = ["skip-lease-check", "skip-fsync", "no-fencing", "no-hidden-link"])]
    plant: Option<String>,
    /// Strike with these faults and no others
    #[arg(long, value_delimiter = ',')]
    faults: Vec<Fault>,
    /// How many servers there are under --faults
    #[arg(long, default_value_t = 1, value_parser = 1..=3, requires = "faults")]
    servers: i64,
    /// How many clients there are
    #[arg(long)]
    clients: Option<usize>,
}

/// What the seed decides at the start.
#[derive(Debug)]
pub struct Plan {
    dir: PathBuf,
    pub servers: usize,
    pub clients: usize,
    /// One that comes more than once is used more often.
    pub files: Vec<File>,
    /// How large the data files get.
    pub cells: usize,
    /// Their reads, writes and sizes are multiples of this many cells.
    pub grain: usize,
    /// The most calls that a thread makes in one round.
    pub burst: usize,
    pub is_layered: bool,
    has_disk_caches: bool,
    has_paths: bool,
    pub latency: Duration,
    pub faults: Vec<Fault>,
    pub end: Duration,
}

impl Plan {
    /// Each run leaves some things out, so that it does the others more often.
    fn draw(dir: PathBuf, wishes: &Wishes) -> Self {
        let files = [
            File::Data(0),
            File::Data(1),
            File::Data(2),
            File::DOOMED,
            File::Log,
            File::Current,
            File::Ledger,
        ];
        let is_layered = one_in(8);
        // A rollback knows nothing of layers.
        let files = &files[..files.len() - usize::from(is_layered)];
        let (servers, mut faults) = if wishes.faults.is_empty() {
            let servers = pick(&[1, 1, 1, 1, 2, 3]);
            (servers, Fault::draw(servers > 1))
        } else {
            (wishes.servers as usize, wishes.faults.clone())
        };
        // A layer cannot mend a chunk of which the disk has dropped a part.
        faults.retain(|&fault| !is_layered || fault != Fault::SyncFailure);
        let crowd = one_in(200).then(|| pick(&[12, 12, 24, 64]));
        let clients = wishes.clients.or(crowd).unwrap_or_else(|| 2 + below(3));
        // With no fault to wait out, the time goes into more collisions.
        let (burst, rounds) = if faults.is_empty() { (60, 3) } else { (8, ROUNDS) };
        let (burst, rounds) = if clients > 8 { (4, rounds.min(5)) } else { (burst, rounds) };
        Self {
            dir,
            servers,
            clients,
            files: (0..pick(&[1, 1, 2, 3, 5])).map(|_| pick(files)).collect(),
            cells: pick(&[24, 64, 80, CELLS]),
            grain: pick(&[1, 8]),
            burst,
            is_layered,
            has_disk_caches: one_in(8),
            has_paths: one_in(4),
            latency: Duration::from_micros(pick(&[2, 50, 500])),
            faults,
            end: ROUND * rounds,
        }
    }

    pub fn is_cluster(&self) -> bool {
        self.servers > 1
    }

    pub fn export(&self) -> PathBuf {
        self.dir.join("export")
    }

    pub fn state(&self) -> PathBuf {
        self.dir.join("state")
    }

    fn layer_key(&self) -> PathBuf {
        self.dir.join("layer-key")
    }

    pub fn disk_cache(&self, host: Host) -> PathBuf {
        self.dir.join(format!("{host:?}"))
    }

    /// The options for what lies above and beneath the caller's cache.
    pub fn stack(&self) -> String {
        let (key, cache) = (self.layer_key(), self.disk_cache(Process::current().host()));
        let options = [
            self.is_layered.then(|| format!("layers=encrypt&layer-key={}", key.display())),
            self.has_disk_caches.then(|| format!("disk-cache={}", cache.display())),
        ];
        Vec::from_iter(options.into_iter().flatten()).join("&")
    }

    /// What a client may choose from. Most runs have no paths, unless they are to lose some.
    pub fn connections(&self) -> [&'static str; 3] {
        match self.has_paths || self.faults.contains(&Fault::PathLoss) {
            true => ["", "connections=2", "connections=3"],
            false => [""; 3],
        }
    }

    pub fn address(&self, options: &[&str]) -> String {
        format!("{}/data?{}", network::url(below(self.servers)), options.join("&"))
    }
}

/// Prints a line that is the same in every run of the seed, or why it failed, and exits.
pub fn run(seed: u64, dir: &Path, wishes: Wishes, trace: bool) -> ! {
    for (resource, limit) in [(Resource::Cpu, CPU_SECONDS), (Resource::Nofile, 1024)] {
        let limit = Rlimit { current: Some(limit), ..getrlimit(resource) };
        setrlimit(resource, limit).expect("the limit is below the maximum");
    }
    if trace {
        let clock: fn(&mut Writer<'_>) -> _ = |line| line.write_str(&scheduler::whereabouts());
        let lines =
            tracing_subscriber::fmt().with_timer(clock).with_level(false).with_target(false);
        lines.with_max_level(tracing::Level::DEBUG).init();
    }
    std::panic::set_hook(Box::new(|panic| {
        fail(&format!("{panic}\n{}", std::backtrace::Backtrace::capture()))
    }));
    disk::probe(dir);
    // A planted bug shows only when something fails.
    let planted = wishes.plant.clone();
    let is_planted = planted.is_some() && wishes.faults.is_empty();
    let suits = move |plan: &Plan| !is_planted || plan.faults.contains(&Fault::Partition);
    dafs_os::simulation::install(Box::leak(Box::new(System { planted })));
    dafs_transport::simulation::install(&network::Network);
    let dir = dir.to_owned();
    scheduler::run(seed, move || {
        let plan = std::iter::repeat_with(|| Plan::draw(dir.clone(), &wishes)).find(suits);
        conduct(Box::leak(Box::new(plan.expect("the draws never end"))));
    })
}

fn conduct(plan: &'static Plan) {
    tracing::info!("{plan:?}");
    fs::create_dir(plan.export()).expect("the directory is new");
    for file in &plan.files {
        fs::write(plan.export().join(file.name()), "").expect("the export is writable");
    }
    fs::write(plan.layer_key(), layer::KEY).expect("the directory is writable");
    disk::set_shared(plan.is_cluster());
    disk::set_state_apart(one_in(2));
    network::set_latency(plan.latency);
    scheduler::spawn(WORLD, "watchdog", || {
        scheduler::sleep(plan.end + PATIENCE);
        let calls = history::with(|it| it.calls.clone());
        let stuck = calls.iter().filter(|call| call.span.end == Duration::MAX);
        let stuck = String::from_iter(stuck.map(|call| format!("  {call}\n")));
        fail(&format!("a hang\n{stuck}{}", scheduler::describe_threads()));
    });
    let start = |count, host: fn(usize) -> Host| {
        &*Vec::from_iter((0..count).map(|number| Machine::start(host(number), plan))).leak()
    };
    let (servers, clients) = (start(plan.servers, Host::Server), start(plan.clients, Host::Client));
    let busy = |client: &&'static Machine| {
        let client = *client;
        scheduler::spawn(WORLD, "shell", || client.keep_busy())
    };
    let shells = Vec::from_iter(clients.iter().map(busy));
    Nemesis { plan, servers, clients }.run();
    shells.into_iter().for_each(scheduler::join);

    await_no_hidden_link(plan);
    servers.iter().for_each(|server| server.stop());
    read_export(plan);
    let now = scheduler::now();
    history::with(|it| (it.reboots.push(now), it.troubles.push((None, now..now))));
    disk::reboot(Host::Server(0), &plan.export(), true);
    read_export(plan);

    let history = history::with(std::mem::take);
    check::check(&history).unwrap_or_else(|reason| fail(&reason));
    if plan.faults.is_empty() {
        check::check_pace(&history, LEASE / 2).unwrap_or_else(|reason| fail(&reason));
    }
    let failed = history.calls.iter().filter(|call| call.error.is_some()).count();
    let (calls, digest) = (history.calls.len(), scheduler::digest());
    println!("{calls} calls, of which {failed} failed; schedule {digest:016x}");
    exit(0)
}

/// Every client has left or died, so no removed file may keep its space for long.
fn await_no_hidden_link(plan: &Plan) {
    // A link that cannot be removed is left to the next server.
    if plan.faults.contains(&Fault::StateFailure) {
        return;
    }
    let until = scheduler::now() + LEASE * 12;
    while let Some(link) = disk::hidden_links(&plan.export()).pop() {
        if scheduler::now() > until {
            fail(&format!("a removed file keeps its space: {link:?}"));
        }
        scheduler::sleep(LEASE / 2);
    }
}

/// Reads every file behind the server's back.
fn read_export(plan: &Plan) {
    for &file in &plan.files {
        let action = match file {
            File::DOOMED if !plan.export().join(file.name()).exists() => continue,
            File::Data(_) => Action::Read(0..CELLS),
            File::Log => Action::ReadLog,
            File::Current => Action::Read(0..1),
            File::Ledger => continue,
        };
        let mut bytes = fs::read(plan.export().join(file.name())).expect("the file is still there");
        if plan.is_layered {
            let damaged = |error| fail(&format!("{file:?} is damaged: {error}"));
            bytes = layer::decode(&bytes).unwrap_or_else(damaged);
        }
        let values = file.decode(0, &bytes).unwrap_or_else(|reason| fail(&reason));
        history::record(Some(file), action, || Ok(values));
    }
}

/// A message's `Debug` form without its file data.
pub fn abridge(text: &str) -> String {
    let without_data = |part: &str| match part.split_once(']') {
        Some((list, rest)) if list.bytes().all(|byte| b"0123456789, ".contains(&byte)) => {
            let bytes = Vec::from_iter(list.split(", ").flat_map(str::parse::<u8>));
            match bytes.len() {
                ..32 => format!("{}]{rest}", bytes.escape_ascii()),
                len => format!("{len} bytes]{rest}"),
            }
        }
        _ => part.to_owned(),
    };
    Vec::from_iter(text.split('[').map(without_data)).join("[")
}

pub fn fail(reason: &str) -> ! {
    println!("{}", reason.trim_end());
    exit(1)
}

fn exit(status: i32) -> ! {
    // SAFETY: it only ends the process. Exit handlers would flush the clients that have "died".
    unsafe { libc::_exit(status) }
}
