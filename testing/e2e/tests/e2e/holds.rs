//! Holds make several reads and writes one step among clients.

use dafs_testkit::{Server, Transport};

use crate::clients::{connect, handle, server};

#[test]
fn increments_under_a_hold_are_never_lost() {
    const TURNS: u64 = 150;
    let server = server(Transport::Shm);
    server.put("count", &[0; 8]);
    std::thread::scope(|scope| {
        for options in ["", "cache=0", "cache=16K&block=4K"] {
            let client = connect(&server, options);
            scope.spawn(move || {
                let file = handle(&client, "count");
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

#[test]
fn a_hold_that_was_revoked_writes_nothing_over_another_clients_change() {
    let server = Server::builder(Transport::Shm).args(["--lease", "1"]).start();
    for (name, options) in [("cached", ""), ("uncached", "cache=0")] {
        server.put(name, b"old");
        let (slow, other) = (connect(&server, options), connect(&server, "close=flush"));
        let file = handle(&slow, name);
        let hold = file.hold(0..u64::MAX, true).unwrap();
        other.write(name, "new").unwrap();
        assert_eq!(file.write_at(b"bad", 0).unwrap_err().errno(), libc::EIO);
        assert_eq!(file.set_len(1).unwrap_err().errno(), libc::EIO);
        drop(hold);
        file.write_at(b"er", 3).and_then(|_| file.sync()).unwrap();
        assert_eq!(other.read(name).unwrap(), b"newer");
    }
}
