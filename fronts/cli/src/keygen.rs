//! `dafs keygen`.

use std::io::{self, Write};

use dafs_transport::Key;

pub fn run() -> anyhow::Result<()> {
    Ok(writeln!(io::stdout(), "{}", Key::generate()?.to_text().trim_end())?)
}
