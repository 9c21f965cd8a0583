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
use rustix::mount::{MountFlags, UnmountFlags};
use rustix::net::{RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags};
use rustix::process::{getegid, geteuid};

const DEVICE: &str = "/dev/fuse";
const HELPER: &str = "fusermount3";

/// A directory that is fit to mount on.
#[derive(Debug)]
pub struct MountPoint(PathBuf);

impl MountPoint {
    /// Checks the directory, and that this machine has FUSE.
    pub fn new(directory: &Path) -> io::Result<Self> {
        let refuse = |why: &str| io::Error::other(format!("cannot mount on {directory:?}: {why}"));
        let unmount = format!("unmount it with `{HELPER} -u`");
        let found = rustix::fs::statx(CWD, directory, AtFlags::STATX_FORCE_SYNC, StatxFlags::TYPE)
            .map_err(|errno| match errno {
                Errno::NOENT => refuse("there is no such directory; make it with `mkdir`"),
                Errno::NOTCONN => refuse(&format!("it is busy with a dead mount; {unmount}")),
                _ => refuse(&io::Error::from(errno).to_string()),
            })?;
        if u32::from(found.stx_mode) & libc::S_IFMT != libc::S_IFDIR {
            return Err(refuse("it is not a directory; name an empty directory"));
        }
        if found.stx_attributes.contains(StatxAttributes::MOUNT_ROOT) {
            let why = format!(
                "it is busy: something is already mounted there; {unmount}, or name another"
            );
            return Err(refuse(&why));
        }
        if !Path::new(DEVICE).exists() {
            return Err(no_device(Errno::NOENT));
        }
        Ok(Self(directory.canonicalize()?))
    }

    /// Mounts, and gives the device. `source` is what the mount table shows.
    pub(crate) fn mount(
        &self,
        source: &str,
        for_everyone: bool,
        read_only: bool,
    ) -> io::Result<OwnedFd> {
        if !geteuid().is_root() {
            return self.mount_by_helper(source, read_only);
        }
        let device = rustix::fs::open(DEVICE, OFlags::RDWR | OFlags::CLOEXEC, Mode::empty())
            .map_err(no_device)?;
        let options = CString::new(format!(
            "fd={},rootmode=40000,user_id=0,group_id={},default_permissions{}",
            device.as_raw_fd(),
            getegid().as_raw(),
            if for_everyone { ",allow_other" } else { "" },
        ))?;
        let mut flags = MountFlags::NOSUID | MountFlags::NODEV;
        flags.set(MountFlags::RDONLY, read_only);
        rustix::mount::mount(source, &self.0, "fuse.dafs", flags, &*options).map_err(|errno| {
            let remedy = match errno {
                Errno::PERM => "; a container needs `--cap-add SYS_ADMIN`, or use `dafs run`",
                _ => "",
            };
            io::Error::other(format!("cannot mount on {:?}: {errno}{remedy}", self.0))
        })?;
        Ok(device)
    }

    fn mount_by_helper(&self, source: &str, read_only: bool) -> io::Result<OwnedFd> {
        let (ours, theirs) = UnixStream::pair()?;
        let source = source.replace('\\', "\\\\").replace(',', "\\,");
        let mut helper = Command::new(HELPER);
        let access = if read_only { "ro" } else { "rw" };
        helper.arg("-o").arg(format!("{access},default_permissions,subtype=dafs,fsname={source}"));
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
            return Ok(rustix::mount::unmount(&self.0, UnmountFlags::DETACH)?);
        }
        let mut helper = Command::new(HELPER);
        helper.args(["-u", "-z"]);
        self.run(helper, "unmount")
    }

    fn run(&self, mut helper: Command, action: &str) -> io::Result<()> {
        let why = match helper.arg("--").arg(&self.0).output() {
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
        Err(io::Error::other(format!("cannot {action} {:?}: {why}", self.0)))
    }
}

fn no_device(errno: Errno) -> io::Error {
    io::Error::other(format!(
        "cannot open {DEVICE}: {errno}; load it with `modprobe fuse`, give a container \
         `--device {DEVICE}`, or use `dafs run`, which needs no FUSE"
    ))
}
