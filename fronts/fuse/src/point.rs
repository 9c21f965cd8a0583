//! The mount point: mounting by the system call as root, and else through `fusermount3`.

use std::ffi::CString;
use std::io::{self, IoSliceMut};
use std::mem::MaybeUninit;
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use rustix::fs::{AtFlags, CWD, Mode, OFlags, StatxAttributes, StatxFlags};
use rustix::io::Errno;
use rustix::mount::UnmountFlags;
use rustix::net::{RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags};
use rustix::process::{getegid, geteuid};

use crate::Flags;
use crate::device::MAX_TRANSFER;
use crate::table::{self, Mounted};
use crate::utab::Line;

/// The type in the table of mounts.
pub(crate) const KIND: &str = "fuse.dafs";
const DEVICE: &str = "/dev/fuse";
const HELPER: &str = "fusermount3";

/// A directory that is fit to mount on.
#[derive(Debug)]
pub struct MountPoint {
    path: PathBuf,
    /// A mount whose process has died is still there.
    has_dead_mount: bool,
}

impl MountPoint {
    /// Checks the directory, and that this machine has FUSE.
    pub fn new(directory: &Path) -> io::Result<Self> {
        let refuse = |why: &str| io::Error::other(format!("cannot mount on {directory:?}: {why}"));
        let unmount = format!("unmount it with `{HELPER} -u`");
        let kind = resolve(directory).ok().and_then(|path| table::find(&path)).map(|it| it.kind);
        let flags = AtFlags::STATX_FORCE_SYNC | AtFlags::NO_AUTOMOUNT;
        let found = rustix::fs::statx(CWD, directory, flags, StatxFlags::TYPE);
        let has_dead_mount = found.as_ref().is_err_and(|errno| *errno == Errno::NOTCONN)
            && kind.as_deref() == Some(KIND);
        match found {
            Err(_) if has_dead_mount => {}
            Err(Errno::NOENT) => {
                return Err(refuse("there is no such directory; make it with `mkdir`"));
            }
            Err(Errno::NOTCONN) => {
                return Err(refuse(&format!("it is busy with a dead mount; {unmount}")));
            }
            Err(errno) => return Err(refuse(&io::Error::from(errno).to_string())),
            Ok(found) if u32::from(found.stx_mode) & libc::S_IFMT != libc::S_IFDIR => {
                return Err(refuse("it is not a directory; name an empty directory"));
            }
            // An automounter waits there for this very mount.
            Ok(_) if kind.as_deref() == Some("autofs") => {}
            Ok(found) if found.stx_attributes.contains(StatxAttributes::MOUNT_ROOT) => {
                let why = format!(
                    "it is busy: something is already mounted there; {unmount}, or name another"
                );
                return Err(refuse(&why));
            }
            Ok(_) => {}
        }
        if !Path::new(DEVICE).exists() {
            return Err(no_device(Errno::NOENT));
        }
        Ok(Self { path: resolve(directory)?, has_dead_mount })
    }

    /// Mounts, and gives the device. `source` is what the mount table shows.
    pub(crate) fn mount(
        &self,
        source: &str,
        for_everyone: bool,
        flags: Flags,
    ) -> io::Result<OwnedFd> {
        // Only now, so that programs get errors until the last moment, and not the bare directory.
        if self.has_dead_mount {
            self.unmount()?;
        }
        if !geteuid().is_root() {
            return self.mount_by_helper(source, flags);
        }
        let device = rustix::fs::open(DEVICE, OFlags::RDWR | OFlags::CLOEXEC, Mode::empty())
            .map_err(no_device)?;
        let options = CString::new(format!(
            "fd={},rootmode=40000,user_id=0,group_id={},default_permissions{}",
            device.as_raw_fd(),
            getegid().as_raw(),
            if for_everyone { ",allow_other" } else { "" },
        ))?;
        rustix::mount::mount(source, &self.path, KIND, flags.0, &*options).map_err(|errno| {
            let remedy = match errno {
                Errno::PERM => "; a container needs `--cap-add SYS_ADMIN`, or use `dafs run`",
                _ => "",
            };
            io::Error::other(format!("cannot mount on {:?}: {errno}{remedy}", self.path))
        })?;
        Ok(device)
    }

    /// Sees to it that root's `umount` calls the helper that waits for the delayed writes.
    pub(crate) fn announce(&self, source: &str) -> Option<Line> {
        let added = geteuid().is_root().then(|| Line::add(source, &self.path))?;
        let warn = |error: &io::Error| {
            tracing::warn!(
                "`umount` may not wait for delayed writes, so run `dafs sync` before it: cannot \
                 write /run/mount/utab: {error}"
            );
        };
        added.inspect_err(warn).ok()
    }

    /// Lets the kernel read ahead by whole requests, where it would stop at 128K. Only root may.
    pub(crate) fn widen_read_ahead(&self) {
        if let Some(Mounted { device, .. }) = table::find(&self.path) {
            let setting = format!("/sys/class/bdi/{device}/read_ahead_kb");
            if let Err(error) = std::fs::write(&setting, (MAX_TRANSFER >> 10).to_string()) {
                tracing::debug!("reads stay at the kernel's size: cannot write {setting}: {error}");
            }
        }
    }

    fn mount_by_helper(&self, source: &str, flags: Flags) -> io::Result<OwnedFd> {
        let (ours, theirs) = UnixStream::pair()?;
        let source = source.replace('\\', "\\\\").replace(',', "\\,");
        let mut helper = Command::new(HELPER);
        let flags = String::from_iter(flags.names().flat_map(|name| [name, ","]));
        helper.arg("-o").arg(format!("{flags}default_permissions,subtype=dafs,fsname={source}"));
        // It sends the device over the descriptor that this variable names.
        helper.env("_FUSE_COMMFD", "0").stdin(Stdio::from(OwnedFd::from(theirs)));
        self.run(helper, "mount on")?;

        let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))];
        let mut control = RecvAncillaryBuffer::new(&mut space);
        let flags = RecvFlags::CMSG_CLOEXEC;
        rustix::net::recvmsg(&ours, &mut [IoSliceMut::new(&mut [0])], &mut control, flags)?;
        let device = control.drain().find_map(|message| match message {
            RecvAncillaryMessage::ScmRights(mut descriptors) => descriptors.next(),
            _ => None,
        });
        device.ok_or_else(|| io::Error::other(format!("{HELPER} did not pass {DEVICE} on")))
    }

    /// Detaches the mount, even if programs still use it.
    pub(crate) fn unmount(&self) -> io::Result<()> {
        if geteuid().is_root() {
            return Ok(rustix::mount::unmount(&self.path, UnmountFlags::DETACH)?);
        }
        let mut helper = Command::new(HELPER);
        helper.args(["-u", "-z"]);
        self.run(helper, "unmount")
    }

    fn run(&self, mut helper: Command, action: &str) -> io::Result<()> {
        let why = match helper.arg("--").arg(&self.path).output() {
            Ok(output) if output.status.success() => return Ok(()),
            Ok(output) => {
                match String::from_utf8_lossy(&output.stderr).trim().replace('\n', "; ") {
                    said if said.contains(DEVICE) => {
                        format!(
                            "{said}; let users open it with `chmod 666 {DEVICE}`, or use `dafs run`"
                        )
                    }
                    said => said,
                }
            }
            Err(error) => format!("cannot run {HELPER}: {error}; install the package fuse3"),
        };
        Err(io::Error::other(format!("cannot {action} {:?}: {why}", self.path)))
    }
}

/// The path as the table of mounts has it. It asks nothing of what is mounted there, which may be
/// dead or wait for its server.
pub(crate) fn resolve(directory: &Path) -> io::Result<PathBuf> {
    let found = rustix::fs::open(directory, OFlags::PATH | OFlags::CLOEXEC, Mode::empty())?;
    std::fs::read_link(format!("/proc/self/fd/{}", found.as_raw_fd()))
}

fn no_device(errno: Errno) -> io::Error {
    io::Error::other(format!(
        "cannot open {DEVICE}: {errno}; load it with `modprobe fuse`, give a container \
         `--device {DEVICE}`, or use `dafs run`, which needs no FUSE"
    ))
}
