//! Keeps the shim mapped once it is loaded.

fn main() {
    println!("cargo::rerun-if-changed=build.rs");
    // The client's threads and the exit handlers would outlive their code after a `dlclose`.
    println!("cargo::rustc-link-arg-cdylib=-Wl,-z,nodelete");
}
