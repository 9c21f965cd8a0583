//! Connecting, and counting what a client does.

use dafs_client::layer::{Handle, Target};
use dafs_client::{Client, File, OpenOptions};
use dafs_testkit::{Server, Transport};

/// A server whose leases do not run out on a loaded machine, which would change the counts.
pub fn server(transport: Transport) -> Server {
    Server::builder(transport).args(["--lease", "600"]).start()
}

/// A client with a small cache, unless `options` say otherwise.
pub fn connect(server: &Server, options: &str) -> Client {
    Client::connect(&server.url(&format!("cache=4M&{options}"))).unwrap()
}

/// The options for a stack of `layers`, with a key that stays the same for the server.
pub fn stacked(server: &Server, layers: &str) -> String {
    let key = server.home().join("layer-key");
    if !key.exists() {
        std::fs::write(&key, server.dafs(["keygen"]).success()).unwrap();
    }
    format!("layers={layers}&layer-key={}", key.display())
}

/// Opens for reading and writing, and creates what is missing.
pub fn open(client: &Client, path: &str) -> File {
    client.open_with(path, &OpenOptions::new().read(true).write(true).create(true)).unwrap()
}

/// Opens a file in the root as a layer would, for reading and writing.
pub fn handle(client: &Client, name: &str) -> Box<dyn Handle> {
    let (layer, caller) = client.layer().unwrap();
    let (root, both) = (layer.root().unwrap(), OpenOptions::new().read(true).write(true));
    layer.open(caller, Target::Name(&root, name.as_ref()), &both).unwrap().handle.unwrap()
}

pub fn read(file: &File, offset: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0xee; len];
    let len = file.read_at(&mut bytes, offset).unwrap();
    bytes.truncate(len);
    bytes
}

pub fn write(file: &File, offset: u64, bytes: &[u8]) {
    assert_eq!(file.write_at(bytes, offset), Ok(bytes.len()));
}

/// How much a counter grows during `work`.
pub fn growth(client: &Client, counter: &str, work: impl FnOnce()) -> u64 {
    let before = client.counter(counter).unwrap();
    work();
    client.counter(counter).unwrap() - before
}

/// One of the server's totals, as `dafs status` shows them.
pub fn total(client: &Client, name: &str) -> u64 {
    let status: serde_json::Value = serde_json::from_str(&client.status().unwrap()).unwrap();
    status["totals"][name].as_u64().unwrap()
}

/// Makes a file of zeros in the export that takes no room.
pub fn put_sparse(server: &Server, name: &str, len: u64) {
    std::fs::File::create(server.export().join(name)).unwrap().set_len(len).unwrap();
}
