//! `dafs ls`.

use std::ffi::{OsStr, OsString};
use std::path::Path;

use anyhow::Result;
use dafs_client::{Client, Metadata};

use super::for_each;
use super::info::Info;
use super::output::Output;
use super::volumes::Volumes;

#[derive(clap::Args)]
pub struct Args {
    /// Show the mode, links, owner, group, size and time of each name
    #[arg(short, long)]
    long: bool,
    /// Print names as they arrive, in constant memory
    #[arg(short = 'U', long)]
    unsorted: bool,
    /// End each line with NUL, not with a newline
    #[arg(short = '0', long)]
    zero: bool,
    /// Accepted out of habit: names that start with a dot are always shown
    #[arg(short, long)]
    all: bool,
    /// Addresses such as tcp://HOST/VOLUME/PATH
    #[arg(required = true, value_name = "URL")]
    urls: Vec<OsString>,
}

/// A name, with its attributes in a long listing.
type Row = (OsString, Option<Metadata>);

pub fn run(args: Args, volumes: &mut Volumes) -> Result<()> {
    for_each(&args.urls, |url| {
        let (client, path) = volumes.remote(url)?;
        Output::with(|output| {
            if !client.metadata(&path).is_ok_and(|found| found.is_dir()) {
                let found = Some(client.symlink_metadata(&path)?).filter(|_| args.long);
                let row = (path.file_name().unwrap_or(OsStr::new("/")).to_owned(), found);
                return args.print(output, &client, path.parent().unwrap_or(&path), &row);
            }
            if args.urls.len() > 1 {
                output.name(url)?;
                output.put([b':', args.line_end()])?;
            }
            args.list(output, &client, &path)
        })
    })
}

impl Args {
    fn list(&self, output: &mut Output, client: &Client, directory: &Path) -> Result<()> {
        let mut rows = Vec::new();
        for entry in client.read_dir(directory)? {
            let entry = entry?;
            let row = match self.long.then(|| entry.metadata()).transpose() {
                Err(error) if error.errno() == libc::ENOENT => continue,
                found => (entry.name().to_owned(), found?),
            };
            if self.unsorted {
                self.print(output, client, directory, &row)?;
            } else {
                rows.push(row);
            }
        }
        rows.sort_unstable_by(|a, b| a.0.cmp(&b.0));
        rows.iter().try_for_each(|row| self.print(output, client, directory, row))
    }

    fn print(
        &self,
        output: &mut Output,
        client: &Client,
        directory: &Path,
        row: &Row,
    ) -> Result<()> {
        let (name, found) = row;
        if let Some(found) = found {
            let info @ Info { uid, gid, len, modified, .. } = (*found).into();
            let (mode, links) = (info.permissions(), found.links());
            let time = modified.show(humantime::format_rfc3339_seconds);
            output.put(format!("{mode} {links:>3} {uid:>5} {gid:>5} {len:>12} {time} "))?;
        }
        output.name(name)?;
        if found.is_some_and(|found| found.is_symlink()) {
            output.put(" -> ")?;
            output.name(client.read_link(directory.join(name))?)?;
        }
        output.put([self.line_end()])
    }

    fn line_end(&self) -> u8 {
        if self.zero { 0 } else { b'\n' }
    }
}
