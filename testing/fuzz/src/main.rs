//! Runs one target under libFuzzer, in a scratch directory. `scripts/fuzz` starts it.

#![no_main]

use std::sync::LazyLock;

static TARGET: LazyLock<fn(&[u8])> = LazyLock::new(|| {
    let name = std::env::var("DAFS_FUZZ_TARGET").unwrap_or_default();
    dafs_fuzz::target(&name).unwrap_or_else(|| panic!("there is no target named {name:?}"))
});

libfuzzer_sys::fuzz_target!(|input: &[u8]| TARGET(input));
