//! `dafs rm`.

use std::ffi::OsString;

use anyhow::{Context, Result, ensure};
use dafs_client::Follow;

use super::place::{Place, errno};
use super::volumes::Volumes;
use super::{both, for_each};

#[derive(clap::Args)]
pub struct Args {
    /// Remove directories with their contents
    #[arg(short, long, short_alias = 'R')]
    recursive: bool,
    /// Do not mind names that do not exist
    #[arg(short, long)]
    force: bool,
    /// Addresses such as tcp://HOST/VOLUME/PATH
    #[arg(required = true, value_name = "URL")]
    urls: Vec<OsString>,
}

pub fn run(args: Args, volumes: &mut Volumes) -> Result<()> {
    for_each(&args.urls, |url| {
        let (client, path) = volumes.remote(url)?;
        let typed = Place { client: Some(client), path: path.into() };
        let refusal = || format!("will not remove {url:?}: it ends in the volume, `.` or `..`");
        let name = typed.name().with_context(refusal)?;
        if args.force && typed.find(Follow::No)?.is_none() {
            return Ok(());
        }
        // With a slash at its end, the path would lead through a link and into its target.
        if !typed.parent().join(name).info(Follow::No)?.is_dir() {
            return typed.remove(false);
        }
        ensure!(args.recursive, "{:?} is a directory: pass -r", typed.path);
        remove_tree(&typed)
    })
}

fn remove_tree(directory: &Place) -> Result<()> {
    let remove = |name| {
        let child = directory.join(name);
        match child.remove(false) {
            Err(error) if errno(&error) == Some(libc::EISDIR) => remove_tree(&child),
            Err(error) if errno(&error) == Some(libc::ENOENT) => Ok(()),
            removed => removed,
        }
    };
    directory.names()?.into_iter().map(remove).fold(Ok(()), both)?;
    directory.remove(true)
}
