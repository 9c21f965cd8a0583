//! What in a status needs an operator's attention, and what to do about it.

use serde_json::Value;

use crate::table::{cell, counted, entries};

/// Recalls and locks that each get a sentence of their own.
const MAX_NAMED: usize = 5;

/// A sentence for each trouble that goes on now, the worst first.
pub fn present(status: &Value) -> Vec<String> {
    let total = |name| status["totals"][name].as_u64().unwrap_or(0);
    let mut found = Vec::new();
    let mut tell =
        |applies: bool, sentence: &str| found.extend(applies.then(|| sentence.to_owned()));
    tell(
        total("state_unwritable") > 0,
        "The server cannot write its state directory, so new clients are refused. See its log.",
    );
    tell(
        total("export_displaced") > 0,
        "The exported directory was moved, removed or unmounted. Put it back before a restart.",
    );
    tell(
        status["phase"] == "grace",
        "The server has restarted, and requests wait until its clients are back or a lease is over.",
    );
    tell(
        status["phase"] == "stopping",
        "The server is stopping, and takes in delayed writes first.",
    );
    if status["reload_failure"].is_string() {
        found.push(format!("The last reload changed nothing: {}", cell(&status["reload_failure"])));
    }
    name_a_few(&mut found, "recalls are late too", late_recalls(status));
    name_a_few(&mut found, "locks are broken too", broken_locks(status));
    name_a_few(&mut found, "clients have lost their connections too", absent_clients(status));
    found
}

/// A sentence for each kind of trouble that there has been since the server started.
pub fn past(status: &Value) -> Vec<String> {
    let kinds = [
        ("failed_syncs_total", "sync", "failed on the export's disk, and may have lost data"),
        ("expired_clients_total", "client", "fell silent for a lease, or had to be evicted"),
        ("revocations_total", "recall", "got no answer for a lease"),
        ("slow_total", "request", "took long; the log names files and clients"),
    ];
    let tell = |(name, noun, what)| {
        let count = status["totals"][name].as_u64().filter(|&count| count > 0)?;
        Some(format!("{} {what}.", counted(count, noun)))
    };
    kinds.into_iter().filter_map(tell).collect()
}

fn name_a_few(found: &mut Vec<String>, rest: &str, mut sentences: Vec<String>) {
    let more = sentences.split_off(sentences.len().min(MAX_NAMED)).len();
    found.append(&mut sentences);
    found.extend((more > 0).then(|| format!("{more} more {rest}.")));
}

fn late_recalls(status: &Value) -> Vec<String> {
    let slow = status["slow_seconds"].as_f64().unwrap_or(f64::INFINITY);
    let tell = |recall: &Value| {
        let (client, path) = (client(status, &recall["session"]), cell(&recall["path"]));
        if recall["write_back_failed"] == true {
            return Some(format!(
                "The export refuses what {client} has written to {path}. Is it full or read-only?"
            ));
        }
        let waited = recall["waiting_seconds"].as_f64().filter(|&waited| waited >= slow)?;
        Some(format!(
            "Others have waited {waited:.0} s for {client} to give back {path}. If it hangs, \
             `dafs evict URL {}` ends its session.",
            recall["session"]
        ))
    };
    entries(&status["recalls"]).iter().filter_map(tell).collect()
}

fn broken_locks(status: &Value) -> Vec<String> {
    let broken = entries(&status["locks"]).iter().filter(|lock| lock["state"] == "broken");
    let tell = |lock: &Value| {
        format!(
            "The holder of a lock on {} failed, so its update may be half done. A program must \
             take that lock for repair.",
            if lock["path"].is_null() {
                format!("inode {}", lock["inode"])
            } else {
                cell(&lock["path"])
            }
        )
    };
    broken.map(tell).collect()
}

fn absent_clients(status: &Value) -> Vec<String> {
    let absent = entries(&status["clients"]).iter().filter(|it| it["state"] == "disconnected");
    let tell = |it: &Value| {
        format!(
            "The connection to {} is broken, and it has been silent for {} s. It keeps its files \
             and locks until that is {} s.",
            client(status, &it["session"]),
            it["idle_seconds"],
            status["lease_seconds"].as_f64().unwrap_or(0.0)
        )
    };
    absent.map(tell).collect()
}

fn client(status: &Value, session: &Value) -> String {
    match entries(&status["clients"]).iter().find(|client| client["session"] == *session) {
        Some(client) => format!("session {session} ({})", cell(&client["label"])),
        None => format!("session {session}"),
    }
}
