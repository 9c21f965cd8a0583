//! `dafs bench` runs, reports and tidies up. How fast anything is is not for tests to say.

use std::fs;

use dafs_testkit::{Server, Transport};
use serde_json::Value;

fn results(server: &Server, args: &[&str]) -> Value {
    let printed = server.dafs([&["bench", "--scale", "smoke"], args].concat()).success();
    assert!(printed.contains("p99 us"), "{printed}");
    let json = fs::read(server.home().join("dafs-bench/results.json")).unwrap();
    serde_json::from_slice(&json).unwrap()
}

#[test]
fn every_workload_runs_on_a_server_of_its_own() {
    let server = Server::start(Transport::Shm);
    let results = results(&server, &[]);
    let ratios = results["ratios"].as_array().unwrap();
    assert!(ratios.len() > 4 && ratios.iter().all(|ratio| ratio["speed"].as_f64() > Some(0.0)));
    for plot in ["ratios", "postmark", "locality", "path", "recall", "policies"] {
        let svg = fs::read_to_string(server.home().join(format!("dafs-bench/{plot}.svg"))).unwrap();
        assert!(svg.starts_with("<svg") && svg.trim_end().ends_with("</svg>"), "{plot}");
    }
}

fn a_given_server_is_measured_and_left_as_it_was(transport: Transport) {
    let server = Server::start(transport);
    let results = results(&server, &[&server.url(""), "--only", "miss,postmark"]);
    let title = results["timings"][0]["title"].as_str().unwrap();
    assert!(title.ends_with(&format!("{transport:?}").to_lowercase()), "{title}");
    assert_eq!(fs::read_dir(server.export()).unwrap().count(), 0);
}

dafs_testkit::on_every_transport!(a_given_server_is_measured_and_left_as_it_was);

#[test]
fn an_unknown_workload_names_the_nearest() {
    let complaint = Server::start(Transport::Shm).dafs(["bench", "--only", "postmrak"]).failure();
    assert!(complaint.contains("\"postmark\""), "{complaint}");
}
