//! Builds the preload shim into the binary when that is installed alone.
//!
//! `cargo install` copies no library, and stable cargo gives a package no way to ask for another's
//! shared library. So in a checkout that cargo made, or with `DAFS_EMBED_SHIM` set, this runs a
//! second cargo. Any other build leaves the shim beside the binary and embeds nothing.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fs, io};

fn main() -> io::Result<()> {
    println!("cargo::rerun-if-changed=build.rs");
    println!("cargo::rerun-if-env-changed=DAFS_EMBED_SHIM");
    let out = PathBuf::from(variable("OUT_DIR")?);
    let workspace = Path::new(&variable("CARGO_MANIFEST_DIR")?).join("../..");
    let embedded = out.join("embedded-shim");
    if !workspace.join(".cargo-ok").exists() && env::var_os("DAFS_EMBED_SHIM").is_none() {
        return fs::write(embedded, []);
    }
    for sources in ["client-lib", "crates", "dafs-proto", "fronts/capi", "fronts/preload"] {
        println!("cargo::rerun-if-changed={}", workspace.join(sources).display());
    }
    let (target, profile) = (variable("TARGET")?, variable("PROFILE")?);
    let mut cargo = Command::new(variable("CARGO")?);
    cargo.current_dir(&workspace).args(["build", "--locked", "--package", "dafs-preload"]);
    cargo.args(["--target", &target, "--target-dir"]).arg(out.join("shim"));
    if !cargo
        .args((profile == "release").then_some("--release"))
        .stdout(io::stderr())
        .status()?
        .success()
    {
        return Err(io::Error::other("cannot build the preload shim"));
    }
    fs::copy(out.join(format!("shim/{target}/{profile}/libdafs_preload.so")), embedded).map(drop)
}

fn variable(name: &str) -> io::Result<String> {
    env::var(name).map_err(|error| io::Error::other(format!("{name}: {error}")))
}
