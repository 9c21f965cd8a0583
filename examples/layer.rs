//! Two layers of one's own: one that passes every call on, and one that counts the bytes written.
//!
//! `cargo run --example layer -- ADDRESS`

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use dafs_client::layer::{Caller, Handle, Layer, Opened, Target};
use dafs_client::{Client, OpenOptions, Result};

/// A whole layer: what is not overridden goes to the layer below.
struct PassThrough(Arc<dyn Layer>);

impl Layer for PassThrough {
    fn below(&self) -> Option<&dyn Layer> {
        Some(&*self.0)
    }
}

struct Meter {
    below: Arc<dyn Layer>,
    written: Arc<AtomicU64>,
}

impl Layer for Meter {
    fn below(&self) -> Option<&dyn Layer> {
        Some(&*self.below)
    }

    /// To see reads and writes, a layer wraps the handles.
    fn open(&self, caller: &Caller, target: Target<'_>, options: &OpenOptions) -> Result<Opened> {
        let mut opened = self.below.open(caller, target, options)?;
        let written = Arc::clone(&self.written);
        opened.handle = opened.handle.map(|below| Box::new(Metered { below, written }) as _);
        Ok(opened)
    }

    fn counter(&self, name: &str) -> Option<u64> {
        if name == "metered" { Some(self.written.load(Relaxed)) } else { self.below.counter(name) }
    }
}

struct Metered {
    below: Box<dyn Handle>,
    written: Arc<AtomicU64>,
}

impl Handle for Metered {
    fn below(&self) -> Option<&dyn Handle> {
        Some(&*self.below)
    }

    fn write_at(&self, data: &[u8], offset: u64) -> Result<usize> {
        let count = self.below.write_at(data, offset)?;
        self.written.fetch_add(count as u64, Relaxed);
        Ok(count)
    }

    fn append(&self, data: &[u8]) -> Result<std::ops::Range<u64>> {
        let range = self.below.append(data)?;
        self.written.fetch_add(range.end - range.start, Relaxed);
        Ok(range)
    }
}

fn main() -> std::result::Result<(), Box<dyn std::error::Error>> {
    let address = std::env::args().nth(1).ok_or("usage: layer ADDRESS")?;
    let plain = Client::connect(&address)?;
    let metered = plain.with_layer(|below| Meter { below, written: Arc::default() })?;
    let top = metered.with_layer(PassThrough)?;

    top.write("layered.txt", "through two layers")?;
    // The view with no layers still works, on the same cache.
    let text = String::from_utf8(plain.read("layered.txt")?)?;
    println!("{text}: {} bytes written", top.counter("metered").unwrap_or(0));
    Ok(top.disconnect()?)
}
