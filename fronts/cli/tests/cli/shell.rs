//! Runs command lines as a user types them.

use std::process::Command;

use dafs_testkit::{Finished, Process, Server, dafs};

/// Runs `script` in the server's home, where `export` is the exported directory. `$V` is the
/// address of the volume, and `dafs` is on the path.
pub fn sh(server: &Server, script: &str) -> Finished {
    Process::run(command(server, script))
}

pub fn command(server: &Server, script: &str) -> Command {
    let path = format!("{}:{}", dafs().parent().unwrap().display(), std::env::var("PATH").unwrap());
    let mut command = server.command("bash");
    command.args(["-euo", "pipefail", "-c", &format!("umask 022; {script}")]);
    command.env("V", format!("{}/{}", server.address(), Server::VOLUME)).env("PATH", path);
    command.env("DAFS_OPTIONS", "cache=4M");
    command
}
