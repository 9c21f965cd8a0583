//! Holds several clients that take turns against a local directory: each random call must give the
//! same result, or the same errno, on both.

mod call;
mod generator;
mod local;
mod remote;

use std::collections::VecDeque;
use std::ops::Range;
use std::path::Path;
use std::{env, fs};

use dafs_client::{Client, Follow};
use dafs_testkit::Server;
use rustix::process::{getegid, geteuid};

use call::{Call, Change, FileCall, PathCall, SLOTS, Value};
use generator::Generator;
use local::Local;
use remote::Remote;

/// Calls before a disagreement that its report shows.
const REPORTED: usize = 60;

/// A run of the model. `DAFS_MODEL_SEEDS=FIRST..END` and `DAFS_MODEL_STEPS` override it.
#[derive(Clone, Debug)]
pub struct Model<'a> {
    /// The options of each client, such as `cache=0`.
    pub clients: &'a [&'a str],
    /// One series of calls is made from each.
    pub seeds: Range<u64>,
    /// Calls in a series.
    pub steps: usize,
    /// Whether the export must end up equal to the local directory. It does not under a layer that
    /// changes the bytes.
    pub plain_export: bool,
}

impl Model<'_> {
    /// Runs every series on `server`, whose export must be empty. It panics at a disagreement.
    pub fn check(&self, server: &Server) {
        for seed in self.seeds() {
            let reference = tempfile::tempdir_in(server.home()).expect("a local directory");
            self.check_one(server, reference.path(), seed);
            let client = Client::connect(&server.url(self.clients[0])).expect("a client");
            empty(&client, Path::new("/"));
            for name in client.xattr_names("/", Follow::No).expect("the root's attributes") {
                if name.as_encoded_bytes().starts_with(b"user.") {
                    client.remove_xattr("/", Follow::No, name).expect("an attribute");
                }
            }
        }
    }

    /// The seeds to run.
    pub fn seeds(&self) -> Range<u64> {
        env::var("DAFS_MODEL_SEEDS").map_or(self.seeds.clone(), |text| {
            let (first, end) = text.split_once("..").expect("DAFS_MODEL_SEEDS=FIRST..END");
            number(first)..number(end)
        })
    }

    /// Runs one series on `server` and on `reference`, which must start out as its export does.
    pub fn check_one(&self, server: &Server, reference: &Path, seed: u64) {
        let steps = env::var("DAFS_MODEL_STEPS").map_or(self.steps, |text| number(&text) as usize);
        let pair = |options| (Remote::new(server.url(options)), Local::new(reference));
        let pairs = self.clients.iter().copied().map(pair).collect();
        let mut series = Series { seed, pairs, recent: VecDeque::new(), made: 0 };
        let owner = Change::Owner(geteuid().as_raw(), getegid().as_raw());
        for change in [owner, Change::Mode(0o755), Change::Times(0)] {
            series.step(0, &Call::OnPath(".".into(), PathCall::Change(change)));
        }
        let mut generator = Generator::new(seed);
        for _ in 0..steps {
            let is_open = |client: usize, slot| series.pairs[client].1.is_open(slot);
            let (client, call) = generator.next(self.clients.len(), is_open);
            series.step(client, &call);
        }
        for client in 0..self.clients.len() {
            series.inspect(client, reference, Path::new("."));
        }
        series.pairs.iter().for_each(|(remote, _)| remote.disconnect());
        if self.plain_export {
            compare_disks(server.export(), reference);
        }
    }
}

fn number(text: &str) -> u64 {
    text.parse().expect("a number in DAFS_MODEL_*")
}

struct Series {
    seed: u64,
    pairs: Vec<(Remote, Local)>,
    recent: VecDeque<String>,
    made: usize,
}

impl Series {
    fn step(&mut self, client: usize, call: &Call) {
        let (remote, local) = &mut self.pairs[client];
        // Where a directory ends is up to the file system.
        if matches!(call, Call::OnFile(slot, FileCall::Seek { .. }) if local.is_dir(*slot)) {
            return;
        }
        let (expected, got) = (local.apply(call), remote.apply(call));
        self.recent.push_back(format!("{}: client {client}: {call:?} = {expected:?}", self.made));
        self.made += 1;
        if self.recent.len() > REPORTED {
            self.recent.pop_front();
        }
        if let (Err(expected), Err(got)) = (&expected, &got)
            && either_applies(call, *expected, got.errno())
        {
            return;
        }
        if got.as_ref().map_err(dafs_client::Error::errno) != expected.as_ref().map_err(|&e| e) {
            let place = match (&got, &expected) {
                (Ok(Value::Bytes(got)), Ok(Value::Bytes(expected))) => {
                    let same = got.0.iter().zip(&expected.0).take_while(|(a, b)| a == b).count();
                    format!(", which differs from byte {same} on")
                }
                _ => String::new(),
            };
            let (seed, calls) = (self.seed, self.recent.make_contiguous().join("\n"));
            panic!(
                "{calls}\nbut dafs gave {got:?}{place}\nreplay: DAFS_MODEL_SEEDS={seed}..{}",
                seed + 1
            );
        }
    }

    /// Has `client` list and read everything beneath `directory`.
    fn inspect(&mut self, client: usize, reference: &Path, directory: &Path) {
        self.step(client, &Call::OnPath(directory.to_owned(), PathCall::List));
        for entry in fs::read_dir(reference.join(directory)).expect("a local directory").flatten() {
            let path = directory.join(entry.file_name());
            let found = entry.metadata().expect("a local file");
            if found.is_dir() {
                self.inspect(client, reference, &path);
            } else if found.is_file() {
                let (slot, len) = (SLOTS - 1, found.len() as usize + 1);
                self.step(client, &Call::Open { slot, path, flags: libc::O_RDONLY, mode: 0 });
                self.step(client, &Call::OnFile(slot, FileCall::Read { len }));
            }
        }
    }
}

/// Whether a call has two reasons to fail, of which Linux names one and dafs the other.
fn either_applies(call: &Call, local: i32, remote: i32) -> bool {
    match call {
        // A client does not know where one file system ends, which Linux checks first.
        Call::OnPath(_, PathCall::Rename { .. } | PathCall::Link { .. })
            if local == libc::EXDEV =>
        {
            true
        }
        // Kernels disagree on a file that is renamed to its own directory, written with a slash.
        Call::OnPath(_, PathCall::Rename { to, .. }) => {
            (local, remote) == (libc::ENOTEMPTY, libc::ENOTDIR)
                && to.as_os_str().as_encoded_bytes().ends_with(b"/")
        }
        _ => false,
    }
}

fn compare_disks(export: &Path, reference: &Path) {
    let listing = |path| {
        let mut names = local::list(path).expect("a directory");
        // The server keeps this until it stops, and shows it to no client.
        names.retain(|(name, _)| name != ".dafs-removed-files");
        Value::listing(names)
    };
    assert_eq!(listing(export), listing(reference), "in {export:?}");
    for entry in fs::read_dir(reference).expect("a local directory").flatten() {
        let (exported, kind) = (export.join(entry.file_name()), entry.file_type().expect("a kind"));
        if kind.is_dir() {
            compare_disks(&exported, &entry.path());
        } else if kind.is_file() {
            assert!(
                fs::read(&exported).ok() == fs::read(entry.path()).ok(),
                "{exported:?} differs"
            );
        }
    }
}

fn empty(client: &Client, directory: &Path) {
    for entry in client.read_dir(directory).expect("a listing") {
        let entry = entry.expect("a name");
        let path = directory.join(entry.name());
        if entry.format() == libc::S_IFDIR {
            empty(client, &path);
            client.remove_dir(path).expect("an empty directory");
        } else {
            client.remove_file(path).expect("a file");
        }
    }
}
