//! Writes a remote file and reads it back: `cargo run --example hello rdma://server/data`.

use std::io::{Read, Seek, Write};

use dafs_client::Client;

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let address = std::env::args().nth(1).ok_or("usage: hello ADDRESS")?;
    let client = Client::connect(&address)?;

    let mut file = client.create("hello.txt")?;
    writeln!(file, "hello, world")?;
    file.sync_all()?;

    let mut text = String::new();
    file.rewind()?;
    file.read_to_string(&mut text)?;
    print!("{text}");
    Ok(client.disconnect()?)
}
