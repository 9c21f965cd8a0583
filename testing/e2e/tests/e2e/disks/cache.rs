//! A client whose disk cache lies on a disk that stalls.

use dafs_testkit::{Disk, FileSystem, Server, Transport, pattern};

use crate::clients::{connect, total};
use crate::puppet::Puppet;

#[test]
#[ignore = "needs root"]
fn a_stalled_cache_disk_holds_up_no_reply_and_no_recall() {
    let disk = Disk::new(FileSystem::Ext4);
    let server = Server::start(Transport::Shm);
    server.put("big", &pattern(0, 1 << 20));
    let option = format!("disk-cache={}", disk.path().join("cache").display());
    let (mut client, other) = (Puppet::connected(&server, &option), connect(&server, ""));

    let frozen = disk.freeze();
    assert_eq!(client.does("compare big 1048576"), "true");
    client.does("write note delayed");
    assert_eq!(other.read("note").unwrap(), b"delayed");
    other.write("note", "changed").unwrap();
    assert_eq!(client.does("read note"), "changed");
    assert_eq!(total(&other, "revocations_total") + total(&other, "expired_clients_total"), 0);
    drop(frozen);

    // What was read meanwhile has reached the disk after all.
    client.process.finish().success();
    let mut next = Puppet::connected(&server, &format!("{option}&offline=on"));
    assert_eq!(next.does("compare big 1048576"), "true");
}
