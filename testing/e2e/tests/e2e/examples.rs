//! The Rust examples run.

use dafs_testkit::{Process, Server, Transport, built};

#[test]
fn the_short_example_runs() {
    let server = Server::start(Transport::Tcp);
    let mut example = server.command(built("examples/hello"));
    example.arg(server.address());
    assert_eq!(Process::run(example).success(), "hello, world\n");
}

#[test]
fn the_example_layers_pass_calls_on_and_count_writes() {
    let server = Server::start(Transport::Tcp);
    let mut example = server.command(built("examples/layer"));
    example.arg(server.address());
    assert_eq!(Process::run(example).success(), "through two layers: 18 bytes written\n");
}
