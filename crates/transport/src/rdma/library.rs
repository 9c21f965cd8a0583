//! Loads the C libraries, words their errors, and notices forks.

use std::ffi::{CStr, c_char, c_int};
use std::fmt::Display;
use std::io;
use std::ptr::NonNull;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicU32, Ordering};

use dafs_verbs_sys::{IBV_FORK_UNNEEDED, LIBRARY, Verbs};
use rustix::process::{Resource, getrlimit};
use rustix::thread::{CapabilitySet, capabilities};

use crate::Error;

/// What the verbs library finds on this host.
#[derive(Clone, Debug)]
pub struct Support {
    /// The devices that it has a driver for and may open.
    pub devices: Vec<String>,
    /// Whether the kernel keeps an application's registered memory intact across `fork`. If not,
    /// the library hides that memory from the child.
    pub fork_safe: bool,
}

/// Loads the libraries and lists the devices.
pub fn support() -> Result<Support, Error> {
    let verbs = load()?;
    let mut devices = Vec::new();
    let mut count = 0;
    // SAFETY: the list has `count` devices, which stay valid until it is freed.
    unsafe {
        let list = (verbs.ibv_get_device_list)(&mut count);
        if !list.is_null() {
            for &device in std::slice::from_raw_parts(list, count as usize) {
                let context = (verbs.ibv_open_device)(device);
                if !context.is_null() {
                    devices.push(text((*device).name.as_ptr()));
                    (verbs.ibv_close_device)(context);
                }
            }
            (verbs.ibv_free_device_list)(list);
        }
    }
    Ok(Support { devices, fork_safe: Library::get()?.kernel_copies_on_fork() })
}

/// The bytes that this process may register; none if there is no limit.
pub fn locked_memory_limit() -> Option<u64> {
    // The kernel asks for the capability in the first user namespace, where every id maps to itself.
    let is_outermost = || match std::fs::read_to_string("/proc/self/uid_map") {
        Ok(map) => map.split_whitespace().eq(["0", "0", "4294967295"]),
        Err(_) => true,
    };
    let is_capable =
        capabilities(None).is_ok_and(|it| it.effective.contains(CapabilitySet::IPC_LOCK));
    getrlimit(Resource::Memlock).current.filter(|_| !(is_capable && is_outermost()))
}

/// How many forks lie between the process that loaded the libraries and this one.
static FORKS: AtomicU32 = AtomicU32::new(0);

extern "C" fn count_fork() {
    FORKS.fetch_add(1, Ordering::Relaxed);
}

/// In a fully static program the libraries would bring a second C library, with an `errno` that
/// this one never sees.
fn is_static_program() -> bool {
    // SAFETY: the name ends with NUL, and the result is only compared.
    unsafe { libc::dlsym(libc::RTLD_DEFAULT, c"dlopen".as_ptr()) }.is_null()
}

pub(super) fn load() -> Result<&'static Verbs, Error> {
    static LOADED: OnceLock<Result<Verbs, String>> = OnceLock::new();
    if LOADED.get().is_none() && is_static_program() {
        let message = "this program is fully static, so it cannot use the RDMA libraries; link it \
                       without -static (libcdafs.a may stay), or use a tcp:// address";
        return Err(Error { errno: libc::ENODEV, message: message.into() });
    }
    // SAFETY: the library is the one that the bindings describe, and the fork handler only touches
    // an atomic.
    let loaded = LOADED.get_or_init(|| unsafe {
        libc::pthread_atfork(None, None, Some(count_fork));
        let verbs = Verbs::new(LIBRARY).map_err(|error| error.to_string())?;
        if (verbs.ibv_is_fork_initialized)() != IBV_FORK_UNNEEDED {
            // Else a fork would part this process from the adapter's rings at its next write to
            // them. It fails if the application has registered memory, and has so made its choice.
            (verbs.ibv_fork_init)();
        }
        Ok(verbs)
    });
    loaded.as_ref().map_err(|cause| Error {
        errno: libc::ENODEV,
        message: format!(
            "cannot load the RDMA libraries ({cause}); install rdma-core 35 or later, as with \
             `apt-get install librdmacm1 ibverbs-providers`, or use a tcp:// address"
        ),
    })
}

/// The libraries, as seen by the process that made an object.
///
/// A forked child shares its parent's device descriptors, so destroying an inherited object would
/// destroy the parent's. The child forgets them instead.
#[derive(Clone, Copy)]
pub(super) struct Library {
    pub verbs: &'static Verbs,
    forks: u32,
}

impl Library {
    pub fn get() -> Result<Self, Error> {
        Ok(Self { verbs: load()?, forks: FORKS.load(Ordering::Relaxed) })
    }

    /// Whether this process is a fork of the one that made the value.
    #[inline]
    pub fn is_inherited(self) -> bool {
        self.forks != FORKS.load(Ordering::Relaxed)
    }

    /// Whether a child gets a copy of registered memory at once, as from Linux 5.13 on.
    pub fn kernel_copies_on_fork(self) -> bool {
        // SAFETY: it takes no arguments and only reads the state of the library and the kernel.
        unsafe { (self.verbs.ibv_is_fork_initialized)() == IBV_FORK_UNNEEDED }
    }

    /// Whether an ancestor loaded the libraries.
    pub fn was_loaded_before_fork(self) -> bool {
        self.forks != 0
    }
}

/// Copies a string of the libraries.
///
/// # Safety
/// `string` must point to a NUL-terminated string.
pub(super) unsafe fn text(string: *const c_char) -> String {
    // SAFETY: the caller vouches for it.
    unsafe { CStr::from_ptr(string) }.to_string_lossy().into_owned()
}

/// The result of a call that returns null and sets `errno`.
pub(super) fn made<T>(object: *mut T, action: impl Display) -> Result<NonNull<T>, Error> {
    NonNull::new(object).ok_or_else(|| failure(last_errno(), action))
}

/// The result of a call that returns -1 and sets `errno`, or returns the error number.
pub(super) fn done(status: c_int, action: impl Display) -> Result<(), Error> {
    match status {
        0 => Ok(()),
        -1 => Err(failure(last_errno(), action)),
        errno => Err(failure(errno.abs(), action)),
    }
}

fn last_errno() -> i32 {
    io::Error::last_os_error().raw_os_error().filter(|&errno| errno != 0).unwrap_or(libc::EIO)
}

/// "cannot `action`", with the cause and the remedy.
pub(super) fn failure(errno: i32, action: impl Display) -> Error {
    let limit = getrlimit(Resource::Memlock).current;
    let (errno, cause) = match (errno, limit) {
        // The kernel says EPERM when the limit is zero.
        (libc::ENOMEM, Some(limit)) | (libc::EPERM, Some(limit @ 0)) => {
            let cause = format!(
                "the locked-memory limit is {}; raise it with `ulimit -l` or LimitMEMLOCK=, or on \
                 a client pass a smaller cache=",
                Size(limit)
            );
            (libc::ENOMEM, cause)
        }
        (libc::ENODEV, _) => (
            errno,
            "no RDMA device serves that address; `dafs doctor` shows what is missing".into(),
        ),
        _ => {
            return Error::os(format_args!("cannot {action}"), io::Error::from_raw_os_error(errno));
        }
    };
    Error { errno, message: format!("cannot {action}: {cause}") }
}

/// A number of bytes, for people.
pub(super) struct Size(pub u64);

impl Display for Size {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self.0 {
            bytes if bytes >= 1 << 20 => write!(out, "{} MiB", bytes >> 20),
            bytes => write!(out, "{} KiB", bytes.div_ceil(1 << 10)),
        }
    }
}
