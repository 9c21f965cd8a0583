//! Hints, managers, small buffers and views, counted through a real client.

use dafs_client::{Advice, Client, File, Policy};
use dafs_testkit::{Process, Server, Transport, dafs, on_every_transport, pattern, wait_until};

use crate::clients::{connect, growth, open, put_sparse, read, server, write};

const BLOCK: u64 = 8 << 10;
/// The cache of the paper's experiments: 819 blocks.
const PAPER: &str = "cache=6552K&block=8K&readahead=0";

on_every_transport!(
    a_view_never_changes_and_never_delays_a_recall,
    elastic_registration_grows_with_demand_and_ends_when_idle
);

fn touch(file: &File, blocks: impl IntoIterator<Item = u64>) {
    for block in blocks {
        assert_eq!(file.read_at(&mut [0], (block + 1) * BLOCK - 1), Ok(1));
    }
}

fn fetched(client: &Client, file: &File, blocks: impl IntoIterator<Item = u64>) -> u64 {
    growth(client, "blocks_fetched", || touch(file, blocks))
}

#[test]
fn a_loop_a_little_larger_than_the_cache_costs_what_its_policy_promises() {
    let server = server(Transport::Shm);
    put_sparse(&server, "loop", 1024 * BLOCK);
    let [lru, mru, auto] = [Policy::Lru, Policy::Mru, Policy::Auto].map(|policy| {
        let client = connect(&server, PAPER);
        client.set_policy(0, policy).unwrap();
        fetched(&client, &client.open("loop").unwrap(), (0..9).flat_map(|_| 0..1024))
    });
    println!("LRU {lru}, MRU {mru}, AUTO {auto}");
    assert!(lru == 9216 && mru <= 2800 && auto <= 4608);
}

/// The blocks of the paper's ReadN: three groups of `n`, each read five times.
fn read_n(n: u64) -> impl Iterator<Item = u64> {
    (0..).flat_map(move |group| (0..5).flat_map(move |_| group * n..(group + 1) * n))
}

/// What ReadN fetches in three groups, in step with a Read300 that has `policy`.
fn beside(server: &Server, n: u64, policy: Policy) -> u64 {
    let client = connect(server, PAPER);
    let neighbour = client.new_manager().unwrap();
    neighbour.set_policy(0, policy).unwrap();
    let (own, other) = (client.open("own").unwrap(), neighbour.open("other").unwrap());
    let steps = read_n(n).zip(read_n(300)).take(15 * n as usize);
    steps.map(|(mine, theirs)| (touch(&other, [theirs]), fetched(&client, &own, [mine])).1).sum()
}

#[test]
fn a_foolish_manager_does_not_hurt_its_neighbour() {
    let server = server(Transport::Shm);
    ["own", "other"].into_iter().for_each(|name| put_sparse(&server, name, 2000 * BLOCK));
    for n in [390, 400, 490, 500] {
        let (oblivious, foolish) =
            (beside(&server, n, Policy::Lru), beside(&server, n, Policy::Mru));
        println!("Read{n}: {oblivious} beside LRU, {foolish} beside MRU");
        assert!(foolish * 10 <= oblivious * 11);
    }
}

#[test]
fn small_files_that_total_85_percent_of_the_cache_all_stay() {
    let (server, mut random) = (server(Transport::Shm), fastrand::Rng::with_seed(1));
    let (mut files, mut total) = (0, 0);
    while total < (8 << 20) * 85 / 100 {
        let len = random.usize(512..=32 << 10);
        server.put(files.to_string(), &pattern(files, len));
        (files, total) = (files + 1, total + len);
    }
    let client = connect(&server, "cache=8M");
    let read_all = || (0..files).for_each(|file| drop(client.read(file.to_string()).unwrap()));
    read_all();
    assert_eq!(growth(&client, "requests", read_all), 0);
}

/// What a hot file of 8 blocks fetches again, after `hint` and a scan through 16 blocks of cache.
fn refetched_after_a_scan(hint: impl FnOnce(&Client, &File, &File)) -> u64 {
    let server = server(Transport::Shm);
    ["hot", "scan"].into_iter().for_each(|name| put_sparse(&server, name, 100 * BLOCK));
    let client = connect(&server, "cache=128K&block=8K&readahead=0");
    let (hot, scan) = (client.open("hot").unwrap(), client.open("scan").unwrap());
    touch(&hot, 0..8);
    hint(&client, &hot, &scan);
    touch(&scan, 0..100);
    fetched(&client, &hot, 0..8)
}

#[test]
fn each_kind_of_hint_protects_hot_blocks_from_a_scan() {
    assert_eq!(refetched_after_a_scan(|_, _, _| {}), 8);
    assert_eq!(refetched_after_a_scan(|client, _, _| client.set_priority("hot", 1).unwrap()), 0);
    assert_eq!(refetched_after_a_scan(|client, _, _| client.set_priority("scan", -1).unwrap()), 0);
    assert_eq!(
        refetched_after_a_scan(|_, hot, _| hot.set_temporary_priority(0..=4, 1).unwrap()),
        3
    );
    assert_eq!(refetched_after_a_scan(|_, _, scan| scan.advise(0, 0, Advice::NoReuse).unwrap()), 0);
}

#[test]
fn a_temporary_priority_ends_at_the_next_reference() {
    let refetched = refetched_after_a_scan(|_, hot, _| {
        hot.set_temporary_priority(0..=7, 1).unwrap();
        touch(hot, 6..8);
    });
    assert_eq!(refetched, 2);
}

#[test]
fn advice_steers_read_ahead() {
    let server = server(Transport::Shm);
    put_sparse(&server, "file", 400 * BLOCK);
    let client = connect(&server, "block=8K");
    let file = client.open("file").unwrap();
    file.advise(0, 0, Advice::Random).unwrap();
    assert_eq!(fetched(&client, &file, 0..20), 20);
    file.advise(100 * BLOCK, 10 * BLOCK, Advice::WillNeed).unwrap();
    wait_until("the range has come", || client.counter("blocks_fetched") == Some(30));
    assert_eq!(growth(&client, "requests", || touch(&file, 100..110)), 0);
}

fn elastic_registration_grows_with_demand_and_ends_when_idle(transport: Transport) {
    let (server, bytes) = (server(transport), pattern(1, 3 << 20));
    server.put("file", &bytes);
    let client = connect(&server, "cache=64M&register=elastic");
    let registered = || client.counter("registered_bytes").unwrap();
    assert_eq!(registered(), 0);
    let made = growth(&client, "registrations", || assert!(client.read("file").unwrap() == bytes));
    assert!(made >= 3 && registered() <= 5 << 20, "{made} registrations, {} bytes", registered());
    wait_until("nothing is registered", || registered() == 0);
    let fetched =
        growth(&client, "blocks_fetched", || assert!(client.read("file").unwrap() == bytes));
    assert_eq!(fetched, 0, "the blocks went with their registration");
    client.write("copy", &bytes).unwrap();
    assert!(connect(&server, "").read("copy").unwrap() == bytes);
}

#[test]
#[ignore = "needs verbs: scripts/test runs it in the guest"]
fn rdma_keeps_within_an_ordinary_users_locked_memory() {
    let (server, bytes) = (server(Transport::Rdma), pattern(1, 12 << 20));
    server.put("file", &bytes);
    let copy = |options: &str| {
        let mut command = server.command("setpriv");
        command.args(["--bounding-set=-ipc_lock", "prlimit", "--memlock=8388608"]).arg(dafs());
        let url = |name| format!("{}/{}/{name}", server.address(), Server::VOLUME);
        command.env("DAFS_OPTIONS", options).args(["cp", &url("file"), &url("copy")]);
        Process::run(command)
    };
    assert!(copy("cache=64M&register=upfront").failure().contains("ulimit -l"));
    copy("cache=64M&register=elastic").success();
    assert!(std::fs::read(server.export().join("copy")).unwrap() == bytes);
}

fn a_view_never_changes_and_never_delays_a_recall(transport: Transport) {
    let server = server(transport);
    server.put("file", &[1; 100_000]);
    let (borrower, writer) = (connect(&server, ""), connect(&server, ""));
    let file = open(&borrower, "file");
    let views = [file.view(5).unwrap(), file.view(99_999).unwrap()];
    write(&open(&writer, "file"), 0, &[2; 50_000]);
    write(&file, 99_999, &[3]);
    assert_eq!((read(&file, 5, 1), read(&file, 99_999, 1)), (vec![2], vec![3]));
    assert!(*views[0] == [1; (16 << 10) - 5] && *views[1] == [1]);
}

#[test]
fn with_every_buffer_borrowed_reads_and_writes_still_complete() {
    let (server, bytes) = (server(Transport::Shm), pattern(1, 20 * BLOCK as usize));
    server.put("file", &bytes);
    let client = connect(&server, "cache=32K&block=8K");
    let file = open(&client, "file");
    let views: Vec<_> = (0..4).map(|block| file.view(block * BLOCK).unwrap()).collect();
    assert!(read(&file, 0, bytes.len()) == bytes);
    write(&file, 1, b"new");
    assert_eq!(read(&file, 1, 3), b"new");
    assert!(views.iter().flat_map(|view| view.iter()).eq(&bytes[..4 * BLOCK as usize]));
}
