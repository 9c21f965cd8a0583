//! The subcommands that work on files.

mod cat;
mod contents;
mod copier;
mod cp;
mod info;
mod ls;
mod mkdir;
mod mv;
pub mod output;
mod place;
mod rm;
mod stat;
mod volumes;
mod warm;

use std::ffi::OsString;
use std::io;

use anyhow::Result;

pub use volumes::Volumes;

#[derive(clap::Subcommand)]
pub enum Command {
    /// List directories
    Ls(ls::Args),
    /// Print files
    Cat(cat::Args),
    /// Copy files to, from or between servers
    Cp(cp::Args),
    /// Move files to, from or between servers
    Mv(mv::Args),
    /// Remove files
    Rm(rm::Args),
    /// Make directories
    Mkdir(mkdir::Args),
    /// Show the attributes of files
    Stat(stat::Args),
    /// Fill a disk cache with a file or a tree
    Warm(warm::Args),
}

pub fn run(command: Command) -> Result<()> {
    let volumes = &mut Volumes::default();
    let result = match command {
        Command::Ls(args) => ls::run(args, volumes),
        Command::Cat(args) => cat::run(args, volumes),
        Command::Cp(args) => cp::run(args, volumes),
        Command::Mv(args) => mv::run(args, volumes),
        Command::Rm(args) => rm::run(args, volumes),
        Command::Mkdir(args) => mkdir::run(args, volumes),
        Command::Stat(args) => stat::run(args, volumes),
        Command::Warm(args) => warm::run(args, volumes),
    };
    match both(result, volumes.disconnect()) {
        // The reader has all that it wants, as in `dafs cat URL | head`.
        Err(error) if error.is::<output::Closed>() => Ok(()),
        result => result,
    }
}

/// Runs `work` on every operand, even after one has failed.
fn for_each(operands: &[OsString], mut work: impl FnMut(&OsString) -> Result<()>) -> Result<()> {
    let mut result = Ok(());
    for operand in operands {
        match work(operand) {
            Err(error) if error.is::<output::Closed>() => return result.and(Err(error)),
            Err(error) if error.is::<copier::Interrupted>() => return both(result, Err(error)),
            next => result = both(result, next),
        }
    }
    result
}

/// Fails if either did. Of two errors it prints the first, and leaves the last to `main`.
fn both(first: Result<()>, second: Result<()>) -> Result<()> {
    if let (Err(error), Err(_)) = (&first, &second)
        && !error.is::<output::Closed>()
    {
        // With standard error gone, the exit status still says it.
        let _ = io::Write::write_all(&mut io::stderr(), format!("dafs: {error:#}\n").as_bytes());
    }
    second.and(first)
}
