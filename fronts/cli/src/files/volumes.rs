//! Turns operands into places, with one connection for each volume.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::rc::Rc;

use anyhow::{Context, Result, ensure};
use dafs_client::Client;
use dafs_transport::Address;

use super::both;
use super::place::Place;

/// The connections so far, by their address.
#[derive(Default)]
pub struct Volumes(BTreeMap<String, Rc<Client>>);

/// Whether an operand that may be a local path is an address: it starts with `SCHEME://`.
pub fn is_address(operand: &OsStr) -> bool {
    let bytes = operand.as_bytes();
    let scheme = bytes.iter().take_while(|byte| byte.is_ascii_alphanumeric()).count();
    scheme > 0 && bytes[scheme..].starts_with(b":/")
}

impl Volumes {
    /// A local path, or what an address names.
    pub fn place(&mut self, operand: &OsStr) -> Result<Place> {
        if !is_address(operand) {
            return Ok(Place { client: None, path: operand.into() });
        }
        let (client, path) = self.remote(operand)?;
        Ok(Place { client: Some(client), path: path.into() })
    }

    /// The client of an address's volume, and the path in it.
    pub fn remote(&mut self, operand: &OsStr) -> Result<(Rc<Client>, Box<Path>)> {
        let text = operand.as_bytes();
        ensure!(
            !text.starts_with(b"/") && !text.starts_with(b"."),
            "{operand:?} is a local path: give an address such as tcp://HOST/VOLUME/PATH"
        );
        let Address { path, query, .. } = Address::from_bytes(text)?;
        ensure!(
            !text.ends_with(b"?") || path.is_empty() || path.contains(&b'?'),
            "{operand:?} ends in a `?` with no options: if it is part of the name, add another"
        );
        let end = text.iter().rposition(|&byte| byte == b'?').unwrap_or(text.len());
        let volume =
            str::from_utf8(&text[..end - path.len()]).context("the address is not UTF-8")?;
        let volume = volume.trim_end_matches('/');
        let address = if query.is_empty() { volume.into() } else { format!("{volume}?{query}") };
        let client = match self.0.entry(address) {
            Entry::Occupied(known) => known.into_mut(),
            Entry::Vacant(new) => {
                let client = Client::connect(new.key())?;
                new.insert(Rc::new(client))
            }
        };
        Ok((Rc::clone(client), Path::new("/").join(OsStr::from_bytes(&path)).into()))
    }

    pub fn disconnect(&self) -> Result<()> {
        self.0.values().map(|client| Ok(client.disconnect()?)).fold(Ok(()), both)
    }
}
