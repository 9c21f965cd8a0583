//! Starting with a disk cache: online after replaying its log, or offline on what it holds.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use dafs_disk_cache::{Directory, Log, Offline, Origin, Settings, Store};
use dafs_transport::{Address, Endpoint};

use crate::disk::{Disconnected, replay, tell};
use crate::layer::Layer;
use crate::types::options::Options;
use crate::volume::Volume;
use crate::{Error, Result};

/// Older conflicts leave the list. Their files stay.
const MAX_CONFLICTS: usize = 1000;

/// The `disk-cache=` and `disk-cache-size=` of a query, or of `DAFS_OPTIONS`.
#[doc(hidden)]
pub fn disk_cache_options(query: &str) -> Result<(Option<PathBuf>, Option<usize>)> {
    Options::with_defaults(query).map(|options| (options.disk_cache, options.disk_cache_size))
}

/// The lowest layer of a stack, and the volume that it is unless the client is offline.
type Lowest = (Arc<dyn Layer>, Option<Arc<Volume>>);

pub(crate) fn connect(address: &Address, options: &Options) -> Result<Lowest> {
    let volume = match (&options.disk_cache, options.offline) {
        (None, false) => Volume::connect(address, options)?,
        (None, true) => {
            let why = "offline=on works on what a disk cache holds: add disk-cache=DIR";
            return Err(Error::new(libc::EINVAL, why));
        }
        (Some(path), false) => online(Cache::open(path, options)?, address, options)?,
        (Some(path), true) => {
            return Ok((offline(Cache::open(path, options)?, address, options)?, None));
        }
    };
    Ok((Arc::clone(&volume) as _, Some(volume)))
}

struct Cache {
    directory: Directory,
    store: Store,
    log: Log,
}

impl Cache {
    fn open(path: &Path, options: &Options) -> Result<Self> {
        let directory = Directory::lock(path)?;
        let mut store = Store::open(&directory)?;
        if let Some(limit) = options.disk_cache_size {
            store.configure(Settings { limit: limit as u64, ..store.catalog().settings });
        }
        let log = Log::open(&directory, store.catalog())?;
        Ok(Self { directory, store, log })
    }
}

fn warn_of_damage(log: &Log, path: &Path) {
    if log.damaged {
        tell(&format!(
            "the log of the disk cache {path:?} is damaged: contents that have lost their names \
             are kept as dafs-recovered-* in the volume's root"
        ));
    }
}

fn volume_name<'a>(address: &'a Address, options: &'a Options) -> Option<&'a str> {
    address.volume.as_deref().or(options.volume.as_deref())
}

/// An address by which `dafs cache sync` can reach the volume from any working directory.
fn way_back(address: &Address, options: &Options) -> String {
    let mut endpoints = address.endpoints.iter().map(Endpoint::to_string);
    let mut text = endpoints.next().unwrap_or_default();
    for other in endpoints {
        text.extend([",", other.split_once("://").map_or(&*other, |(_, host)| host)]);
    }
    text += &format!("?block={}", options.block);
    text.extend(volume_name(address, options).map(|name| format!("&volume={name}")));
    let key = options.key.as_ref().and_then(|key| std::path::absolute(key).ok());
    text.extend(key.map(|key| format!("&key={}", key.display())));
    text + if options.encrypt { "&encrypt=on" } else { "" }
}

fn online(cache: Cache, address: &Address, options: &Options) -> Result<Arc<Volume>> {
    let volume = Volume::connect(address, options)?;
    let name = volume_name(address, options).unwrap_or_default().to_owned();
    let origin =
        Origin { root: volume.root_id(), volume: name, address: way_back(address, options) };
    match catch_up(&volume, cache, origin) {
        Ok(()) => Ok(volume),
        Err(error) => {
            // What it could not write back is still in the log.
            let _ = volume.disconnect();
            Err(error)
        }
    }
}

fn catch_up(volume: &Volume, cache: Cache, mut origin: Origin) -> Result<()> {
    let Cache { directory, mut store, mut log } = cache;
    let path = directory.path().to_owned();
    if let Some(other) = log.origin().filter(|other| other.root != origin.root) {
        let why = format!(
            "the disk cache {path:?} has offline edits of another volume, at {}: run `dafs cache \
             sync` on it, or give this client a disk-cache= of its own",
            other.address
        );
        return Err(Error::new(libc::EXDEV, why));
    }
    let earlier = store.catalog().origin.as_ref().filter(|it| it.root == origin.root);
    if let Some(earlier) = earlier.filter(|_| origin.volume.is_empty()) {
        origin.volume.clone_from(&earlier.volume);
    }
    log.rescue(&origin)?;
    warn_of_damage(&log, &path);
    store.set_origin(origin);
    volume.attach_disk(directory, store)?;
    if log.origin().is_none() {
        return Ok(());
    }
    let conflicts = replay(volume, &mut log).map_err(|error| {
        let why = format!("cannot replay the offline edits in {path:?}: {error}");
        Error::new(error.errno(), format!("{why}; they are kept, and the next connection goes on"))
    })?;
    conflicts.iter().for_each(|conflict| tell(&format!("conflict: {conflict}")));
    volume.disk().with_store(|store| {
        let mut all = store.catalog().conflicts.clone();
        all.retain(|earlier| !conflicts.contains(earlier));
        all.extend(conflicts);
        store.set_conflicts(all.split_off(all.len().saturating_sub(MAX_CONFLICTS)));
    });
    // Once the log is gone, offline work sees the edits only through the store.
    volume.disk().save(|| volume.tend_disk());
    Ok(log.finish()?)
}

fn offline(cache: Cache, address: &Address, options: &Options) -> Result<Arc<dyn Layer>> {
    let Cache { directory, store, log } = cache;
    let path = directory.path();
    warn_of_damage(&log, path);
    let view = Offline::new(store, log)?;
    check_volume(view.origin(), address, options)?;
    tell(&format!(
        "offline: working on the disk cache {path:?}; other clients' changes are not seen, and \
         edits reach the server at the next connection"
    ));
    Ok(Disconnected::new(directory, view))
}

/// Refuses an address that does not mean the cache's volume. The host is not compared, since a
/// volume can have several.
fn check_volume(origin: &Origin, address: &Address, options: &Options) -> Result<()> {
    let name = volume_name(address, options);
    if name.is_some_and(|name| !origin.volume.is_empty() && name != origin.volume) {
        let why = format!("offline: this disk cache is of the volume {:?}", origin.volume);
        return Err(Error::new(libc::EXDEV, format!("{why}: name that, or another disk-cache=")));
    }
    // With no socket to end it, an shm address takes the volume and the path for part of its name.
    let socket = origin.address.strip_prefix("shm://").and_then(|rest| rest.split('?').next());
    if let (Some(socket), [Endpoint::Shm(given)]) = (socket, &address.endpoints[..])
        && given.strip_prefix(socket).is_ok_and(|rest| rest.iter().count() + name.iter().len() > 1)
    {
        let why = format!("offline: with no socket at {socket:?}, an shm address takes no path");
        return Err(Error::new(libc::EINVAL, format!("{why}: write localhost/VOLUME/PATH")));
    }
    Ok(())
}
