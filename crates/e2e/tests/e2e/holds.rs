//! Holds make several reads and writes one step among clients.

use std::ffi::OsStr;

use dafs_client::OpenOptions;
use dafs_client::layer::Target;
use dafs_testkit::Transport;

use crate::clients::{connect, server};

#[test]
fn increments_under_a_hold_are_never_lost() {
    const TURNS: u64 = 150;
    let server = server(Transport::Shm);
    server.put("count", &[0; 8]);
    std::thread::scope(|scope| {
        for options in ["", "cache=0", "cache=16K&block=4K"] {
            let client = connect(&server, options);
            scope.spawn(move || {
                let (layer, caller) = client.layer().unwrap();
                let (root, both) =
                    (layer.root().unwrap(), OpenOptions::new().read(true).write(true));
                let opened = layer.open(caller, Target::Name(&root, OsStr::new("count")), &both);
                let file = opened.unwrap().handle.unwrap();
                for _ in 0..TURNS {
                    let hold = file.hold(0..u64::MAX, true).unwrap();
                    let mut bytes = [0; 8];
                    assert_eq!((hold.len(), file.read_at(&mut bytes, 0)), (8, Ok(8)));
                    file.set_len(0).unwrap();
                    file.write_at(&(u64::from_le_bytes(bytes) + 1).to_le_bytes(), 0).unwrap();
                }
            });
        }
    });
    assert_eq!(connect(&server, "").read("count").unwrap(), (3 * TURNS).to_le_bytes());
}
