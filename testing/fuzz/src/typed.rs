//! What a user types. Nothing here connects to an address.

use std::fs;
use std::path::Path;

use dafs_server::Config;
use dafs_transport::{Address, Endpoint, Key};

/// An address with its options. A server that a referral names is the one that was meant.
pub fn address(input: &[u8]) {
    let Ok(address) = Address::from_bytes(input) else { return };
    let _ = dafs_client::disk_cache_options(&address.query);
    for endpoint in address.endpoints.iter().filter(|it| !matches!(it, Endpoint::Shm(_))) {
        assert_eq!(endpoint.to_string().parse::<Endpoint>().ok().as_ref(), Some(endpoint));
    }
}

/// A config file, a keys file and a key.
pub fn config(input: &[u8]) {
    let path = Path::new("typed");
    fs::write(path, input).unwrap();
    let _ = Config::load(path);
    let _ = dafs_server::fuzzing::read_keys(path);
    if let Ok(key) = dafs_transport::decode_text(input).parse::<Key>() {
        assert_eq!(key.to_text().parse::<Key>().unwrap().bytes(), key.bytes());
    }
}
