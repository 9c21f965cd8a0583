//! Clients that take turns get what a local directory gives, whatever both are on.

use dafs_e2e::model::Model;
use dafs_testkit::{Disk, FileSystem, Server, Transport};

use super::trees;

/// Fills a lower layer with names that the model uses.
const LOWER: &str =
    "mkdir d e; seq 5000 >a; echo b >b; seq 99 >d/a; echo c >d/c; touch -d @9 . * d/*";

/// `make` gives the file systems of one tree, its root first.
fn check(first_seed: u64, make: impl Fn() -> Vec<Disk>) {
    let clients = &["cache=32K&block=4K", "cache=1M&block=4K&close=flush", "cache=0"];
    let model =
        Model { clients, seeds: first_seed..first_seed + 2, steps: 2000, plain_export: true };
    for seed in model.seeds() {
        let (export, reference) = (make(), make());
        let server = Server::builder(Transport::Shm).export(export[0].path()).start();
        model.check_one(&server, reference[0].path(), seed);
    }
}

#[test]
#[ignore = "needs root"]
fn on_ext4() {
    check(500, || vec![Disk::new(FileSystem::Ext4)]);
}

#[test]
#[ignore = "needs root"]
fn on_xfs() {
    check(510, || vec![Disk::new(FileSystem::Xfs)]);
}

#[test]
#[ignore = "needs root"]
fn on_btrfs() {
    check(520, || vec![Disk::new(FileSystem::Btrfs)]);
}

#[test]
#[ignore = "needs root"]
fn on_overlayfs() {
    check(530, || trees::overlay(FileSystem::Ext4, &[], LOWER));
}

#[test]
#[ignore = "needs root"]
fn on_an_overlayfs_of_two_file_systems() {
    check(540, || trees::overlay(FileSystem::Tmpfs, &["xino=off"], LOWER));
}

#[test]
#[ignore = "needs root"]
fn with_a_submount() {
    check(550, || {
        let root = Disk::new(FileSystem::Tmpfs);
        let inner = Disk::at(FileSystem::Tmpfs, root.path().join("d"));
        vec![root, inner]
    });
}
