//! `dafs serve`.

/// The command line of `dafs serve`.
#[derive(clap::Args)]
pub struct Args {}

/// Prints `listening on URL` for each address, then a line with "ready", and serves.
pub fn run(_args: Args) -> anyhow::Result<()> {
    anyhow::bail!("this build has no server")
}
