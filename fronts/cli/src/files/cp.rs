//! `dafs cp`, and the operands that it shares with `dafs mv`.

use std::ffi::OsString;

use anyhow::{Result, ensure};
use dafs_client::Follow;

use super::copier::{Copier, Keep};
use super::for_each;
use super::place::Place;
use super::volumes::{Volumes, is_address};

#[derive(clap::Args)]
pub struct Args {
    /// Copy directories with their contents, and symbolic links as links
    #[arg(short, long, short_alias = 'R')]
    recursive: bool,
    /// Keep the mode, owner, times, access lists and extended attributes
    #[arg(short, long)]
    preserve: bool,
    #[command(flatten)]
    operands: Operands,
}

#[derive(clap::Args)]
pub struct Operands {
    /// Show no progress bar
    #[arg(short, long)]
    pub quiet: bool,
    /// Local paths, or addresses such as tcp://HOST/VOLUME/PATH
    #[arg(required = true, value_name = "SOURCE", value_hint = clap::ValueHint::AnyPath)]
    sources: Vec<OsString>,
    /// The new name, or a directory that exists
    #[arg(value_hint = clap::ValueHint::AnyPath)]
    destination: OsString,
}

pub fn run(args: Args, volumes: &mut Volumes) -> Result<()> {
    let keep = if args.preserve { Keep::Attributes } else { Keep::Contents };
    let mut copier = Copier::new(keep, args.recursive, args.operands.quiet)?;
    args.operands.for_each(volumes, |from, to| copier.copy(from, to))
}

impl Operands {
    /// Runs `work` on each source and the name that it gets.
    pub fn for_each(
        &self,
        volumes: &mut Volumes,
        mut work: impl FnMut(&Place, &Place) -> Result<()>,
    ) -> Result<()> {
        ensure!(
            self.sources.iter().chain([&self.destination]).any(|operand| is_address(operand)),
            "every operand is a local path: write a remote one as dafs://HOST/VOLUME/PATH"
        );
        let destination = volumes.place(&self.destination)?;
        let into = destination.find(Follow::Yes)?.is_some_and(|info| info.is_dir());
        let no_directory = || format!("{:?} is not a directory", destination.path);
        ensure!(into || self.sources.len() == 1, no_directory());
        let mut taken = std::collections::BTreeSet::new();
        for_each(&self.sources, |source| {
            let from = volumes.place(source)?;
            let Some(name) = from.name().filter(|_| into) else {
                let fits =
                    into || !destination.ends_with_slash() || from.info(Follow::Yes)?.is_dir();
                ensure!(fits, no_directory());
                return work(&from, &destination);
            };
            ensure!(taken.insert(name.to_owned()), "{source:?} would replace another {name:?}");
            work(&from, &destination.join(name))
        })
    }
}
