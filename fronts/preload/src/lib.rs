//! Internal to dafs: the library that `dafs run` preloads. `docs/preload.md` says what it promises.
//!
//! It defines the C library's file functions (`calls`). Each asks whether its path (`place`) or its
//! descriptor (`table`) is on the volume. If not, it goes on to the C library; if so, it enters the
//! shim (`inside`) and uses the process's client (`session`).
//!
//! A file on the volume has a real descriptor, of a memfd that can be neither read nor written, so
//! a call that the shim does not see fails. Before another process can inherit the descriptor, the
//! memfd is filled with what that process needs to carry on (`record`).
#![cfg(all(target_env = "gnu", any(target_arch = "x86_64", target_arch = "aarch64")))]

#[macro_use]
mod hook;

mod argument;
mod bits;
mod calls;
mod cwd;
mod description;
mod inside;
mod location;
mod place;
mod record;
mod reserved;
mod session;
mod settings;
mod signals;
mod streams;
mod table;
mod target;

#[used]
// SAFETY: the section holds pointers to functions that need no argument.
#[unsafe(link_section = ".init_array")]
static AT_LOAD: extern "C" fn() = at_load;

/// Until this has run, and without the variables that `dafs run` sets, every call passes through.
extern "C" fn at_load() {
    inside::run(|| {
        if settings::load() {
            reserved::start();
            session::start();
            table::find_inherited();
            cwd::find_inherited();
        }
    });
}
