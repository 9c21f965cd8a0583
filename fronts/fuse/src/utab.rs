//! The mount's line in the table that util-linux keeps beside the kernel's.
//!
//! Given an absolute path with no line there, `umount` asks `statfs` for the type. That says only
//! `fuse`, so it would not call the helper that waits for the delayed writes. The line's `_netdev`
//! also has systemd unmount before it stops the network.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{DirBuilderExt, PermissionsExt};
use std::path::{Path, PathBuf};

use crate::point::KIND;
use crate::table::{self, escape};

const DIRECTORY: &str = "/run/mount";

/// Dropping it takes the line away, once nothing of this kind is mounted there.
pub struct Line {
    target: PathBuf,
    text: Vec<u8>,
}

impl Line {
    /// Only root may add one. `umount` needs none from other users.
    pub fn add(source: &str, target: &Path) -> io::Result<Self> {
        let (source, place) = (escape(source.as_bytes()), escape(target.as_os_str().as_bytes()));
        let text = [b"SRC=", &*source, b" TARGET=", &place, b" ROOT=/ OPTS=_netdev\n"].concat();
        rewrite(&text, || true)?;
        Ok(Self { target: target.to_owned(), text })
    }
}

impl Drop for Line {
    fn drop(&mut self) {
        // The next mount may be there already, with the same line. A line too many does no harm.
        let _ = rewrite(&self.text, || table::find(&self.target).is_some_and(|it| it.kind == KIND));
    }
}

/// Makes the table have `line` or not, under the lock that util-linux takes.
fn rewrite(line: &[u8], is_wanted: impl FnOnce() -> bool) -> io::Result<()> {
    fs::DirBuilder::new().recursive(true).mode(0o755).create(DIRECTORY)?;
    let [table, lock, draft] =
        ["utab", "utab.lock", "utab.dafs"].map(|it| Path::new(DIRECTORY).join(it));
    let lock = File::options().create(true).append(true).open(lock)?;
    lock.lock()?;
    let old = match fs::read(&table) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Vec::new(),
        read => read?,
    };
    let others = old.split_inclusive(|&byte| byte == b'\n').filter(|other| *other != line);
    let new = Vec::from_iter(others.chain(is_wanted().then_some(line))).concat();
    if new == old {
        return Ok(());
    }
    let mut file = File::create(&draft)?;
    file.set_permissions(fs::Permissions::from_mode(0o644))?;
    file.write_all(&new)?;
    fs::rename(draft, table)
}
