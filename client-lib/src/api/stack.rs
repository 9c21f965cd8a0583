//! From an address to the stack of layers that its options ask for.

mod disk_cache;
mod succession;

use std::sync::Arc;

use dafs_layers::chunked::Codec;
use dafs_transport::{Address, Key};

pub use disk_cache::disk_cache_options;

use crate::layer::{CacheManager, Layer};
use crate::layers::chunked::{Below, Chunked};
use crate::types::options::{DEFAULT_CACHE, Options};
use crate::volume::Volume;
use crate::{Client, Error, Result};

pub(crate) fn build(address: &str) -> Result<Client> {
    build_at(Address::from_bytes(address.as_bytes())?)
}

pub(crate) fn build_at(address: Address) -> Result<Client> {
    let options = Options::with_defaults(&address.query)?;
    build_with(address, options)
}

pub(crate) fn build_with(address: Address, options: Options) -> Result<Client> {
    if address.path.iter().any(|byte| *byte != b'/') {
        let path = address.path.escape_ascii();
        let why = format!("the address goes on after the volume: pass \"{path}\" to open instead");
        return Err(Error::new(libc::EINVAL, why));
    }
    if address.volume.as_deref().or(options.volume.as_deref()) == Some(dafs_proto::ALL_VOLUMES) {
        return crate::api::all_volumes::connect(address, &options);
    }
    let codecs = codecs(&options)?;
    let (lowest, volume) = disk_cache::connect(&address, &options)?;
    layered(lowest, volume, codecs, &options)
}

/// A client with a layer for each of `codecs` on `below`.
fn layered(
    below: Arc<dyn Layer>,
    volume: Option<Arc<Volume>>,
    codecs: Vec<Codec>,
    options: &Options,
) -> Result<Client> {
    if codecs.is_empty() {
        return Client::over(below, volume);
    }
    let manager = CacheManager::new(below);
    let mut top: Arc<dyn Layer> = Arc::new(manager.view());
    for (height, codec) in codecs.into_iter().rev().enumerate() {
        let below = if height == 0 { Below::Unordered(top) } else { Below::Ordered(top) };
        top = Arc::new(Chunked::new(below, codec, options.block));
    }
    Client::over_stored(top, Some(Arc::new(manager.view())), volume)
}

/// What `layers=` names, top first.
fn codecs(options: &Options) -> Result<Vec<Codec>> {
    let refuse = |why: String| Err(Error::new(libc::EINVAL, why));
    let codec = |(depth, name): (usize, &String)| {
        let codec = match (name.as_str(), &options.layer_key) {
            _ if options.layers[..depth].contains(name) => {
                return refuse(format!("layers= names {name:?} twice"));
            }
            ("compress", _) => Codec::compress(),
            ("encrypt", Some(path)) => Codec::encrypt(Key::load(path)?.bytes()),
            ("encrypt", None) => {
                return refuse("encrypt needs layer-key=FILE: `dafs keygen` makes one".into());
            }
            _ => return refuse(format!("unknown layer {name:?}: use compress, encrypt or both")),
        };
        // A repeated read gets no further than the top.
        Ok(if depth == 0 {
            codec.keeping(options.cache.unwrap_or(DEFAULT_CACHE) / 2)
        } else {
            codec
        })
    };
    options.layers.iter().enumerate().map(codec).collect()
}
