//! File systems that a test makes for itself, so that it may fill, freeze or break them.
//!
//! They need root. Name such a test `disks::…` and mark it `#[ignore]`: the step `disks` of
//! `scripts/test` runs it.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};

use tempfile::TempDir;

use crate::Process;

/// Waits for the end of its input, which also comes if the test is killed, and then cleans up. The
/// `stat` keeps it from thawing whatever lies beneath a file system that is no longer mounted.
const CLEANER: &str = r#"read -r _
[ "$(stat -c %d "$1")" = "$(stat -c %d "$1/..")" ] || fsfreeze --unfreeze "$1"
umount --lazy "$1"
rm -rf --one-file-system "$2""#;

/// A kind of file system.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FileSystem {
    /// ext4 on a loop device.
    Ext4,
    /// XFS on a loop device.
    Xfs,
    /// btrfs on a loop device.
    Btrfs,
    /// Memory.
    Tmpfs,
}

/// A mounted file system. It is thawed, unmounted and removed when dropped, or when the test dies.
#[derive(Debug)]
pub struct Disk {
    point: PathBuf,
    /// The arguments of `mount`, without the mount point.
    source: Vec<String>,
    cleaner: Child,
    /// Holds the image, and the mount point unless the test chose one.
    home: TempDir,
}

/// A [`Disk`] on which every write waits, until this is dropped.
#[derive(Debug)]
pub struct Frozen<'a>(&'a Disk);

impl Disk {
    /// A size that every kind accepts. The image is sparse.
    pub const ROOMY: u64 = 320 << 20;

    /// An empty file system of [`ROOMY`](Self::ROOMY) bytes, on a temporary directory.
    pub fn new(kind: FileSystem) -> Self {
        Self::make(kind, Self::ROOMY, new_home(None), None)
    }

    /// As `new`, of `size` bytes.
    pub fn sized(kind: FileSystem, size: u64) -> Self {
        Self::make(kind, size, new_home(None), None)
    }

    /// As `new`, mounted on `point`, which is made if it is missing.
    pub fn at(kind: FileSystem, point: impl AsRef<Path>) -> Self {
        Self::make(kind, Self::ROOMY, new_home(None), Some(point.as_ref()))
    }

    /// As `new`, with its image on `backing`. While that is full, writes to the device fail.
    pub fn backed_by(kind: FileSystem, backing: &Self) -> Self {
        Self::make(kind, Self::ROOMY, new_home(Some(backing.path())), None)
    }

    /// An overlayfs that shows `lower`, and keeps its changes in `upper`, which must be empty.
    /// `options` are more mount options, such as `xino=off`.
    pub fn overlay(lower: &Path, upper: &Path, options: &[&str]) -> Self {
        let mut all = vec![format!("lowerdir={}", lower.display())];
        for name in ["upperdir", "workdir"] {
            fs::create_dir(upper.join(name)).expect("an empty upper layer");
            all.push(format!("{name}={}", upper.join(name).display()));
        }
        all.extend(options.iter().map(|&option| option.to_owned()));
        Self::attach(&["-t", "overlay", "-o", &all.join(","), "overlay"], new_home(None), None)
    }

    /// Where it is mounted.
    pub fn path(&self) -> &Path {
        &self.point
    }

    /// Stalls every write. Drop the result before a server that uses the disk, since a process that
    /// waits for a frozen file system cannot be killed.
    #[must_use]
    pub fn freeze(&self) -> Frozen<'_> {
        run("fsfreeze", ["--freeze".as_ref(), self.point.as_os_str()]);
        Frozen(self)
    }

    /// Remounts it. Linux refuses to make it read-only while a file is open for writing.
    pub fn set_read_only(&self, read_only: bool) {
        let options = if read_only { "remount,ro" } else { "remount,rw" };
        run("mount", ["-o".as_ref(), options.as_ref(), self.point.as_os_str()]);
    }

    /// Unmounts it, which leaves an empty directory. Nothing may have it open.
    pub fn unmount(&self) {
        run("umount", [&self.point]);
    }

    /// Mounts it again after [`unmount`](Self::unmount), perhaps with another device number.
    pub fn mount(&self) {
        run("mount", self.source.iter().map(OsStr::new).chain([self.point.as_os_str()]));
    }

    /// What a power cut would leave of an ext4 or XFS now: a copy of the device, mounted elsewhere.
    pub fn after_power_cut(&self) -> Self {
        let home = new_home(None);
        let (image, copy) = (self.home.path().join("image"), home.path().join("image"));
        run("cp", ["--sparse=always".as_ref(), image.as_os_str(), copy.as_os_str()]);
        let is_xfs = self.source.iter().any(|word| word == "xfs");
        let options = if is_xfs { "loop,nouuid" } else { "loop" };
        Self::attach(&["-o", options, text(&copy)], home, None)
    }

    fn make(kind: FileSystem, size: u64, home: TempDir, point: Option<&Path>) -> Self {
        let name = match kind {
            FileSystem::Ext4 => "ext4",
            FileSystem::Xfs => "xfs",
            FileSystem::Btrfs => "btrfs",
            FileSystem::Tmpfs => {
                let options = format!("size={size},mode=755");
                return Self::attach(&["-t", "tmpfs", "-o", &options, "tmpfs"], home, point);
            }
        };
        let image = home.path().join("image");
        File::create(&image).and_then(|file| file.set_len(size)).expect("room for an image");
        run(&format!("mkfs.{name}"), ["-q", text(&image)]);
        let disk = Self::attach(&["-t", name, "-o", "loop", text(&image)], home, point);
        if kind == FileSystem::Ext4 {
            fs::remove_dir(disk.point.join("lost+found")).expect("a new ext4");
        }
        disk
    }

    fn attach(source: &[&str], home: TempDir, point: Option<&Path>) -> Self {
        let point = point.map_or_else(|| home.path().join("mount"), Path::to_owned);
        fs::create_dir_all(&point).expect("a mount point");
        let mut cleaner = Command::new("sh");
        cleaner.args(["-c", CLEANER, "sh"]).arg(&point).arg(home.path()).process_group(0);
        cleaner.stdin(Stdio::piped()).stdout(Stdio::null()).stderr(Stdio::null());
        let cleaner = cleaner.spawn().expect("a shell");
        let source = source.iter().map(|&word| word.to_owned()).collect();
        let disk = Self { point, source, cleaner, home };
        disk.mount();
        disk
    }
}

impl Drop for Disk {
    fn drop(&mut self) {
        // Waiting closes the cleaner's input.
        let _ = self.cleaner.wait();
    }
}

impl Drop for Frozen<'_> {
    fn drop(&mut self) {
        run("fsfreeze", ["--unfreeze".as_ref(), self.0.point.as_os_str()]);
    }
}

fn new_home(parent: Option<&Path>) -> TempDir {
    assert!(rustix::process::geteuid().is_root(), "a test that makes a file system needs root");
    let parent = parent.map_or_else(std::env::temp_dir, Path::to_owned);
    TempDir::with_prefix_in("dafs-disk-", parent).expect("a temporary directory")
}

fn text(path: &Path) -> &str {
    path.to_str().expect("a temporary directory with a name in UTF-8")
}

#[track_caller]
fn run(program: &str, args: impl IntoIterator<Item = impl AsRef<OsStr>>) {
    let mut command = Command::new(program);
    command.args(args);
    Process::run(command).success();
}
