//! The C library's functions that read directories by themselves: `scandir`, `glob` and `nftw`.
//! These are built on the shim's own directory streams, outside the shim, as they call the program.

use std::ffi::{CStr, CString, c_char, c_int, c_void};

use dafs_client::Result;
use libc::dirent64;
use rustc_hash::FxHashSet;

use crate::argument::Text;
use crate::inside::{answer, checked, errno, fail, failed, set_errno};
use crate::place::{Care, c_string};
use crate::target::{At, Routed};

type Filter = Option<unsafe extern "C-unwind" fn(*const dirent64) -> c_int>;
type Order = Option<unsafe extern "C" fn(*const c_void, *const c_void) -> c_int>;
/// The callback of `ftw` takes the first three.
type Visit = unsafe extern "C-unwind" fn(*const c_char, &libc::stat, c_int, &[c_int; 2]) -> c_int;

const GLOB_ALTDIRFUNC: c_int = 1 << 9;
const FTW_PHYS: c_int = 1;
const FTW_MOUNT: c_int = 2;
const FTW_CHDIR: c_int = 4;
const FTW_DEPTH: c_int = 8;
const FTW_ACTIONRETVAL: c_int = 16;
const FTW_SKIP_SUBTREE: c_int = 2;
const FTW_SKIP_SIBLINGS: c_int = 3;

/// The kinds of file that `nftw` tells apart, in the order of their numbers.
#[derive(Clone, Copy, PartialEq)]
enum Kind {
    File,
    Directory,
    Unreadable,
    Unknown,
    Link,
    DirectoryDone,
    BrokenLink,
}

/// `glob_t`, with the fields that the `libc` crate hides.
#[repr(C)]
struct Glob {
    _results: [usize; 3],
    flags: c_int,
    /// `closedir`, `readdir`, `opendir`, `lstat` and `stat`.
    functions: [*const (); 5],
}

fn touches_volume(at: At) -> bool {
    !matches!(at.try_remote(Care::Quick, |_| Ok(())), Ok(Routed::Local(None)))
}

fn entries(dir: c_int, path: &CStr) -> Result<Vec<dirent64>> {
    // SAFETY: the stream is used only here, and an entry is as long as it says.
    unsafe {
        let flags = libc::O_RDONLY | libc::O_DIRECTORY | libc::O_CLOEXEC;
        let fd = checked(libc::openat(dir, path.as_ptr(), flags))?;
        let stream = checked(libc::fdopendir(fd)).inspect_err(|_| _ = libc::close(fd))?;
        let mut all = Vec::new();
        set_errno(0);
        while let Some(entry) = std::ptr::NonNull::new(libc::readdir64(stream)) {
            let mut copy: dirent64 = std::mem::zeroed();
            let len = usize::from((*entry.as_ptr()).d_reclen).min(size_of::<dirent64>());
            (&raw mut copy).cast::<u8>().copy_from_nonoverlapping(entry.as_ptr().cast(), len);
            all.push(copy);
        }
        let error = errno();
        libc::closedir(stream);
        if error == 0 { Ok(all) } else { fail(error) }
    }
}

unsafe fn scan(
    dir: c_int,
    path: Text,
    into: *mut *mut *mut dirent64,
    filter: Filter,
    order: Order,
) -> Result<c_int> {
    let mut all = entries(dir, path.get().unwrap_or_default())?;
    // SAFETY: the caller passes what `scandir` takes, and frees the list and its entries.
    unsafe {
        all.retain(|entry| filter.is_none_or(|filter| filter(entry) != 0));
        let list =
            checked(libc::calloc(all.len() + 1, size_of::<usize>()))?.cast::<*mut dirent64>();
        for (at, entry) in all.iter().enumerate() {
            let copy = libc::malloc(size_of::<dirent64>()).cast::<dirent64>();
            if copy.is_null() {
                (0..at).for_each(|at| libc::free(list.add(at).read().cast()));
                libc::free(list.cast());
                return fail(libc::ENOMEM);
            }
            copy.write(*entry);
            list.add(at).write(copy);
        }
        if order.is_some() {
            libc::qsort(list.cast(), all.len(), size_of::<usize>(), order);
        }
        into.write(list);
    }
    Ok(all.len() as c_int)
}

struct Walk {
    visit: Visit,
    flags: c_int,
    device: Option<u64>,
    /// The directories seen, where links are followed and could lead in a circle.
    seen: FxHashSet<(u64, u64)>,
}

impl Walk {
    fn start(path: Text, visit: Visit, flags: c_int) -> Result<c_int> {
        if flags & FTW_CHDIR != 0 {
            return fail(libc::EOPNOTSUPP);
        }
        let text = path.bytes();
        let slashes = text.iter().skip(1).rev().take_while(|&&byte| byte == b'/').count();
        let mut walk = Self { visit, flags, device: None, seen: FxHashSet::default() };
        let result = walk.enter(&c_string(&text[..text.len() - slashes])?, 0)?;
        Ok(if walk.skips(result, FTW_SKIP_SIBLINGS) { 0 } else { result })
    }

    fn skips(&self, result: c_int, action: c_int) -> bool {
        self.flags & FTW_ACTIONRETVAL != 0 && result == action
    }

    fn look(&self, path: &CStr, level: c_int) -> Result<(Kind, libc::stat)> {
        // SAFETY: a `stat` may be all zeros, and the path is a C string.
        unsafe {
            let mut stat: libc::stat = std::mem::zeroed();
            let follows = self.flags & FTW_PHYS == 0;
            let look = if follows { libc::stat } else { libc::lstat };
            let kind = match checked(look(path.as_ptr(), &mut stat)) {
                Ok(_) if stat.st_mode & libc::S_IFMT == libc::S_IFDIR => Kind::Directory,
                Ok(_) if stat.st_mode & libc::S_IFMT == libc::S_IFLNK => Kind::Link,
                Ok(_) => Kind::File,
                Err(error) if !matches!(error.errno(), libc::ENOENT | libc::EACCES) => {
                    return Err(error);
                }
                Err(_) if follows && libc::lstat(path.as_ptr(), &mut stat) == 0 => Kind::BrokenLink,
                Err(error) if level == 0 => return Err(error),
                Err(_) => Kind::Unknown,
            };
            Ok((kind, stat))
        }
    }

    fn enter(&mut self, path: &CStr, level: c_int) -> Result<c_int> {
        let (kind, stat) = self.look(path, level)?;
        let elsewhere =
            kind != Kind::Unknown && *self.device.get_or_insert(stat.st_dev) != stat.st_dev;
        let again = kind == Kind::Directory && !self.seen.insert((stat.st_dev, stat.st_ino));
        if again || (elsewhere && self.flags & FTW_MOUNT != 0) {
            return Ok(0);
        }
        let name_at = path.to_bytes().iter().rposition(|&byte| byte == b'/').map_or(0, |at| at + 1);
        let (visit, position) = (self.visit, [name_at as c_int, level]);
        // SAFETY: that is what the program's function takes.
        let report = |kind: Kind| unsafe { visit(path.as_ptr(), &stat, kind as c_int, &position) };
        let result = match (kind == Kind::Directory).then(|| entries(libc::AT_FDCWD, path)) {
            None => report(kind),
            Some(Err(error)) if error.errno() == libc::EACCES => report(Kind::Unreadable),
            Some(Err(error)) => return Err(error),
            Some(Ok(all)) if self.flags & FTW_DEPTH != 0 => {
                match self.descend(path, &all, level)? {
                    0 => report(Kind::DirectoryDone),
                    stop => stop,
                }
            }
            Some(Ok(all)) => match report(Kind::Directory) {
                0 => self.descend(path, &all, level)?,
                stop => stop,
            },
        };
        Ok(if self.skips(result, FTW_SKIP_SUBTREE) { 0 } else { result })
    }

    fn descend(&mut self, dir: &CStr, all: &[dirent64], level: c_int) -> Result<c_int> {
        for entry in all {
            // SAFETY: an entry's name ends with a NUL.
            let name = unsafe { CStr::from_ptr(entry.d_name.as_ptr()) }.to_bytes();
            if name != b"." && name != b".." {
                let path: CString = c_string([dir.to_bytes(), b"/", name].concat())?;
                match self.enter(&path, level + 1)? {
                    0 => {}
                    result if self.skips(result, FTW_SKIP_SIBLINGS) => break,
                    stop => return Ok(stop),
                }
            }
        }
        Ok(0)
    }
}

hooks! {
    fn scandir | scandir64(path: Text, into: *mut *mut *mut dirent64, filter: Filter, order: Order) -> c_int =
        |_| scandirat(libc::AT_FDCWD, path, into, filter, order);

    fn scandirat | scandirat64(dir: c_int, path: Text, into: *mut *mut *mut dirent64, filter: Filter, order: Order) -> c_int = |next| {
        if !At::new(dir, path, 0).may_be_ours() {
            return next(dir, path, into, filter, order);
        }
        answer(scan(dir, path, into, filter, order))
    };

    fn glob | glob64(pattern: Text, flags: c_int, on_error: *const c_void, found: *mut Glob) -> c_int = |next| {
        if flags & GLOB_ALTDIRFUNC != 0 || found.is_null() || !At::followed(pattern).may_be_ours() {
            return next(pattern, flags, on_error, found);
        }
        (*found).functions = [
            libc::closedir as _,
            libc::readdir64 as _,
            libc::opendir as _,
            libc::lstat as _,
            libc::stat as _,
        ];
        let result = next(pattern, flags | GLOB_ALTDIRFUNC, on_error, found);
        (*found).flags &= !GLOB_ALTDIRFUNC;
        result
    };

    fn nftw | nftw64(path: Text, visit: Visit, open_limit: c_int, flags: c_int) -> c_int = |next| {
        if !touches_volume(At::name(path)) {
            return next(path, visit, open_limit, flags);
        }
        answer(Walk::start(path, visit, flags))
    };

    fn ftw | ftw64(path: Text, visit: Visit, open_limit: c_int) -> c_int = |next| {
        if !touches_volume(At::name(path)) {
            return next(path, visit, open_limit);
        }
        answer(Walk::start(path, visit, 0))
    };

    // It would take the working directory for an empty one. Coreutils and find have their own.
    fn fts_open | fts64_open(paths: *const Text, options: c_int, order: *const c_void) -> *mut c_void = |next| {
        let mut given = (0..).map(|at| paths.add(at).read()).take_while(|path| path.get().is_some());
        if crate::cwd::on_volume() || given.any(|path| touches_volume(At::name(path))) {
            return failed(libc::EOPNOTSUPP);
        }
        next(paths, options, order)
    };
}
