//! The mount options that the kernel applies.

use rustix::mount::MountFlags;

/// Each option with its opposite, and the flag that the first sets.
const SWITCHES: [(&str, &str, MountFlags); 10] = [
    ("ro", "rw", MountFlags::RDONLY),
    ("nosuid", "suid", MountFlags::NOSUID),
    ("nodev", "dev", MountFlags::NODEV),
    ("noexec", "exec", MountFlags::NOEXEC),
    ("sync", "async", MountFlags::SYNCHRONOUS),
    ("noatime", "atime", MountFlags::NOATIME),
    // The export keeps the times, so the rest have nothing to change here.
    ("nodiratime", "diratime", MountFlags::empty()),
    ("relatime", "norelatime", MountFlags::empty()),
    ("strictatime", "nostrictatime", MountFlags::empty()),
    ("lazytime", "nolazytime", MountFlags::empty()),
];

/// `nosuid,nodev`, and what options have made of that.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Flags(pub(crate) MountFlags);

impl Default for Flags {
    fn default() -> Self {
        Self(MountFlags::NOSUID | MountFlags::NODEV)
    }
}

impl Flags {
    /// Applies an option such as `ro`. False if it is none of the kernel's.
    pub fn apply(&mut self, option: &str) -> bool {
        let switch = SWITCHES.iter().find(|(on, off, _)| [*on, *off].contains(&option));
        switch.inspect(|(on, _, flag)| self.0.set(*flag, option == *on)).is_some()
    }

    /// The options that are on, for `fusermount3`.
    pub(crate) fn names(self) -> impl Iterator<Item = &'static str> {
        SWITCHES.into_iter().filter(move |(.., flag)| self.0.intersects(*flag)).map(|(on, ..)| on)
    }
}
