//! The kernel's list of mounts, and what an export does with those inside it.

use std::ffi::OsString;
use std::os::fd::AsFd;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::{fs, io};

use dafs_proto::Rights;
use rustix::io::{Errno, Result};

use super::{Export, Node, Storage};

/// A line of `/proc/self/mountinfo`.
#[derive(Debug, PartialEq, Eq)]
pub(super) struct Mount {
    pub device: u64,
    point: PathBuf,
    kind: String,
    /// The file system's own options.
    pub options: Vec<String>,
}

/// Every mount that the server sees.
pub(super) fn all() -> io::Result<Vec<Mount>> {
    Ok(fs::read("/proc/self/mountinfo")?.split(|&byte| byte == b'\n').filter_map(parse).collect())
}

fn parse(line: &[u8]) -> Option<Mount> {
    let fields: Vec<_> = line.split(|&byte| byte == b' ').collect();
    let (major, minor) = str::from_utf8(fields.get(2)?).ok()?.split_once(':')?;
    let dash = fields.iter().rposition(|field| *field == b"-").filter(|&at| at > 5)?;
    let text = |at: usize| fields.get(at).map(|field| String::from_utf8_lossy(field).into_owned());
    // A source that is called "-" follows the real separator.
    let dash = if fields[dash - 2] == b"-" { dash - 2 } else { dash };
    Some(Mount {
        device: rustix::fs::makedev(major.parse().ok()?, minor.parse().ok()?),
        point: OsString::from_vec(unescape(fields[4])).into(),
        kind: text(dash + 1)?,
        options: text(dash + 3)?.split(',').map(str::to_owned).collect(),
    })
}

/// The kernel writes a space, tab, newline or backslash as a backslash and three octal digits.
fn unescape(field: &[u8]) -> Vec<u8> {
    let mut parts = field.split(|&byte| byte == b'\\');
    let mut bytes = parts.next().unwrap_or_default().to_vec();
    for (digits, rest) in parts.filter_map(|part| part.split_at_checked(3)) {
        bytes.push(digits.iter().fold(0, |byte, digit| byte << 3 | digit & 7));
        bytes.extend(rest);
    }
    bytes
}

impl Export {
    /// Visits each file system that is mounted at several places in the export, at the first of
    /// them by name. Otherwise its inode numbers would depend on which place a client uses first.
    pub fn settle_repeated_mounts(&self) -> io::Result<()> {
        let mounts = self.mounts()?;
        for mount in &mounts {
            if mounts.iter().filter(|other| other.device == mount.device).count() > 1 {
                // What the server cannot reach, no client can.
                let _ = self.resolve(&mount.point);
            }
        }
        Ok(())
    }

    /// Syncs every file system of the export, and says whether it had reason to: this server has
    /// written, or one before it may have left data in this host's cache of a network file system.
    pub fn sync_file_systems(&self) -> io::Result<bool> {
        let is_remote = self.file_systems.lock().values().any(|it| it.storage == Storage::Remote);
        if !is_remote && !self.has_written.load(Relaxed) {
            return Ok(false);
        }
        let sync = |top: &Arc<Node>| match top.is_dir() || top.is_file() {
            true => self.descriptor(top, Rights::READ)?.sync_file_system(),
            false => Ok(()),
        };
        // One that fails is no reason to leave the others unsynced.
        let mut result = sync(&self.root);
        for mount in self.mounts()? {
            match self.resolve(&mount.point) {
                // The server cannot reach it, or another mount hides it.
                Err(Errno::ACCESS | Errno::NOENT | Errno::NOTDIR) => {}
                top => result = result.and(top.and_then(|top| sync(&top))),
            }
        }
        Ok(result.map(|()| true)?)
    }

    /// The mounts inside the export, in order, with their paths from its root.
    fn mounts(&self) -> io::Result<Vec<Mount>> {
        if dafs_os::simulation::simulator().is_some() {
            return Ok(Vec::new());
        }
        let root = self.descriptor(&self.root, Rights::NONE)?;
        let (dir, number) = self.path_of(&root);
        let root = rustix::fs::readlinkat(dir, number.as_c_str(), Vec::new())?;
        let root = PathBuf::from(OsString::from_vec(root.into_bytes()));
        let inside = |mount: Mount| {
            let point = mount.point.strip_prefix(&root).ok()?.to_owned();
            // What autofs has mounted has a line of its own.
            (point != Path::new("") && mount.kind != "autofs").then_some(Mount { point, ..mount })
        };
        let mut mounts: Vec<_> = all()?.into_iter().filter_map(inside).collect();
        mounts.sort_by(|a, b| a.point.cmp(&b.point));
        Ok(mounts)
    }

    fn resolve(&self, path: &Path) -> Result<Arc<Node>> {
        path.iter().try_fold(self.root.clone(), |dir, name| {
            let fd = self.descriptor(&dir, Rights::NONE)?;
            Ok(self.lookup(&dir, fd.as_fd(), name.as_bytes())?.ok_or(Errno::NOENT)?.0)
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_line_is_read_whatever_its_names() {
        let expected = Mount {
            device: rustix::fs::makedev(0, 45),
            point: "/srv/a b\\c".into(),
            kind: "overlay".into(),
            options: vec!["rw".into(), "index=on".into()],
        };
        for rest in ["- overlay o", "shared:1 master:2 - overlay -", "- overlay -"] {
            let line = format!("36 35 0:45 / /srv/a\\040b\\134c rw {rest} rw,index=on");
            assert_eq!(parse(line.as_bytes()).as_ref(), Some(&expected), "{line}");
        }
        assert_eq!(parse(b""), None);
    }
}
