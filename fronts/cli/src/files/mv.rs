//! `dafs mv`.

use anyhow::{Context, Result, ensure};
use dafs_client::Follow;

use super::both;
use super::copier::{Copier, Keep};
use super::cp::Operands;
use super::info::Info;
use super::place::{Place, errno};
use super::volumes::Volumes;

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    operands: Operands,
}

pub fn run(Args { operands }: Args, volumes: &mut Volumes) -> Result<()> {
    let mut copier = Copier::new(Keep::Everything, true, operands.quiet)?;
    operands.for_each(volumes, |from, to| {
        if from.shares_a_volume_with(to) {
            match from.rename(to) {
                Err(error) if errno(&error) == Some(libc::EXDEV) => {}
                renamed => return renamed,
            }
        }
        check(from, to)?;
        copier.copied.clear();
        copier.copy(from, to).with_context(|| format!("{:?} stays where it is", from.path))?;
        copier.copied.iter().map(|(place, copied)| remove(place, copied)).fold(Ok(()), both)
    })
}

/// Refuses what a rename would.
fn check(from: &Place, to: &Place) -> Result<()> {
    let name = from.name().with_context(|| format!("cannot move {:?}: name a file", from.path))?;
    let is_link = from.parent().join(name).info(Follow::No)?.format() == libc::S_IFLNK;
    ensure!(!is_link || !from.ends_with_slash(), "{:?} is a link: drop the slash", from.path);
    if to.find(Follow::No)?.is_some_and(|info| info.is_dir()) {
        ensure!(to.names()?.is_empty(), "cannot replace {:?}: it is not empty", to.path);
    }
    Ok(())
}

/// Removes an original, unless it now holds something that its copy does not.
fn remove(place: &Place, copied: &Info) -> Result<()> {
    let is_dir = copied.is_dir();
    let safe = is_dir || place.info(Follow::No)?.is_unchanged_since(copied);
    ensure!(safe, "{:?} changed while it was copied, so it stays", place.path);
    place.remove(is_dir)
}
