//! Addresses that outlast the command's working directory and environment.

use std::env;
use std::path::{self, Path};

use anyhow::{Context, Result};
use dafs_transport::{Address, Endpoint, Key};

/// The options whose value is a path.
const PATHS: [&str; 3] = ["key", "layer-key", "disk-cache"];

/// The address in a form that means the same to every process, whatever its directory and home.
/// It leaves out the path. `defaults` are options that the environment and the address override.
pub fn lasting_url(address: &Address, defaults: &str) -> Result<String> {
    let from_environment = env::var("DAFS_OPTIONS").unwrap_or_default();
    let given = [defaults, from_environment.trim().trim_start_matches('?'), &address.query];
    let mut options = Vec::new();
    let on_network = !matches!(address.endpoints[0], Endpoint::Shm(_));
    if let Some(key) = Key::client_path().filter(|key| on_network && key.exists()) {
        options.extend(path_option("key", &key).ok());
    }
    for option in given.iter().flat_map(|query| query.split('&')).filter(|it| !it.is_empty()) {
        options.push(
            match option.split_once('=').map(|(name, value)| (name.trim(), value.trim())) {
                Some((name, value)) if PATHS.contains(&name) && !value.is_empty() => {
                    path_option(name, &path::absolute(value)?)?
                }
                _ => option.to_owned(),
            },
        );
    }
    let mut url = address.endpoints[0].to_string();
    for other in address.endpoints[1..].iter().map(Endpoint::to_string) {
        url += &format!(",{}", other.split_once("://").map_or(&*other, |(_, host)| host));
    }
    match &address.volume {
        Some(volume) if on_network => url += &format!("/{volume}"),
        Some(volume) => options.push(format!("volume={volume}")),
        None => {}
    }
    Ok(format!("{url}?{}", options.join("&")))
}

fn path_option(name: &str, path: &Path) -> Result<String> {
    let text = path.to_str().filter(|text| !text.contains(['&', '?']));
    let text =
        text.with_context(|| format!("{name}: move {path:?} to a UTF-8 path with no & or ?"))?;
    Ok(format!("{name}={text}"))
}
