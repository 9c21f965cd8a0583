//! The `dafs` command, against a real server.

mod bench;
mod copying;
mod listing;
mod manual;
mod shell;
