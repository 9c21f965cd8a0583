//! The `dafs` command. Internal: its interface is the command line, described in `docs/cli.md`.

mod cache;
mod doctor;
mod evict;
mod files;
mod handover;
mod keygen;
mod manual;
mod mount;
mod run;
mod serve;
mod status;
mod table;
mod top;
mod url;

use std::io::{self, Write};
use std::path::PathBuf;
use std::process::ExitCode;

use clap::{CommandFactory, Parser, Subcommand};

/// Direct file access over RDMA, from user space.
#[derive(Parser)]
#[command(name = "dafs", version)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Export directories
    Serve(serve::Args),
    #[command(flatten)]
    Files(files::Command),
    /// Mount a volume, or a directory on it
    Mount(mount::Args),
    /// Put a mount's delayed writes on the server's stable storage
    Sync(mount::SyncArgs),
    /// Show a mount's hit rate and traffic
    Stats(mount::stats::Args),
    /// Give a volume to a server that stands by for it
    Handover(handover::Args),
    /// Show a volume's trouble, clients and locks, or who uses a file
    Status(status::Args),
    /// Show throughput, requests and latency for each client and operation, live
    Top(top::Args),
    /// End a client's session, and free its files and locks
    Evict(evict::Args),
    /// Run a program with a volume at a path, with no mount and no root
    Run(run::Args),
    /// List, sync and trim a disk cache
    #[command(subcommand)]
    Cache(cache::Command),
    /// Print a new key, fit for key= and layer-key=
    Keygen,
    /// Print a completion script for a shell
    Completions {
        /// The shell that will load it
        shell: clap_complete::Shell,
    },
    /// Write the man pages
    Man {
        /// Where to put them
        directory: PathBuf,
    },
    /// Check that this host can use RDMA, and say how to mend it
    Doctor,
    /// Measure dafs, beside its peers
    Bench(dafs_bench::Args),
}

fn run(command: Command) -> anyhow::Result<()> {
    // A server and a mount always have a log. The other commands have one on request.
    let has_own_log = matches!(command, Command::Serve(_) | Command::Mount(_));
    if !has_own_log && std::env::var_os("DAFS_LOG").is_some_and(|level| !level.is_empty()) {
        serve::start_log()?;
    }
    match command {
        Command::Serve(args) => serve::run(args),
        Command::Files(command) => files::run(command),
        Command::Mount(args) => mount::run(args),
        Command::Sync(args) => mount::sync(&args),
        Command::Stats(args) => mount::stats::run(&args),
        Command::Handover(args) => handover::run(args),
        Command::Status(args) => status::run(&args),
        Command::Top(args) => top::run(&args),
        Command::Evict(args) => evict::run(&args),
        Command::Run(args) => run::run(args),
        Command::Cache(command) => cache::run(command),
        Command::Keygen => keygen::run(),
        Command::Completions { shell } => manual::completions(Cli::command(), shell),
        Command::Man { directory } => manual::pages(Cli::command(), &directory),
        Command::Doctor => doctor::run(),
        Command::Bench(args) => dafs_bench::run(args),
    }
}

fn main() -> ExitCode {
    match mount::helpers::run().unwrap_or_else(|| run(Cli::parse().command)) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            // With standard error gone, the exit status is all that is left to say it.
            let _ = writeln!(io::stderr(), "dafs: {error:#}");
            ExitCode::FAILURE
        }
    }
}
