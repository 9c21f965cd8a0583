//! Several connections for one session: data spreads over them, and losing one loses no call.

use std::fs;

use dafs_client::{Client, File, Lock};
use dafs_testkit::{Server, Transport, in_guest, pattern, wait_until};

use crate::clients::{connect, open, read, server, total, write};
use crate::relay::Relay;

const LEN: usize = 8 << 20;

fn await_paths(client: &Client, count: u64) {
    wait_until("the paths have joined", || client.counter("paths") == Some(count));
}

/// A client whose main connection takes the first relay, and whose path takes the second.
fn over_two_links(server: &Server, options: &str) -> (Client, [Relay; 2]) {
    let relays = [(); 2].map(|()| Relay::to(server));
    let (first, second, key) = (relays[0].address(), relays[1].address(), server.key());
    let url = format!("tcp://{first},{second}?key={}&connections=2&{options}", key.display());
    let client = Client::connect(&url).unwrap();
    await_paths(&client, 1);
    (client, relays)
}

/// Writes a pattern and syncs it. Then reads another from a file that is not cached.
fn move_data(server: &Server, client: &Client, file: &File, seed: u64) {
    let len = if in_guest() { LEN / 8 } else { LEN };
    let (ours, theirs, name) = (pattern(seed, len), pattern(!seed, len), format!("source-{seed}"));
    write(file, 0, &ours);
    file.sync_all().unwrap();
    assert!(fs::read(server.export().join("file")).unwrap() == ours);
    connect(server, "cache=0").write(&name, &theirs).unwrap();
    assert!(read(&client.open(&name).unwrap(), 0, len) == theirs);
}

fn paths_carry_data_before_and_after_a_restart(transport: Transport) {
    let mut server = server(transport);
    for (seed, options) in [(0, "cache=32M"), (2, "cache=0"), (4, "register=elastic")] {
        let client = connect(&server, &format!("connections=3&{options}"));
        let file = open(&client, "file");
        for seed in [seed, seed + 1] {
            if seed % 2 == 1 {
                server.restart();
            }
            // Once a call has returned, the count is that of the new server's paths.
            file.sync_all().unwrap();
            await_paths(&client, 2);
            let before = client.counter("path_bytes");
            // A path is taken only while the main connection is busy.
            wait_until("a path has carried data", || {
                move_data(&server, &client, &file, seed);
                client.counter("path_bytes") > before
            });
        }
        client.disconnect().unwrap();
    }
}

#[test]
fn paths_carry_data_before_and_after_a_restart_over_tcp() {
    paths_carry_data_before_and_after_a_restart(Transport::Tcp);
}

#[test]
#[ignore = "needs an RDMA device"]
fn paths_carry_data_before_and_after_a_restart_over_rdma() {
    paths_carry_data_before_and_after_a_restart(Transport::Rdma);
}

#[test]
fn each_address_of_the_server_carries_a_share_and_the_server_sees_one_client() {
    let server = server(Transport::Tcp);
    let (client, relays) = over_two_links(&server, "cache=32M&encrypt=on");
    wait_until("both links have carried data", || {
        move_data(&server, &client, &open(&client, "file"), 1);
        relays.iter().all(|relay| relay.bytes_carried() > 1 << 19)
    });
    wait_until("the other client has left", || total(&client, "clients") == 1);
    assert_eq!(client.counter("reconnects"), Some(0));
}

#[test]
fn a_connection_that_breaks_under_data_loses_no_call_and_comes_back() {
    for (lost, options) in [(0, "cache=32M"), (1, "cache=32M"), (0, "cache=0"), (1, "cache=0")] {
        let server = server(Transport::Tcp);
        let (client, relays) = over_two_links(&server, options);
        let file = open(&client, "file");
        let (relay, data) = (&relays[lost], pattern(1, 64).repeat(LEN / 64));
        relay.cut_before(&pattern(1, 64).leak()[..16]);
        wait_until("the link breaks under a write", || {
            file.set_len(0).unwrap();
            write(&file, 0, &data);
            file.sync_all().unwrap();
            assert!(fs::read(server.export().join("file")).unwrap() == data);
            relay.is_cut()
        });
        relay.mend();
        await_paths(&client, 1);

        let (reconnects, data) = (client.counter("reconnects"), pattern(2, 64).repeat(LEN / 64));
        relay.cut_before(&pattern(2, 64).leak()[..16]);
        wait_until("the link breaks under a read", || {
            connect(&server, "cache=0").write("source", &data).unwrap();
            assert!(client.read("source").unwrap() == data);
            relay.is_cut()
        });
        assert!(client.counter("reconnects") > reconnects);
    }
}

#[test]
fn a_link_that_falls_silent_costs_no_call_and_no_lock() {
    for lost in [0, 1] {
        // The client's patience is its `timeout`, far less than the lease.
        let server = server(Transport::Tcp);
        let (client, relays) = over_two_links(&server, "cache=32M&timeout=12");
        let file = open(&client, "file");
        file.try_lock(&Lock::whole_file()).unwrap();
        relays[lost].fall_silent();
        move_data(&server, &client, &file, 1);
        assert!(open(&connect(&server, ""), "file").try_lock(&Lock::whole_file()).is_err());
        assert_eq!(client.counter("writes_lost"), Some(0));
    }
}

#[test]
fn a_recall_brings_home_the_writes_of_a_client_with_paths() {
    let server = server(Transport::Tcp);
    let clients = [(); 2].map(|()| connect(&server, "cache=32M&connections=4"));
    clients.iter().for_each(|client| await_paths(client, 3));
    let files = clients.each_ref().map(|client| open(client, "file"));
    for turn in 0..4 {
        write(&files[turn % 2], 0, &pattern(turn as u64, LEN / 2));
        assert!(read(&files[1 - turn % 2], 0, LEN) == pattern(turn as u64, LEN / 2));
    }
}

#[test]
fn an_address_of_another_server_is_passed_over() {
    let ours = server(Transport::Tcp);
    let other = server(Transport::Tcp);
    let hosts = [&ours, &other].map(|it| it.address().trim_start_matches("tcp://")).join(",");
    let url = format!("tcp://{hosts}?key={}&connections=2", ours.key().display());
    let client = Client::connect(&url).unwrap();
    await_paths(&client, 1);
    move_data(&ours, &client, &open(&client, "file"), 1);
    assert_eq!(fs::read_dir(other.export()).unwrap().count(), 0);
}
