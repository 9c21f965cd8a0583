//! Compiles C programs against the library.

use std::path::{Path, PathBuf};
use std::process::Command;

use dafs_testkit::{Process, Server, built};

#[derive(Clone, Copy)]
pub enum Linking {
    Shared,
    Static,
    /// The C library is linked in too.
    FullyStatic,
}

/// A path from the root of this crate.
pub fn source(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(path)
}

/// A compiler that finds the header, and takes warnings as errors.
pub fn compiler(name: &str) -> Command {
    let mut command = Command::new(name);
    command.args(["-Wall", "-Wextra", "-Werror", "-I"]).arg(source("include"));
    command
}

/// Compiles `path`, and gives the command that runs it as a client of `server`.
pub fn compile(server: &Server, path: &str, linking: Linking) -> Command {
    let program = server.home().join("program");
    let mut cc = compiler("cc");
    cc.arg(source(path)).arg("-o").arg(&program);
    let shared = built("libcdafs.so");
    let directory = shared.parent().unwrap();
    match linking {
        Linking::Shared => cc.arg("-L").arg(directory).arg("-lcdafs"),
        Linking::Static => cc.arg(built("libcdafs.a")).args(["-Wl,-S", "-ldl", "-lm"]),
        Linking::FullyStatic => cc.arg(built("libcdafs.a")).args(["-Wl,-S", "-static", "-lm"]),
    };
    cc.arg("-pthread");
    Process::run(cc).success();
    let mut command = server.command(program);
    command.env("LD_LIBRARY_PATH", directory).env("DAFS_OPTIONS", "cache=4M");
    command
}

/// The output of the test program `name`, which must succeed.
pub fn run(server: &Server, name: &str, linking: Linking) -> String {
    Process::run(compile(server, &format!("tests/capi/c/{name}.c"), linking)).success()
}
