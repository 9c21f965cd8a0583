//! `dafs stat`.

use std::ffi::OsString;

use anyhow::Result;

use super::for_each;
use super::info::{Info, Time};
use super::output::Output;
use super::volumes::Volumes;

#[derive(clap::Args)]
pub struct Args {
    /// Show what a symbolic link leads to
    #[arg(short = 'L', long)]
    dereference: bool,
    /// Addresses such as tcp://HOST/VOLUME/PATH
    #[arg(required = true, value_name = "URL")]
    urls: Vec<OsString>,
}

pub fn run(args: Args, volumes: &mut Volumes) -> Result<()> {
    for_each(&args.urls, |url| {
        let (client, path) = volumes.remote(url)?;
        let found =
            if args.dereference { client.metadata(&path) } else { client.symlink_metadata(&path) }?;
        let info = Info::from(found);
        let time = |time: Time| time.show(humantime::format_rfc3339_nanos);
        let fields = [
            ("type", info.kind().1.to_owned()),
            ("size", info.len.to_string()),
            ("mode", format!("{:04o} ({})", info.mode & 0o7777, info.permissions())),
            ("uid", info.uid.to_string()),
            ("gid", info.gid.to_string()),
            ("links", found.links().to_string()),
            ("inode", info.inode.to_string()),
            ("accessed", time(info.accessed)),
            ("modified", time(info.modified)),
            ("changed", time(info.changed)),
        ];
        Output::with(|output| {
            output.put("    file: ")?;
            output.name(&*path)?;
            if found.is_symlink() {
                output.put(" -> ")?;
                output.name(client.read_link(&path)?)?;
            }
            output.put("\n")?;
            fields.iter().try_for_each(|(name, value)| output.put(format!("{name:>8}: {value}\n")))
        })
    })
}
