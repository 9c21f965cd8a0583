//! What the kernel says of its file systems and their mounts.

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};
use std::{fs, io};

use dafs_proto::Usage;
use rustix::fs::{StatVfsMountFlags, fstatfs, fstatvfs};
use rustix::io::Result;

use super::{Local, fd};
use crate::storage::{File, FileSystemInfo, Latency, Mount, Stat};

const RAMFS: u32 = 0x8584_58f6;
const ZFS: u32 = 0x2fc1_2fc1;
const BTRFS: u32 = libc::BTRFS_SUPER_MAGIC as u32;
const EXT4: u32 = libc::EXT4_SUPER_MAGIC as u32;
const F2FS: u32 = libc::F2FS_SUPER_MAGIC as u32;
const OVERLAY: u32 = libc::OVERLAYFS_SUPER_MAGIC as u32;
const TMPFS: u32 = libc::TMPFS_MAGIC as u32;
const XFS: u32 = libc::XFS_SUPER_MAGIC as u32;

/// A line of `/proc/self/mountinfo`.
#[derive(Debug, PartialEq, Eq)]
struct MountLine {
    device: u64,
    point: PathBuf,
    kind: String,
    /// The file system's own options.
    options: Vec<String>,
}

pub(super) fn describe(file: &File) -> Result<FileSystemInfo> {
    let (kind, fsid) = (fstatfs(fd(file))?.f_type as u32, fstatvfs(fd(file))?.f_fsid);
    let latency = match kind {
        BTRFS | EXT4 | F2FS | OVERLAY | XFS | ZFS => Latency::Disk,
        RAMFS | TMPFS => Latency::Memory,
        _ => Latency::Remote,
    };
    let splits_links =
        kind == OVERLAY && splits_links(Stat::from(Local::statx(file, b"")?).inode.device);
    Ok(FileSystemInfo { kind, fsid, latency, splits_links })
}

/// Whether the overlayfs on `device` is writable, and lacks `index=on`.
fn splits_links(device: u64) -> bool {
    let mount = all().unwrap_or_default().into_iter().find(|it| it.device == device);
    mount.is_none_or(|mount| {
        let has = |start: &str| mount.options.iter().any(|option| option.starts_with(start));
        // The kernel lists the option only where it differs from the default.
        let default = fs::read("/sys/module/overlay/parameters/index");
        let is_default = default.is_ok_and(|value| value.starts_with(b"Y"));
        has("upperdir=") && !has("index=on") && (has("index=off") || !is_default)
    })
}

pub(super) fn usage(file: &File) -> Result<Usage> {
    let usage = fstatvfs(fd(file))?;
    Ok(Usage {
        block_size: usage.f_frsize,
        blocks: usage.f_blocks,
        blocks_free: usage.f_bfree,
        blocks_available: usage.f_bavail,
        files: usage.f_files,
        files_free: usage.f_ffree,
        read_only: usage.f_flag.contains(StatVfsMountFlags::RDONLY),
    })
}

pub(super) fn mounted_beneath(root: &Path) -> io::Result<Vec<Mount>> {
    let inside = |MountLine { device, point, kind, .. }| {
        let point = point.strip_prefix(root).ok()?.to_owned();
        // What autofs has mounted has a line of its own.
        (point != Path::new("") && kind != "autofs").then_some(Mount { device, point })
    };
    let mut mounts: Vec<_> = all()?.into_iter().filter_map(inside).collect();
    mounts.sort_by(|a, b| a.point.cmp(&b.point));
    Ok(mounts)
}

/// Every mount that the server sees.
fn all() -> io::Result<Vec<MountLine>> {
    Ok(fs::read("/proc/self/mountinfo")?.split(|&byte| byte == b'\n').filter_map(parse).collect())
}

fn parse(line: &[u8]) -> Option<MountLine> {
    let fields: Vec<_> = line.split(|&byte| byte == b' ').collect();
    let (major, minor) = str::from_utf8(fields.get(2)?).ok()?.split_once(':')?;
    let dash = fields.iter().rposition(|field| *field == b"-").filter(|&at| at > 5)?;
    let text = |at: usize| fields.get(at).map(|field| String::from_utf8_lossy(field).into_owned());
    // A source that is called "-" follows the real separator.
    let dash = if fields[dash - 2] == b"-" { dash - 2 } else { dash };
    Some(MountLine {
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_line_is_read_whatever_its_names() {
        let expected = MountLine {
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
