//! Gives the shared library its soname.

use std::os::unix::fs::symlink;
use std::path::PathBuf;

const SONAME: &str = "libcdafs.so.0";

fn main() {
    println!("cargo::rerun-if-changed=build.rs");
    println!("cargo::rustc-link-arg-cdylib=-Wl,-soname,{SONAME}");
    // The library's threads would outlive their code if `dlclose` unmapped it.
    println!("cargo::rustc-link-arg-cdylib=-Wl,-z,nodelete");

    // A program that is linked in the build tree looks for the soname there, and cargo has no
    // way to make that link.
    let out = PathBuf::from(std::env::var_os("OUT_DIR").expect("cargo sets OUT_DIR"));
    let Some(profile) = out.ancestors().nth(3) else { return };
    for directory in [profile.to_owned(), profile.join("deps")] {
        match symlink("libcdafs.so", directory.join(SONAME)) {
            Err(error) if error.kind() != std::io::ErrorKind::AlreadyExists => {
                println!("cargo::warning=cannot link {SONAME} in {}: {error}", directory.display());
            }
            _ => {}
        }
    }
}
