//! The `dafs` command. Internal: its interface is the command line, described in `docs/cli.md`.

mod serve;

use std::io::{self, Write};
use std::process::ExitCode;

use clap::{Parser, Subcommand};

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
}

fn run(command: Command) -> anyhow::Result<()> {
    match command {
        Command::Serve(args) => serve::run(args),
    }
}

fn main() -> ExitCode {
    match run(Cli::parse().command) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            // With standard error gone, the exit status is all that is left to say it.
            let _ = writeln!(io::stderr(), "dafs: {error:#}");
            ExitCode::FAILURE
        }
    }
}
