//! The workloads. To add one, write its file and list it in [`ALL`].

mod depth;
mod disk;
pub mod fronts;
mod hit;
mod layers;
mod links;
mod locality;
mod miss;
mod path;
mod policies;
mod postmark;
mod recall;
mod scaling;
mod sizes;
mod stream;
mod volume;

use anyhow::{Result, bail};

use crate::report::Report;
use crate::site::Site;

pub struct Workload {
    pub name: &'static str,
    pub about: &'static str,
    pub run: fn(&Site, &mut Report) -> Result<()>,
}

const fn workload(
    name: &'static str,
    about: &'static str,
    run: fn(&Site, &mut Report) -> Result<()>,
) -> Workload {
    Workload { name, about, run }
}

pub const ALL: &[Workload] = &[
    workload("hit", "cache hits and local opens through the C API", hit::run),
    workload("miss", "16K reads that go to the server", miss::run),
    workload("stream", "1 MiB sequential reads and writes", stream::run),
    workload("links", "the same over two connections, beside one", links::run),
    workload("fronts", "the library, the shim and the mount on the same work", fronts::run),
    workload("postmark", "Postmark beside the peers", postmark::beside_peers),
    workload("bias", "Postmark by read bias, and the cost of each operation", postmark::by_bias),
    workload("fileset", "Postmark's reads as the files outgrow the cache", postmark::by_file_set),
    workload("locality", "random reads as the working set outgrows the cache", locality::run),
    workload("path", "register or copy: what each costs, from 4K to 64M", path::run),
    workload("sizes", "reads that go to the server, from 4K to 512K", sizes::run),
    workload("depth", "direct requests with 32 in flight beside one, and their CPU", depth::run),
    workload("recall", "a write that recalls 1 to 256 holders", recall::run),
    workload("volume", "revalidation with and without the volume callback", volume::run),
    workload("disk", "cold, warm-disk and warm-memory reads", disk::reads),
    workload("store", "creates and removals in the disk cache, beside a tree", disk::store),
    workload("policies", "LRU, hints and AUTO beside the optimum", policies::run),
    workload("layers", "three pass-through layers beside none; compress and encrypt", layers::run),
    workload("scaling", "idle cost, and more files, cache and clients", scaling::run),
];

/// The workloads with these names, or all.
pub fn choose(names: &[String]) -> Result<Vec<&'static Workload>> {
    for name in names {
        let known = ALL.iter().map(|workload| workload.name);
        match known.min_by_key(|known| strsim::damerau_levenshtein(name, known)) {
            Some(nearest) if nearest != name => {
                bail!("no workload is named {name:?}: did you mean {nearest:?}? --list shows all")
            }
            _ => {}
        }
    }
    let wanted = |name| names.is_empty() || names.iter().any(|chosen| chosen == name);
    Ok(ALL.iter().filter(|workload| wanted(workload.name)).collect())
}
