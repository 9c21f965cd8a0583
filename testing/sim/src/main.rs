//! Internal to dafs: runs the real client and server under virtual time and faults, and checks
//! what the applications saw. `docs/testing.md` describes it.

mod cells;
mod check;
mod disk;
mod end;
mod etcd;
mod faults;
mod history;
mod layer;
mod ledger;
mod link;
mod machines;
mod network;
mod scheduler;
mod system;
mod trial;
mod workload;

use std::io::{self, IsTerminal, Write};
use std::num::NonZero;
use std::path::PathBuf;
use std::process::{Command, ExitCode, Stdio};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::thread;

use clap::Parser;

/// Runs the real client and server under virtual time and faults.
#[derive(Parser)]
#[command(args_override_self = true)]
struct Args {
    /// The first seed
    #[arg(long, default_value_t = 0)]
    seed: u64,
    /// How many seeds to run
    #[arg(long, default_value_t = 1)]
    count: u64,
    /// Stop after this many seeds have failed
    #[arg(long, default_value_t = 10)]
    failures: u64,
    /// Print every call, message and fault
    #[arg(long)]
    trace: bool,
    #[command(flatten)]
    wishes: trial::Wishes,
    /// Run the seed in this process and this directory
    #[arg(long, hide = true)]
    inside: Option<PathBuf>,
}

fn main() -> ExitCode {
    let args = Args::parse();
    if !dafs_os::simulation::AVAILABLE {
        eprintln!("dafs-sim: this build has no hooks; build with --features dafs-sim/simulation");
        return ExitCode::from(2);
    }
    if let Some(dir) = &args.inside {
        trial::run(args.seed, dir, args.wishes, args.trace);
    }
    let (started, passed, failed) = (AtomicU64::new(0), AtomicU64::new(0), AtomicU64::new(0));
    let work = || {
        while let index = started.fetch_add(1, Relaxed)
            && index < args.count
            && failed.load(Relaxed) < args.failures
        {
            let seed = args.seed.wrapping_add(index);
            let (is_ok, report) =
                run(&args, seed).unwrap_or_else(|error| (false, format!("cannot run: {error}\n")));
            (if is_ok { &passed } else { &failed }).fetch_add(1, Relaxed);
            if !is_ok || args.count == 1 {
                say(&format!("seed {seed}: {report}"));
            } else if index % 100 == 0 && io::stderr().is_terminal() {
                eprint!("{index} of {}\r", args.count);
            }
        }
    };
    let cores =
        if args.trace { 1 } else { thread::available_parallelism().map_or(1, NonZero::get) };
    thread::scope(|scope| (0..cores).for_each(|_| drop(scope.spawn(work))));
    let (passed, failed) = (passed.into_inner(), failed.into_inner());
    say(&format!("{passed} seeds passed, {failed} failed\n"));
    if failed == 0 {
        return ExitCode::SUCCESS;
    }
    say("to replay one: scripts/simulate --trace --seed SEED\n");
    ExitCode::FAILURE
}

fn say(text: &str) {
    // A trace is often cut short by its reader.
    let _ = io::stdout().write_all(text.as_bytes());
}

/// Each seed gets a process, which starts from the same state and takes its leaks with it.
fn run(args: &Args, seed: u64) -> io::Result<(bool, String)> {
    let dir = tempfile::tempdir_in("/dev/shm").or_else(|_| tempfile::tempdir())?;
    let mut command = Command::new("/proc/self/exe");
    command.args(std::env::args_os().skip(1));
    command.args(["--seed", &seed.to_string(), "--inside"]).arg(dir.path());
    command.env("XDG_CONFIG_HOME", dir.path()).env_remove("DAFS_OPTIONS");
    // Memory that malloc gives back would only be faulted in again.
    command
        .envs([("MALLOC_TRIM_THRESHOLD_", "1073741824"), ("MALLOC_MMAP_THRESHOLD_", "33554432")]);
    if args.trace {
        command.stdout(Stdio::inherit());
    }
    let output = command.output()?;
    let mut report = String::from_utf8_lossy(&output.stdout).into_owned();
    if !matches!(output.status.code(), Some(0 | 1)) || args.trace {
        report += &format!("{}{}\n", String::from_utf8_lossy(&output.stderr), output.status);
    }
    Ok((output.status.success(), report))
}
