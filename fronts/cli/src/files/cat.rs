//! `dafs cat`.

use std::ffi::OsString;

use anyhow::{Context, Result};

use super::for_each;
use super::output::Output;
use super::volumes::Volumes;

#[derive(clap::Args)]
pub struct Args {
    /// Addresses such as tcp://HOST/VOLUME/PATH
    #[arg(required = true, value_name = "URL")]
    urls: Vec<OsString>,
}

pub fn run(args: Args, volumes: &mut Volumes) -> Result<()> {
    let mut buffer = vec![0; 1 << 20];
    for_each(&args.urls, |url| {
        let (client, path) = volumes.remote(url)?;
        let file = client.open(&path)?;
        Output::with(|output| {
            loop {
                match file
                    .read_next(&mut buffer)
                    .with_context(|| format!("cannot read {path:?}"))?
                {
                    0 => return Ok(()),
                    len => output.put(&buffer[..len])?,
                }
            }
        })
    })
}
