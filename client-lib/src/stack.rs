//! From an address to the stack of layers that its options ask for.

use std::sync::Arc;

use dafs_transport::Address;

use crate::options::Options;
use crate::volume::Volume;
use crate::{Client, Error, Result};

pub(crate) fn build(address: &str) -> Result<Client> {
    build_at(Address::from_bytes(address.as_bytes())?)
}

pub(crate) fn build_at(address: Address) -> Result<Client> {
    let options = Options::with_defaults(&address.query)?;
    if address.path.iter().any(|byte| *byte != b'/') {
        let path = address.path.escape_ascii();
        let why = format!("the address goes on after the volume: pass \"{path}\" to open instead");
        return Err(Error::new(libc::EINVAL, why));
    }
    if address.volume.as_deref().or(options.volume.as_deref()) == Some(dafs_proto::ALL_VOLUMES) {
        return crate::all_volumes::connect(address, &options);
    }
    if !options.layers.is_empty() || options.disk_cache.is_some() || options.offline {
        return Err(crate::layer::unsupported());
    }
    let volume = Volume::connect(&address, &options)?;
    Client::over(Arc::clone(&volume) as _, Some(volume))
}
