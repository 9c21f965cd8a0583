//! `dafs mkdir`.

use std::ffi::OsString;

use anyhow::Result;

use super::for_each;
use super::volumes::Volumes;

#[derive(clap::Args)]
pub struct Args {
    /// Make missing parents too, and do not mind a directory that exists
    #[arg(short, long)]
    parents: bool,
    /// Addresses such as tcp://HOST/VOLUME/PATH
    #[arg(required = true, value_name = "URL")]
    urls: Vec<OsString>,
}

pub fn run(args: Args, volumes: &mut Volumes) -> Result<()> {
    for_each(&args.urls, |url| {
        let (client, path) = volumes.remote(url)?;
        if !args.parents {
            return Ok(client.create_dir(path, 0o777)?);
        }
        for path in path.ancestors().collect::<Vec<_>>().into_iter().rev() {
            match client.create_dir(path, 0o777) {
                Err(_) if client.metadata(path).is_ok_and(|found| found.is_dir()) => {}
                made => made?,
            }
        }
        Ok(())
    })
}
