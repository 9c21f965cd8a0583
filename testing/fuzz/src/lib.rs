//! Internal to dafs: fuzz targets. No input may make one panic, hang or use much memory.

mod stored;
mod typed;
mod wire;

/// The target of this name. Those that need files make them in the current directory.
pub fn target(name: &str) -> Option<fn(&[u8])> {
    Some(match name {
        "frame" => wire::frame,
        "message" => wire::message,
        "address" => typed::address,
        "config" => typed::config,
        "state" => stored::state,
        "disk-cache" => stored::disk_cache,
        _ => return None,
    })
}
