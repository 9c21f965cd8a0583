//! Replacing the program, and the ways to fork that skip the C library's handlers.

use std::arch::naked_asm;
use std::ffi::{c_int, c_void};

use dafs_client::Result;

use super::locks;
use super::program::{self, List, Program};
use crate::argument::Text;
use crate::inside::{self, answer, checked, errno, fail};
use crate::target::At;
use crate::{cwd, session};

unsafe extern "C" {
    static environ: List;
}

fn serves() -> bool {
    session::is_ours() && !inside::now()
}

/// Hands over the descriptors, flushes, and starts the program. It returns only if that fails.
fn replace(dir: c_int, flags: c_int, program: &Program) -> Result<c_int> {
    program::check_executable(dir, &program.path)?;
    inside::attempt(locks::check_exec)?;
    session::bequeath();
    // The next program could not tell that writes were lost, so then it does not start.
    let failure = inside::attempt(session::end_for_exec).and_then(|()| {
        // SAFETY: the lists are the program's, and end with null pointers.
        checked(program.start(|path, arguments, environment| unsafe {
            match dir {
                libc::AT_FDCWD => super::raw::kernel(
                    libc::SYS_execve,
                    [path.as_ptr() as _, arguments as _, environment as _, 0, 0, 0],
                ),
                _ => super::raw::kernel(
                    libc::SYS_execveat,
                    [dir as _, path.as_ptr() as _, arguments as _, environment as _, flags as _, 0],
                ),
            }
        }))
    });
    session::resume();
    failure.map(|_| 0)
}

unsafe fn execute(at: At, arguments: List, environment: List) -> Result<c_int> {
    if at.path.bytes().is_empty() && at.flags & libc::AT_EMPTY_PATH == 0 {
        return fail(libc::ENOENT);
    }
    // SAFETY: the caller passes what `execve` takes.
    let program = unsafe { Program::new(at, arguments, environment) }?;
    match program.path.as_bytes().starts_with(b"/") {
        true => replace(libc::AT_FDCWD, 0, &program),
        false => replace(at.dir, at.flags, &program),
    }
}

unsafe fn execute_found(name: Text, arguments: List, environment: List) -> Result<c_int> {
    let path = program::search(name)?;
    // SAFETY: the caller passes what `execvpe` takes, and the path outlives the call.
    unsafe {
        match execute(At::followed(Text::new(&path)), arguments, environment) {
            Err(error) if error.errno() == libc::ENOEXEC => {
                replace(libc::AT_FDCWD, 0, &Program::shell(&path, arguments, environment)?)
            }
            result => result,
        }
    }
}

hooks! {
    fn execve(path: Text, arguments: List, environment: List) -> c_int = |next| {
        if !serves() {
            return next(path, arguments, environment);
        }
        answer(execute(At::followed(path), arguments, environment))
    };

    fn execveat(dir: c_int, path: Text, arguments: List, environment: List, flags: c_int) -> c_int = |next| {
        if !serves() {
            return next(dir, path, arguments, environment, flags);
        }
        answer(execute(At::new(dir, path, flags), arguments, environment))
    };

    fn fexecve(fd: c_int, arguments: List, environment: List) -> c_int = |next| {
        if !serves() {
            return next(fd, arguments, environment);
        }
        answer(execute(At::new(fd, Text::new(c""), libc::AT_EMPTY_PATH), arguments, environment))
    };

    fn execvpe(name: Text, arguments: List, environment: List) -> c_int = |next| {
        if !serves() {
            return next(name, arguments, environment);
        }
        answer(execute_found(name, arguments, environment))
    };

    fn execv(path: Text, arguments: List) -> c_int = |_| execve(path, arguments, environ);
    fn execvp(name: Text, arguments: List) -> c_int = |_| execvpe(name, arguments, environ);

    // A child that shared the parent's memory would change the parent's table of descriptors.
    fn vfork | __vfork() -> libc::pid_t = |_| libc::fork();

    // The C library's parent would leave without flushing.
    fn daemon(keep_directory: c_int, keep_streams: c_int) -> c_int = |next| {
        if !serves() {
            return next(keep_directory, keep_streams);
        }
        match libc::fork() {
            0 => {}
            -1 => return -1,
            _ => libc::_exit(0),
        }
        let result = next(keep_directory, keep_streams);
        let error = errno();
        if result == 0 && keep_directory == 0 {
            inside::run(cwd::leave);
        }
        if result == 0 && keep_streams == 0 {
            (0..3).for_each(|fd| _ = super::descriptors::now_local(fd));
        }
        inside::set_errno(error);
        result
    };

    fn system(command: Text) -> c_int = |next| {
        session::bequeath();
        next(command)
    };

    fn popen(command: Text, mode: Text) -> *mut c_void = |next| {
        session::bequeath();
        next(command, mode)
    };
}

/// Defines `$name(path, ...)`, which lays its other arguments out as a list and calls
/// `$listed(path, list)`. Stable Rust cannot define a variadic function.
macro_rules! variadic {
    ($name:ident => $listed:ident) => {
        #[cfg(target_arch = "x86_64")]
        #[unsafe(naked)]
        #[unsafe(no_mangle)]
        unsafe extern "C" fn $name() {
            // The registers go where the return address was, just below the arguments on the stack.
            naked_asm!(
                "pop rax", "push r9", "push r8", "push rcx", "push rdx", "push rsi",
                "mov rsi, rsp", "push rax", "call {}",
                "pop rcx", "add rsp, 40", "push rcx", "ret",
                sym $listed,
            )
        }

        #[cfg(target_arch = "aarch64")]
        #[unsafe(naked)]
        #[unsafe(no_mangle)]
        unsafe extern "C" fn $name() {
            naked_asm!(
                "stp x6, x7, [sp, #-16]!", "stp x4, x5, [sp, #-16]!", "stp x2, x3, [sp, #-16]!",
                "stp x30, x1, [sp, #-16]!", "add x1, sp, #8", "bl {}",
                "ldr x30, [sp], #64", "ret",
                sym $listed,
            )
        }
    };
}

variadic!(execl => listed_execl);
variadic!(execlp => listed_execlp);
variadic!(execle => listed_execle);

unsafe extern "C" fn listed_execl(path: Text, arguments: List) -> c_int {
    // SAFETY: the caller ended the list with a null pointer.
    unsafe { execv(path, arguments) }
}

unsafe extern "C" fn listed_execlp(name: Text, arguments: List) -> c_int {
    // SAFETY: the caller ended the list with a null pointer.
    unsafe { execvp(name, arguments) }
}

unsafe extern "C" fn listed_execle(path: Text, arguments: List) -> c_int {
    // SAFETY: the caller ended the list with a null pointer, and the environment follows that.
    unsafe {
        let count = (0..).take_while(|&at| arguments.add(at).read().get().is_some()).count();
        execve(path, arguments, arguments.add(count + 1).cast::<List>().read())
    }
}
