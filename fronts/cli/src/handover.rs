//! `dafs handover`.

use std::io::{self, Write};

use anyhow::Context;
use dafs_client::Client;

/// The command line of `dafs handover`.
#[derive(clap::Args)]
pub struct Args {
    /// The volume, by way of any server of the cluster
    url: String,
    /// The address of the standby that is to take it [default: the one that joined last]
    #[arg(long, value_name = "URL")]
    to: Option<String>,
}

/// Returns when the new owner serves the volume.
pub fn run(args: Args) -> anyhow::Result<()> {
    let client = Client::connect(&args.url)?;
    let heir = client.hand_over(args.to.as_deref())?;
    client.disconnect().context("the volume has changed hands")?;
    Ok(writeln!(io::stdout(), "handed over to {heir}")?)
}
