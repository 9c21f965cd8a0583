//! The running test once more, in a process of its own: a client that can really be killed.

use std::env;
use std::process::Command;

use crate::Process;

const ORDER: &str = "DAFS_TEST_ORDER";

/// Starts this test again. There, [`twin_order`] gives `order`. Call it on the test's own thread.
pub fn twin(order: &str) -> Process {
    let mut command = Command::new(env::current_exe().expect("the test's own path"));
    let test = std::thread::current().name().expect("the test's name").to_owned();
    command.args(["--exact", &test, "--include-ignored", "--nocapture"]);
    command.env(ORDER, order).env_remove("DAFS_OPTIONS");
    Process::spawn(command)
}

/// What this process is to do, if it is a [`twin`].
pub fn twin_order() -> Option<String> {
    env::var(ORDER).ok()
}
