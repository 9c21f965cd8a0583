//! The `dafs` command, against a real server.

mod copying;
mod listing;
mod manual;
mod shell;
