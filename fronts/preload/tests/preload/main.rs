//! Real programs under `dafs run`.

mod command;
mod fio;
mod like_a_disk;
mod limits;
mod processes;

use std::ffi::OsStr;
use std::path::{Path, PathBuf};
use std::process::Command;

use dafs_testkit::{Finished, Process, Server, Transport, built, dafs};

/// A server whose lease outlasts any test, so that a process that leaves its delegations behind
/// makes the test fail and not merely slow.
fn server(transport: Transport) -> Server {
    built("libdafs_preload.so");
    Server::builder(transport).args(["--lease", "3000"]).start()
}

fn prefix(server: &Server) -> PathBuf {
    server.home().join("remote/volume")
}

/// `program` under the shim, with the prefix in `$D`.
fn under_shim(server: &Server, options: &str, program: &[impl AsRef<OsStr>]) -> Command {
    std::fs::create_dir_all(server.home().join("remote")).unwrap();
    let mut command = server.command(dafs());
    command.arg("run").arg(server.url(options)).arg("--at").arg(prefix(server)).arg("--");
    command.args(program).env("D", prefix(server)).env("LC_ALL", "C").env("TZ", "UTC");
    command
}

fn bash(server: &Server, script: &str) -> Finished {
    Process::run(under_shim(server, "", &["bash", "-c", script]))
}

fn source(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/preload/programs").join(name)
}

/// Builds one of the C or C++ programs.
fn compile(server: &Server, name: &str) -> PathBuf {
    let binary = server.home().join(name).with_extension("");
    let mut compiler = Command::new(if name.ends_with(".c") { "cc" } else { "c++" });
    compiler.args(["-O1", "-D_FORTIFY_SOURCE=2", "-Wall", "-Werror", "-pthread", "-o"]);
    compiler.arg(&binary).arg(source(name));
    Process::run(compiler).success();
    binary
}
