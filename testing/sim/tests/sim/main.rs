//! The promises hold under faults, a seed replays, and the checks can fail.

use std::process::Command;

fn simulate(args: &str) -> (bool, String) {
    let output =
        Command::new(env!("CARGO_BIN_EXE_dafs-sim")).args(args.split(' ')).output().unwrap();
    (output.status.success(), String::from_utf8([output.stdout, output.stderr].concat()).unwrap())
}

#[test]
#[cfg_attr(not(feature = "simulation"), ignore = "it needs --features dafs-sim/simulation")]
fn hundreds_of_seeds_keep_every_promise() {
    let (passed, report) = simulate("--count 300");
    assert!(passed && report.contains("300 seeds passed"), "{report}");
}

#[test]
#[cfg_attr(not(feature = "simulation"), ignore = "it needs --features dafs-sim/simulation")]
fn faults_that_few_seeds_have_keep_every_promise() {
    for wishes in [
        "--count 40 --faults disk-full",
        "--count 20 --faults sync-failure",
        "--count 20 --faults disk-stall,slow-link",
        "--count 40 --faults suspend",
        "--count 30 --faults path-loss",
        "--count 40 --faults state-failure,client-stall,server-crash",
        "--count 30 --faults stop-in-grace,overflow-in-grace",
        "--count 2 --faults server-crash,overflow-in-grace --clients 64",
        "--count 40 --faults reboot,server-crash,outage",
        // A read looks for its file just as a rename replaces it.
        "--seed 17410",
        // The end of a file is recalled during a truncation that leaves its last block dirty.
        "--seed 24150",
    ] {
        let (passed, report) = simulate(wishes);
        assert!(passed, "{wishes}: {report}");
    }
}

#[test]
#[cfg_attr(not(feature = "simulation"), ignore = "it needs --features dafs-sim/simulation")]
fn a_seed_replays_exactly_with_and_without_a_trace() {
    let schedule = |args: String| {
        let report = simulate(&args).1;
        report.split_once("; schedule ").unwrap_or_else(|| panic!("{report}")).1[..16].to_owned()
    };
    let schedules = Vec::from_iter((0..8).map(|seed| schedule(format!("--seed {seed}"))));
    for (seed, first) in schedules.iter().enumerate() {
        assert_eq!(schedule(format!("--seed {seed} --trace")), *first, "seed {seed}");
        assert!(!schedules[..seed].contains(first));
    }
}

#[test]
#[cfg_attr(not(feature = "simulation"), ignore = "it needs --features dafs-sim/simulation")]
fn planted_bugs_are_found() {
    for bug in ["skip-lease-check", "skip-fsync", "no-fencing"] {
        let shows_wrong_data = |seed| {
            let (passed, report) = simulate(&format!("--seed {seed} --plant {bug}"));
            !passed && (report.contains("a stale read") || report.contains("a synced write"))
        };
        assert!((0..1000).any(shows_wrong_data), "{bug}");
    }
}

#[test]
#[cfg_attr(not(feature = "simulation"), ignore = "it needs --features dafs-sim/simulation")]
fn a_removed_file_that_ends_with_its_server_is_found() {
    let is_stale = |seed| {
        let (passed, report) =
            simulate(&format!("--seed {seed} --plant no-hidden-link --faults server-crash"));
        !passed && report.contains(&format!("errno {}", libc::ESTALE))
    };
    assert!((0..1000).any(is_stale));
}
