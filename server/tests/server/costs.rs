//! What a client and a delegation cost the server. `docs/cluster.md` has the command.

use std::fs;
use std::time::{Duration, Instant};

use dafs_client::Client;
use dafs_testkit::{Server, Transport};

const CLIENTS: usize = 500;
const FILES: usize = 50_000;
const IDLE: Duration = Duration::from_secs(40);

/// Resident bytes, descriptors, threads and microseconds of CPU.
fn usage(server: &mut Server) -> [f64; 4] {
    let pid = server.process().pid();
    let number = |path: String, at: usize| {
        fs::read_to_string(path).unwrap().split(' ').nth(at).unwrap().parse::<f64>().unwrap()
    };
    let list = |name| fs::read_dir(format!("/proc/{pid}/{name}")).unwrap().flatten();
    let cpu = list("task").map(|task| number(format!("{}/schedstat", task.path().display()), 0));
    [
        number(format!("/proc/{pid}/statm"), 1) * rustix::param::page_size() as f64,
        list("fd").count() as f64,
        list("task").count() as f64,
        cpu.sum::<f64>() / 1e3,
    ]
}

fn cost<T>(server: &mut Server, what: &str, count: usize, work: impl FnOnce(&Server) -> T) -> T {
    let (before, result, after) = (usage(server), work(server), usage(server));
    let [bytes, descriptors, threads, cpu] =
        std::array::from_fn(|at| (after[at] - before[at]) / count as f64);
    println!("{what}: {bytes:.0} bytes, {descriptors:.1} fds, {threads:.1} threads, {cpu:.0} µs");
    result
}

fn connect(server: &Server) -> Client {
    Client::connect(&server.url("cache=64K")).unwrap()
}

#[test]
#[ignore = "a measurement"]
fn measure_the_costs() {
    let mut server = Server::start(Transport::Tcp);
    let all = |server: &Server| (0..CLIENTS).map(|_| connect(server)).collect::<Vec<_>>();
    let clients = cost(&mut server, "a client", CLIENTS, all);
    let idle_seconds = CLIENTS * IDLE.as_secs() as usize;
    cost(&mut server, "an idle client's second", idle_seconds, |_| std::thread::sleep(IDLE));
    restart(&mut server, &clients[0], &format!("{CLIENTS} clients"), CLIENTS);
    drop(clients);

    let mut server = Server::start(Transport::Tcp);
    let name = |n| format!("{}/{n}", n / 1000);
    (0..FILES).for_each(|n| server.put(name(n), b""));
    let clients = [connect(&server), connect(&server)];
    for (client, what) in clients.iter().zip(["a file's first holder", "each further holder"]) {
        let hold_all = |_: &Server| (0..FILES).for_each(|n| drop(client.open(name(n)).unwrap()));
        cost(&mut server, what, FILES, hold_all);
    }
    let status: serde_json::Value = serde_json::from_str(&clients[0].status().unwrap()).unwrap();
    println!("{} delegations", status["totals"]["delegations"]);
    restart(&mut server, &clients[0], &format!("{} held files", 2 * FILES), 2 * FILES);
}

fn restart(server: &mut Server, client: &Client, what: &str, count: usize) {
    server.restart();
    let start = Instant::now();
    client.usage("/").unwrap();
    let cpu = usage(server)[3] / count as f64;
    println!("recovery of {what}: {:.2?}, {cpu:.0} µs each", start.elapsed());
}
