//! Making connections through a socket file.

use std::fs::{self, File, Permissions};
use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::os::unix::fs::{FileTypeExt, MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::time::Duration;

use dafs_os::memory::{Memory, Sharing};
use rustix::event::PollFlags;
use rustix::io::Errno;
use rustix::net::{self, AddressFamily, SocketAddrUnix, SocketFlags, SocketType};

use super::control::{Control, Packet, VERSION};
use super::mapping::Mapping;
use super::{Shm, Side, channel};
use crate::waker::{Deadline, is_ready};
use crate::{Error, Peer, handshake};

const BACKLOG: i32 = 4096;
const FLAGS: SocketFlags = SocketFlags::CLOEXEC.union(SocketFlags::NONBLOCK);
const PAUSE: Duration = Duration::from_millis(5);
/// How long a server waits for another that is starting in the same directory.
const TURN: Duration = Duration::from_secs(2);

fn socket() -> Result<OwnedFd, Errno> {
    net::socket_with(AddressFamily::UNIX, SocketType::SEQPACKET, FLAGS, None)
}

fn dial(path: &Path) -> Result<OwnedFd, Errno> {
    let socket = dafs_os::descriptor::kept(socket()?);
    net::connect(&socket, &SocketAddrUnix::new(path)?)?;
    Ok(socket)
}

pub(crate) fn connect(path: &Path, deadline: Deadline) -> Result<Shm, Error> {
    let control = loop {
        match dial(path) {
            Err(Errno::AGAIN) if deadline.left().is_some() => std::thread::sleep(PAUSE),
            dialed => break Control(dialed.map_err(|cause| Error::os("the socket", cause))?),
        }
    };
    loop {
        match control.receive()? {
            Some((Packet::Rings { version: VERSION }, Some(fd))) => {
                return Shm::new(control, Mapping::new(fd.as_fd(), channel::SIZE)?, Side::Client);
            }
            Some(_) => return Err(handshake::other_version()),
            None => {
                let left = deadline.left().ok_or_else(handshake::too_slow)?;
                is_ready(control.fd(), PollFlags::IN, left);
            }
        }
    }
}

/// Dropping it removes the socket file.
pub(crate) struct Listener {
    socket: OwnedFd,
    path: PathBuf,
    inode: u64,
}

impl Listener {
    pub(crate) fn bind(path: &Path) -> Result<Self, Error> {
        // Two servers that both find a stale socket must not remove each other's new one.
        let _turn = lock_directory(path);
        let found = fs::symlink_metadata(path);
        if found.as_ref().is_ok_and(|it| !it.file_type().is_socket()) {
            let reason = "a file that is not a socket is in the way; choose another path";
            return Err(Error::new(libc::EEXIST, reason));
        }
        let listen = || {
            if found.is_ok() && dial(path).err() == Some(Errno::CONNREFUSED) {
                fs::remove_file(path)?;
            }
            let socket = socket()?;
            net::bind(&socket, &SocketAddrUnix::new(path)?)?;
            let inode = fs::symlink_metadata(path)?.ino();
            let listener = Self { socket, path: path.to_owned(), inode };
            // The server decides who comes in, by the credentials.
            fs::set_permissions(path, Permissions::from_mode(0o666))?;
            net::listen(&listener.socket, BACKLOG)?;
            io::Result::Ok(listener)
        };
        listen().map_err(|cause| Error::os("the socket", cause))
    }

    pub(crate) fn fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }

    /// A caller, if one is waiting.
    pub(crate) fn accept(&self) -> Result<Option<Caller>, Error> {
        let failed = |cause: io::Error| Error::os("cannot accept a connection", cause);
        match net::accept_with(&self.socket, FLAGS) {
            Ok(socket) => {
                let peer = credentials(socket.as_fd()).map_err(failed)?;
                Ok(Some(Caller { control: Control(socket), peer }))
            }
            Err(Errno::AGAIN | Errno::INTR | Errno::CONNABORTED) => Ok(None),
            Err(cause) => Err(failed(cause.into())),
        }
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        if fs::symlink_metadata(&self.path).is_ok_and(|it| it.ino() == self.inode) {
            let _ = fs::remove_file(&self.path);
        }
    }
}

/// Anyone can lock a directory, so a lock that does not come soon is done without.
fn lock_directory(socket: &Path) -> Option<File> {
    let (dir, deadline) = (File::open(socket.parent()?).ok()?, Deadline::after(TURN));
    while let Err(fs::TryLockError::WouldBlock) = dir.try_lock() {
        std::thread::sleep(PAUSE.min(deadline.left()?));
    }
    Some(dir)
}

/// A process that has connected and waits for its rings.
pub(crate) struct Caller {
    control: Control,
    pub(crate) peer: Peer,
}

impl Caller {
    pub(crate) fn answer(self, deadline: Deadline) -> Result<(Shm, Peer), Error> {
        let failed = |cause: io::Error| Error::os("cannot make the rings", cause);
        let memory = Memory::new(channel::SIZE, Sharing::Shared).map_err(failed)?;
        let fd = memory.memfd().ok_or_else(|| failed(io::ErrorKind::Unsupported.into()))?;
        let rings = Mapping::new(fd, channel::SIZE)?;
        self.control.send(Packet::Rings { version: VERSION }, Some(fd), deadline)?;
        Ok((Shm::new(self.control, rings, Side::Server)?, self.peer))
    }
}

fn credentials(socket: BorrowedFd<'_>) -> io::Result<Peer> {
    // The pid is 0 if the peer is in another pid namespace, which rustix's type cannot hold.
    let [pid, uid, gid] = option(socket, libc::SO_PEERCRED)?[..] else {
        return Err(io::ErrorKind::InvalidData.into());
    };
    Ok(Peer::Local { uid, gid, groups: option(socket, libc::SO_PEERGROUPS)?, pid })
}

/// A socket option that is a list of 32-bit words.
fn option(socket: BorrowedFd<'_>, name: i32) -> io::Result<Vec<u32>> {
    let mut words = vec![0_u32; 64];
    loop {
        let mut len = size_of_val(&*words) as libc::socklen_t;
        let value = words.as_mut_ptr().cast();
        // SAFETY: `value` has room for `len` bytes.
        let outcome = unsafe {
            libc::getsockopt(socket.as_raw_fd(), libc::SOL_SOCKET, name, value, &mut len)
        };
        let error = io::Error::last_os_error();
        words.resize(len as usize / 4, 0);
        match outcome {
            0 => return Ok(words),
            _ if error.raw_os_error() == Some(libc::ERANGE) => {}
            _ => return Err(error),
        }
    }
}
