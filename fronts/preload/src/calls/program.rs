//! What the kernel is given to start a program, which may lie on the volume.

use std::ffi::{CStr, CString, c_char, c_int};
use std::io::Read;
use std::os::fd::{AsRawFd, IntoRawFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;

use dafs_client::Result;
use rustix::fs::{MemfdFlags, memfd_create};

use crate::argument::Text;
use crate::inside::{self, checked, fail, system};
use crate::location::as_path;
use crate::place::{Care, c_string};
use crate::settings::{self, VARIABLES};
use crate::target::{At, Routed, Target};
use crate::{record, reserved};

/// Linux's limits on a `#!` line, and on interpreters that are scripts themselves.
const MAX_LINE: usize = 256;
const MAX_INTERPRETERS: u32 = 4;

/// The arguments or the environment, as C passes them.
pub type List = *const Text;

pub struct Program {
    pub path: CString,
    arguments: Vec<CString>,
    environment: Vec<CString>,
    /// A copy in memory of a binary on the volume, which `path` names.
    copy: Option<OwnedFd>,
}

/// What a file on the volume turns out to be.
enum Content {
    /// The words of its `#!` line.
    Script(Vec<CString>),
    Binary(OwnedFd),
}

impl Program {
    /// # Safety
    /// Each list is null, or ends with a null pointer.
    pub unsafe fn new(at: At, arguments: List, environment: List) -> Result<Self> {
        // SAFETY: the caller says so.
        let (arguments, environment) = unsafe { (strings(arguments), strings(environment)) };
        let path = at.path.get().map_or(fail(libc::EFAULT), |path| Ok(path.to_owned()))?;
        let mut program =
            Self { path, arguments, environment: with_shim(environment)?, copy: None };
        let (mut dir, mut flags) = (at.dir, at.flags);
        for _ in 0..=MAX_INTERPRETERS {
            // SAFETY: the path is not changed during the call.
            let at = At::new(dir, unsafe { Text::new(&program.path) }, flags);
            match at.try_remote(Care::Quick, content)? {
                Routed::Local(moved) => {
                    if let Some(moved) = moved {
                        program.path = moved;
                    }
                    return Ok(program);
                }
                Routed::Served(Content::Binary(copy)) => {
                    program.path = c_string(record::link(copy.as_raw_fd()))?;
                    program.copy = Some(copy);
                    return Ok(program);
                }
                Routed::Served(Content::Script(words)) => {
                    let script = match dir {
                        libc::AT_FDCWD => program.path.clone(),
                        _ if program.path.is_empty() => c_string(format!("/dev/fd/{dir}"))?,
                        _ if program.path.as_bytes().starts_with(b"/") => program.path.clone(),
                        _ => c_string(
                            [format!("/dev/fd/{dir}/").as_bytes(), program.path.as_bytes()]
                                .concat(),
                        )?,
                    };
                    program.interpret(words, script);
                    (dir, flags) = (libc::AT_FDCWD, 0);
                }
            }
        }
        fail(libc::ELOOP)
    }

    /// `/bin/sh` on a file that has no `#!` line, as `execvp` runs it.
    ///
    /// # Safety
    /// As for [`new`](Self::new).
    pub unsafe fn shell(script: &CStr, arguments: List, environment: List) -> Result<Self> {
        // SAFETY: the caller says so, and the path is static.
        let mut program =
            unsafe { Self::new(At::followed(Text::new(c"/bin/sh")), arguments, environment) }?;
        program.interpret(vec![c"/bin/sh".into()], script.into());
        Ok(program)
    }

    fn interpret(&mut self, mut words: Vec<CString>, script: CString) {
        self.path = words[0].clone();
        words.push(script);
        self.arguments.splice(..self.arguments.len().min(1), words);
    }

    /// Calls `start` with the path, the arguments and the environment.
    pub fn start<T>(&self, start: impl FnOnce(Text, List, List) -> T) -> T {
        let pointers = |all: &[CString]| -> Vec<*const c_char> {
            all.iter().map(|it| it.as_ptr()).chain([std::ptr::null()]).collect()
        };
        let (arguments, environment) = (pointers(&self.arguments), pointers(&self.environment));
        // SAFETY: the path outlives the call.
        start(
            unsafe { Text::new(&self.path) },
            arguments.as_ptr().cast(),
            environment.as_ptr().cast(),
        )
    }
}

impl Drop for Program {
    fn drop(&mut self) {
        if let Some(copy) = self.copy.take() {
            inside::run(|| drop(copy));
        }
    }
}

unsafe fn strings(list: List) -> Vec<CString> {
    if list.is_null() {
        return Vec::new();
    }
    // SAFETY: the caller passes a list that ends with a null pointer.
    (0..).map_while(|at| unsafe { list.add(at).read() }.get().map(CStr::to_owned)).collect()
}

/// Puts back what a program took out of its child's environment, as `env -i` does. A mount would
/// not vanish either. An empty `DAFS_RUN_AT` is the way to leave the shim behind.
fn with_shim(mut environment: Vec<CString>) -> Result<Vec<CString>> {
    let settings = settings::loaded();
    let value = |environment: &[CString], name: &str| {
        let mut values =
            environment.iter().map(|entry| entry.as_bytes().strip_prefix(name.as_bytes()));
        values.find_map(|rest| rest?.strip_prefix(b"=")).map(<[u8]>::to_vec)
    };
    let ours = [settings.url.as_bytes(), &settings.prefix, &settings.base];
    match value(&environment, VARIABLES[1]) {
        Some(prefix) if prefix.is_empty() => return Ok(environment),
        Some(_) => {}
        None => {
            for (name, value) in VARIABLES.iter().zip(ours) {
                environment.push(c_string([name.as_bytes(), b"=", value].concat())?);
            }
        }
    }
    let others = value(&environment, "LD_PRELOAD").unwrap_or_default();
    if !others.split(|byte| b": ".contains(byte)).any(|library| library == settings.library) {
        environment.retain(|entry| !entry.as_bytes().starts_with(b"LD_PRELOAD="));
        let separator = if others.is_empty() { &b""[..] } else { b":" };
        environment
            .push(c_string([b"LD_PRELOAD=", &others[..], separator, &settings.library].concat())?);
    }
    Ok(environment)
}

fn content(target: Target<'_>) -> Result<Content> {
    let (mut file, name) = target.by_path(|client, path, _| {
        let path = as_path(path);
        client.access(path, libc::X_OK)?;
        if !client.metadata(path)?.is_file() {
            return fail(libc::EACCES);
        }
        Ok((client.open(path)?, path.file_name().unwrap_or_default().to_owned()))
    })?;
    let mut head = Vec::new();
    (&file).take(MAX_LINE as u64).read_to_end(&mut head)?;
    if let Some(line) = head.strip_prefix(b"#!") {
        let line =
            line.split(|byte| b"\n\0".contains(byte)).next().unwrap_or_default().trim_ascii();
        let (interpreter, argument) =
            line.split_at(line.iter().take_while(|byte| !byte.is_ascii_whitespace()).count());
        let words =
            [interpreter, argument.trim_ascii()].into_iter().filter(|word| !word.is_empty());
        let words: Vec<_> = words.map(c_string).collect::<Result<_>>()?;
        return if words.is_empty() { fail(libc::ENOEXEC) } else { Ok(Content::Script(words)) };
    }
    if !head.starts_with(b"\x7fELF") {
        return fail(libc::ENOEXEC);
    }
    let name = &name.as_bytes()[..name.len().min(200)];
    let copy = memfd_create(name, MemfdFlags::CLOEXEC).map_err(system)?;
    // SAFETY: it is owned. Out of the way, it survives what `posix_spawn` does to low numbers.
    let mut copy: std::fs::File =
        unsafe { std::os::fd::FromRawFd::from_raw_fd(reserved::keep(copy.into_raw_fd())) };
    std::io::copy(&mut head.chain(&mut file), &mut copy)?;
    Ok(Content::Binary(copy.into()))
}

/// Whether a file can be started. A failed `exec` would have cost the process its session.
pub fn check_executable(dir: c_int, path: &CStr) -> Result<()> {
    // SAFETY: the path is a C string, and a `stat` may be all zeros.
    unsafe {
        let mut stat: libc::stat = std::mem::zeroed();
        checked(libc::fstatat(dir, path.as_ptr(), &mut stat, libc::AT_EMPTY_PATH))?;
        let runs = stat.st_mode & libc::S_IFMT == libc::S_IFREG
            && (path.is_empty()
                || libc::faccessat(dir, path.as_ptr(), libc::X_OK, libc::AT_EACCESS) == 0);
        if runs { Ok(()) } else { fail(libc::EACCES) }
    }
}

/// The file that `name` stands for, by the rules of `execvp`.
pub fn search(name: Text) -> Result<CString> {
    let name = name.bytes();
    if name.is_empty() {
        return fail(libc::ENOENT);
    }
    if name.contains(&b'/') {
        return c_string(name);
    }
    // SAFETY: the result is null or a C string. Rust's own lock may be held in a forked child.
    let path = unsafe { libc::getenv(c"PATH".as_ptr()).as_ref().map(|path| CStr::from_ptr(path)) };
    let mut errno = libc::ENOENT;
    for dir in path.unwrap_or(c"/bin:/usr/bin").to_bytes().split(|&byte| byte == b':') {
        let candidate = c_string([if dir.is_empty() { b"." } else { dir }, b"/", name].concat())?;
        match check_executable(libc::AT_FDCWD, &candidate) {
            Ok(()) => return Ok(candidate),
            Err(error) if error.errno() == libc::EACCES => errno = libc::EACCES,
            Err(_) => {}
        }
    }
    fail(errno)
}
