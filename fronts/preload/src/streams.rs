//! Stdio. The C library's streams reach the kernel through a table of functions, not through the
//! symbols that the shim defines, so the shim puts its own functions in that table.
//!
//! Every `FILE` then works on any descriptor: `stdout` after a `dup2`, C++'s `cout`, and wide
//! streams too, which a stream made by `fopencookie` could not give.

use std::ffi::{CStr, c_int, c_void};
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicUsize};

use crate::inside::tell;
use crate::table::serves;

const TABLES: [&CStr; 2] = [c"_IO_file_jumps", c"_IO_wfile_jumps"];
/// The length of a table.
const SLOTS: usize = 21;
const ERROR_SEEN: c_int = 0x20;

static REDIRECTED: AtomicBool = AtomicBool::new(false);

/// The start of `FILE`, which `bits/types/struct_FILE.h` makes part of the ABI.
#[repr(C)]
pub struct Stream {
    flags: c_int,
    _buffers: [usize; 13],
    pub fd: c_int,
    _more: [c_int; 7],
    /// The position, or -1 if it is to be asked for.
    pub offset: i64,
}

unsafe extern "C-unwind" {
    fn _IO_file_read(stream: *mut Stream, buffer: *mut c_void, len: isize) -> isize;
    fn _IO_file_write(stream: *mut Stream, data: *const c_void, len: isize) -> isize;
    fn _IO_file_seek(stream: *mut Stream, offset: i64, whence: c_int) -> i64;
    fn _IO_file_stat(stream: *mut Stream, stat: *mut libc::stat) -> c_int;
    fn _IO_file_close(stream: *mut Stream) -> c_int;
    fn fcloseall() -> c_int;
}

/// Edits the tables, once a process has a descriptor on the volume.
#[inline]
pub fn redirect() {
    if !REDIRECTED.load(Acquire) {
        edit_tables();
    }
}

#[cold]
fn edit_tables() {
    // Not a `Once`: a forked child would wait for ever for a thread that it does not have.
    static EDITOR: AtomicUsize = AtomicUsize::new(0);
    let pid = std::process::id() as usize;
    if EDITOR.swap(pid, Acquire) == pid {
        while !REDIRECTED.load(Acquire) {
            std::thread::yield_now();
        }
        return;
    }
    let changes = [
        (c"_IO_file_read", read as *const () as usize),
        (c"_IO_file_write", write as *const () as usize),
        (c"_IO_file_seek", seek as *const () as usize),
        (c"_IO_file_stat", stat as *const () as usize),
        (c"_IO_file_close", close as *const () as usize),
    ];
    let changes = changes.map(|(name, ours)| (symbol(name), ours));
    // SAFETY: those are the tables, and each function is replaced by one of its own type.
    if !TABLES.iter().all(|table| unsafe { edit(symbol(table), &changes) }) {
        tell(
            "this C library's stdio cannot be redirected, so it fails on the volume: use dafs mount",
        );
    }
    REDIRECTED.store(true, Release);
}

fn symbol(name: &CStr) -> usize {
    // SAFETY: the name is a C string.
    unsafe { libc::dlsym(libc::RTLD_NEXT, name.as_ptr()) as usize }
}

/// Replaces by value, so that a table with another layout is left as it is.
unsafe fn edit(table: usize, changes: &[(usize, usize)]) -> bool {
    if table == 0 {
        return false;
    }
    // SAFETY: the caller passes a table, which is aligned and lives for ever.
    let slots = unsafe { std::slice::from_raw_parts(table as *const AtomicUsize, SLOTS) };
    let find = |&(old, new): &(usize, usize)| {
        slots.iter().find(|slot| [old, new].contains(&slot.load(Relaxed))).map(|slot| (slot, new))
    };
    let Some(edits) = changes.iter().map(find).collect::<Option<Vec<_>>>() else { return false };
    // SAFETY: it takes no pointer.
    let page = unsafe { libc::sysconf(libc::_SC_PAGESIZE) } as usize;
    edits.into_iter().all(|(slot, new)| {
        let start = (slot.as_ptr() as usize & !(page - 1)) as *mut c_void;
        // SAFETY: the page holds data, and gets back the protection that it had.
        unsafe {
            let read_only = !is_writable(slot);
            if read_only && libc::mprotect(start, page, libc::PROT_READ | libc::PROT_WRITE) != 0 {
                return false;
            }
            slot.store(new, Release);
            !read_only || libc::mprotect(start, page, libc::PROT_READ) == 0
        }
    })
}

/// Asks the kernel to add nothing to the slot, which it refuses if the page is read-only.
fn is_writable(slot: &AtomicUsize) -> bool {
    let add_zero = libc::FUTEX_OP(libc::FUTEX_OP_ADD, 0, libc::FUTEX_OP_CMP_EQ, 0);
    let (operation, word) = (libc::FUTEX_WAKE_OP | libc::FUTEX_PRIVATE_FLAG, slot.as_ptr());
    // SAFETY: the slot is alive, and keeps its value.
    unsafe { libc::syscall(libc::SYS_futex, word, operation, 0, 0usize, word, add_zero) >= 0 }
}

/// Does early what `exit` does last: writes what streams hold, and puts back what they read ahead.
pub fn flush_for_exit() {
    if REDIRECTED.load(Acquire) {
        // SAFETY: in glibc this closes nothing, and leaves the streams unbuffered.
        unsafe { fcloseall() };
    }
}

/// Defines one of the table's functions: `$ours` for a descriptor on the volume, else the original.
macro_rules! slot {
    ($name:ident = $original:ident($stream:ident, $fd:ident $(, $argument:ident: $type:ty)*) -> $result:ty $ours:block) => {
        unsafe extern "C-unwind" fn $name($stream: *mut Stream $(, $argument: $type)*) -> $result {
            // SAFETY: stdio passes a stream that it has locked, and what the original takes.
            unsafe {
                let $fd = (*$stream).fd;
                if serves($fd) $ours else { $original($stream $(, $argument)*) }
            }
        }
    };
}

slot!(read = _IO_file_read(stream, fd, buffer: *mut c_void, len: isize) -> isize {
    libc::read(fd, buffer, len as usize)
});

slot!(write = _IO_file_write(stream, fd, data: *const c_void, len: isize) -> isize {
    let mut done = 0;
    while done < len {
        let count = libc::write(fd, data.offset(done), (len - done) as usize);
        if count < 0 {
            (*stream).flags |= ERROR_SEEN;
            break;
        }
        done += count;
    }
    if (*stream).offset >= 0 {
        (*stream).offset += done as i64;
    }
    done
});

slot!(seek = _IO_file_seek(stream, fd, offset: i64, whence: c_int) -> i64 {
    libc::lseek(fd, offset, whence)
});

slot!(stat = _IO_file_stat(stream, fd, stat: *mut libc::stat) -> c_int { libc::fstat(fd, stat) });

slot!(close = _IO_file_close(stream, fd) -> c_int { libc::close(fd) });
