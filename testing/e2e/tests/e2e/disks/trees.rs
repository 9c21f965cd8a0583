//! Directory trees that span file systems. Each is a list of them, with the root's first.

use std::path::Path;
use std::process::Command;

use dafs_testkit::{Disk, FileSystem, Process};

/// Runs a shell script in `dir`.
pub fn shell(dir: &Path, script: &str) -> String {
    let mut command = Command::new("sh");
    command.current_dir(dir).args(["-ec", script]);
    Process::run(command).success()
}

/// An overlayfs whose lower layer, on ext4, is what `script` makes. With `upper` of another kind, the
/// layers are on two file systems.
pub fn overlay(upper: FileSystem, options: &[&str], script: &str) -> Vec<Disk> {
    let mut disks = vec![Disk::new(FileSystem::Ext4)];
    disks.extend((upper != FileSystem::Ext4).then(|| Disk::new(upper)));
    let lower = disks[0].path().join("lower");
    std::fs::create_dir(&lower).unwrap();
    // A copy-up must come in a later tick of the clock, for its time of birth to differ.
    shell(&lower, &format!("{script}; sleep 0.02"));
    disks.insert(0, Disk::overlay(&lower, disks.last().unwrap().path(), options));
    disks
}

/// A tmpfs with a file system of one kind on each of `a` and `b`. Both have the same inode numbers.
pub fn twins(kind: FileSystem) -> Vec<Disk> {
    let root = Disk::new(FileSystem::Tmpfs);
    let [a, b] = ["a", "b"].map(|name| Disk::at(kind, root.path().join(name)));
    shell(root.path(), "echo a >a/f; echo b >b/f; ln a/f a/g; ln b/f b/g");
    vec![root, a, b]
}

/// As [`twins`], with a btrfs subvolume and its snapshot.
pub fn subvolumes() -> Vec<Disk> {
    let root = Disk::new(FileSystem::Btrfs);
    let make = "btrfs subvolume create a; echo a >a/f; ln a/f a/g; btrfs subvolume snapshot a b";
    shell(root.path(), &format!("{make}; echo b >b/f"));
    vec![root]
}
