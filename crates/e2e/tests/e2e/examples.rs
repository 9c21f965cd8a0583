//! The Rust examples run.

use dafs_testkit::{Process, Server, Transport, built};

#[test]
fn the_short_example_runs() {
    let server = Server::start(Transport::Tcp);
    let mut example = server.command(built("examples/hello"));
    example.arg(server.address());
    assert_eq!(Process::run(example).success(), "hello, world\n");
}
