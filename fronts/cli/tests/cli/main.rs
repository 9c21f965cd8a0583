//! The `dafs` command, against a real server.

mod bench;
mod cache;
mod copying;
mod listing;
mod manual;
mod operating;
mod shell;
mod status;
