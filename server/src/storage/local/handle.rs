//! `name_to_handle_at`, which rustix lacks.

use std::os::fd::{AsRawFd, BorrowedFd};

use rustix::path::Arg;

use crate::storage::{Handle, HandleKind};

/// `struct file_handle`, with room for the largest handle.
#[repr(C)]
struct Raw {
    len: u32,
    kind: i32,
    bytes: [u8; libc::MAX_HANDLE_SZ as usize],
}

#[allow(unsafe_code)]
pub(super) fn of(dir: BorrowedFd<'_>, name: &[u8], kind: HandleKind) -> Option<Handle> {
    let flags = match kind {
        HandleKind::Full => libc::AT_EMPTY_PATH,
        HandleKind::FileId => libc::AT_EMPTY_PATH | libc::AT_HANDLE_FID,
    };
    let (mut raw, mut mount) = (Raw { len: libc::MAX_HANDLE_SZ as u32, kind: 0, bytes: [0; _] }, 0);
    let result = name.into_with_c_str(|name| {
        let (dir, handle) = (dir.as_raw_fd(), (&raw mut raw).cast());
        // SAFETY: `name` ends with NUL, and `handle` has the layout and the room that it states.
        Ok(unsafe { libc::name_to_handle_at(dir, name.as_ptr(), handle, &mut mount, flags) })
    });
    let len = raw.bytes.len().min(raw.len as usize);
    (result == Ok(0)).then(|| Handle::from_slice(&raw.bytes[..len]))
}
