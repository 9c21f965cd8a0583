//! `dafs doctor`: whether this host can use RDMA, and the command that mends each fault.

use std::fs;
use std::io::{self, Write};
use std::net::Ipv6Addr;
use std::path::Path;

use dafs_transport::Error;
use dafs_transport::rdma::{self, Support, Trial};
use rustix::process::{Resource, getrlimit};

/// The default cache, and a little for the connection.
const WANTED_LOCKED: u64 = 260 << 20;

const INSTALL: &str = "sudo apt-get install librdmacm1 ibverbs-providers   # elsewhere: rdma-core";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Level {
    Good,
    /// RDMA works, but not as well as it could.
    Warning,
    /// RDMA does not work.
    Fault,
}

#[derive(Debug)]
struct Finding {
    level: Level,
    subject: &'static str,
    fact: String,
    remedy: Option<String>,
}

fn good(subject: &'static str, fact: impl Into<String>) -> Finding {
    Finding { level: Level::Good, subject, fact: fact.into(), remedy: None }
}

fn bad(
    level: Level,
    subject: &'static str,
    fact: impl Into<String>,
    remedy: impl Into<String>,
) -> Finding {
    Finding { level, subject, fact: fact.into(), remedy: Some(remedy.into()) }
}

/// Prints what it finds. It fails if RDMA cannot work here.
pub fn run() -> anyhow::Result<()> {
    let mut findings = examine(Path::new("/"), rdma::support());
    let is_exempt = rdma::locked_memory_limit().is_none();
    findings.push(locked_memory(getrlimit(Resource::Memlock).current, is_exempt));
    if findings.iter().all(|finding| finding.level != Level::Fault) {
        findings.extend(judge_trials(rdma::try_addresses()));
    }
    let mut out = io::stdout().lock();
    for Finding { level, subject, fact, remedy } in &findings {
        let level = match level {
            Level::Good => "ok",
            Level::Warning => "warn",
            Level::Fault => "FAIL",
        };
        writeln!(out, "{level:<5}{subject:<15}{fact}")?;
        for line in remedy.iter().flat_map(|remedy| remedy.lines()) {
            writeln!(out, "{:<20}  {line}", "")?;
        }
    }
    anyhow::ensure!(
        findings.iter().all(|finding| finding.level != Level::Fault),
        "rdma:// cannot work here yet; tcp:// and shm:// need none of this"
    );
    Ok(writeln!(out, "RDMA is ready.")?)
}

/// `root` holds `sys` and `dev`.
fn examine(root: &Path, support: Result<Support, Error>) -> Vec<Finding> {
    let mut findings = vec![match &support {
        Ok(_) => good("libraries", "librdmacm and libibverbs load"),
        Err(error) => {
            let cause = error.message.split("; install").next().unwrap_or_default();
            bad(Level::Fault, "libraries", cause, INSTALL)
        }
    }];
    let class = root.join("sys/class/infiniband");
    let devices = names(&class);
    if devices.is_empty() {
        let interfaces = names(&root.join("sys/class/net"));
        let interface = interfaces.iter().find(|&name| name != "lo").map_or("eth0", String::as_str);
        let remedy = format!(
            "sudo modprobe mlx5_ib   # or the driver of your adapter; with none, soft-RoCE:\n\
             sudo modprobe rdma_rxe && sudo rdma link add rxe0 type rxe netdev {}",
            interface.escape_debug()
        );
        findings.push(bad(Level::Fault, "devices", "the kernel has no RDMA device", remedy));
        return findings;
    }
    let manager = fs::OpenOptions::new().write(true).open(root.join("dev/infiniband/rdma_cm"));
    findings.push(match manager {
        Ok(_) => good("rdma_cm", "the connection manager opens"),
        Err(error) => {
            let remedy = match error.kind() {
                io::ErrorKind::NotFound => "sudo modprobe rdma_ucm",
                _ => "sudo chmod a+rw /dev/infiniband/rdma_cm",
            };
            bad(Level::Fault, "rdma_cm", format!("/dev/infiniband/rdma_cm: {error}"), remedy)
        }
    });

    let (first, mut usable) = (findings.len(), false);
    for device in &devices {
        let opens = support.as_ref().is_ok_and(|found| found.devices.contains(device));
        if opens {
            findings.push(good("device", format!("{device} opens")));
        } else if support.is_ok() {
            let remedy = format!(
                "sudo modprobe ib_uverbs && sudo chmod a+rw /dev/infiniband/uverbs*\n{INSTALL}"
            );
            findings.push(bad(Level::Fault, "device", format!("{device} does not open"), remedy));
        }
        let ports = class.join(device).join("ports");
        for number in names(&ports) {
            let found = port(&ports.join(&number), &format!("{device}/{number}"));
            usable |= opens && found.iter().all(|finding| finding.level == Level::Good);
            findings.extend(found);
        }
    }
    // One port that works is enough: adapters often have a second with no cable.
    for finding in findings[first..].iter_mut().filter(|it| usable && it.level == Level::Fault) {
        finding.level = Level::Warning;
    }
    if support.is_ok_and(|found| !found.fork_safe) {
        let fact =
            "with this kernel, a forked child lacks the memory that its parent has registered";
        findings.push(bad(Level::Warning, "fork", fact, "# Linux 5.13 or later copies it"));
    }
    findings
}

fn port(directory: &Path, name: &str) -> [Finding; 2] {
    let read =
        |file: &str| fs::read_to_string(directory.join(file)).unwrap_or_default().trim().to_owned();
    let (state, layer, interface) = (read("state"), read("link_layer"), read("gid_attrs/ndevs/0"));
    let state = state.rsplit(' ').next().unwrap_or_default();
    let interface = if interface.is_empty() {
        "INTERFACE".into()
    } else {
        interface.escape_debug().to_string()
    };
    let fact = format!("{name} is {state} ({layer}, {})", read("rate"));
    let link = match (state, layer.as_str()) {
        ("ACTIVE", _) => good("port", fact),
        ("INIT", "InfiniBand") => bad(
            Level::Fault,
            "port",
            fact,
            "sudo systemctl start opensm   # on one host of the fabric",
        ),
        (_, "InfiniBand") => bad(Level::Fault, "port", fact, "ibstat   # and check the cable"),
        _ => bad(
            Level::Fault,
            "port",
            fact,
            format!("sudo ip link set {interface} up   # and check the cable"),
        ),
    };

    let gids = names(&directory.join("gids"));
    let gids =
        gids.iter().filter_map(|index| read(&format!("gids/{index}")).parse::<Ipv6Addr>().ok());
    // An unused entry is zero, or on InfiniBand the bare prefix. RoCE has a link-local GID before
    // any address is configured.
    let useful = |gid: &Ipv6Addr| match layer.as_str() {
        "InfiniBand" => gid.to_bits() as u64 != 0,
        _ => !gid.is_unspecified() && !gid.is_unicast_link_local(),
    };
    let mut gids: Vec<_> = gids.filter(useful).map(|gid| gid.to_canonical().to_string()).collect();
    gids.sort();
    gids.dedup();
    let addresses = if gids.is_empty() {
        let remedy = format!("sudo ip address add ADDRESS/PREFIX dev {interface}");
        bad(Level::Fault, "GIDs", format!("{name} has no GID for an IP address"), remedy)
    } else {
        good("GIDs", format!("{name} has {}", gids.join(", ")))
    };
    [link, addresses]
}

/// What the kernel's files show can be all right while RDMA does not work: InfiniBand and iWARP have
/// GIDs without any IP address. So "ready" takes data that has moved.
fn judge_trials(trials: Result<Vec<Trial>, Error>) -> Vec<Finding> {
    const SUBJECT: &str = "transfer";
    let trials = match trials {
        Ok(trials) if trials.is_empty() => {
            let fact = "no IP address of this host leads to an RDMA device";
            let remedy = "sudo ip address add ADDRESS/PREFIX dev INTERFACE   # the device's own\n\
                          sudo modprobe ib_ipoib   # first, on InfiniBand";
            return vec![bad(Level::Fault, SUBJECT, fact, remedy)];
        }
        Ok(trials) => trials,
        Err(error) => return vec![bad(Level::Fault, SUBJECT, error.message, "rdma link show")],
    };
    let level =
        if trials.iter().any(|it| it.outcome.is_ok()) { Level::Warning } else { Level::Fault };
    let judge = |Trial { address, device, outcome }| match outcome {
        Ok(()) => good(SUBJECT, format!("{address} on {device} wrote to and read from itself")),
        Err(error) => {
            let remedy =
                format!("rping -s -a {address} & rping -c -a {address} -C 1   # to compare");
            bad(level, SUBJECT, format!("{address} on {device}: {error}"), remedy)
        }
    };
    trials.into_iter().map(judge).collect()
}

fn locked_memory(limit: Option<u64>, is_exempt: bool) -> Finding {
    const SUBJECT: &str = "locked memory";
    const REMEDY: &str = "echo \"$USER - memlock unlimited\" | sudo tee /etc/security/limits.d/dafs.conf\n\
        # then log in again and check `ulimit -l`; in a systemd unit, LimitMEMLOCK=infinity";
    let Some(limit) = limit else { return good(SUBJECT, "no limit") };
    let fact = match limit {
        ..0x10_0000 => format!("the limit is {} KiB", limit >> 10),
        _ => format!("the limit is {} MiB", limit >> 20),
    };
    match limit {
        WANTED_LOCKED.. => good(SUBJECT, fact),
        _ if is_exempt => bad(
            Level::Warning,
            SUBJECT,
            fact + ", which binds all but programs with CAP_IPC_LOCK",
            REMEDY,
        ),
        ..0x10_0000 => bad(Level::Fault, SUBJECT, fact + ", too little for a connection", REMEDY),
        _ => bad(
            Level::Warning,
            SUBJECT,
            fact + ", too little to register the default cache",
            REMEDY,
        ),
    }
}

/// The names in a directory, in order; none if it cannot be read.
fn names(directory: &Path) -> Vec<String> {
    let entries = fs::read_dir(directory).into_iter().flatten().flatten();
    let mut names: Vec<_> =
        entries.map(|entry| entry.file_name().to_string_lossy().into_owned()).collect();
    names.sort();
    names
}

#[cfg(test)]
mod tests {
    use super::*;

    const LINK_LOCAL: &str = "fe80:0000:0000:0000:0202:c9ff:fe00:0001";
    const MAPPED: &str = "0000:0000:0000:0000:0000:ffff:c000:0201";

    /// What is wrong on a host with one device, whose ports have these layers, states and GIDs.
    fn troubles(ports: &[(&str, &str, &str)]) -> Vec<(Level, String)> {
        let root = tempfile::tempdir().unwrap();
        let put = |path: &str, text: &str| {
            let path = root.path().join(path);
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            fs::write(path, format!("{text}\n")).unwrap();
        };
        put("dev/infiniband/rdma_cm", "");
        for (number, &(layer, state, gid)) in ports.iter().enumerate() {
            let port = format!("sys/class/infiniband/mlx5_0/ports/{number}");
            let files = [
                ("link_layer", layer),
                ("state", state),
                ("gids/0", gid),
                ("gid_attrs/ndevs/0", "eth7"),
            ];
            files.iter().for_each(|(file, text)| put(&format!("{port}/{file}"), text));
        }
        let support = Support { devices: vec!["mlx5_0".into()], fork_safe: true };
        let findings = examine(root.path(), Ok(support)).into_iter();
        findings.filter_map(|finding| Some((finding.level, finding.remedy?))).collect()
    }

    #[test]
    fn each_fault_comes_with_its_command() {
        for (ports, command) in [
            (&[][..], "rdma link add"),
            (&[("Ethernet", "1: DOWN", MAPPED)], "ip link set eth7 up"),
            (&[("Ethernet", "4: ACTIVE", LINK_LOCAL)], "ip address add ADDRESS/PREFIX dev eth7"),
            (&[("InfiniBand", "2: INIT", LINK_LOCAL)], "opensm"),
        ] {
            let found = troubles(ports);
            assert!(
                matches!(&found[..], [(Level::Fault, it)] if it.contains(command)),
                "{found:?}"
            );
        }
    }

    #[test]
    fn one_working_port_is_enough() {
        assert_eq!(troubles(&[("InfiniBand", "4: ACTIVE", LINK_LOCAL)]), []);
        let found = troubles(&[("Ethernet", "4: ACTIVE", MAPPED), ("Ethernet", "1: DOWN", MAPPED)]);
        assert!(matches!(found[..], [(Level::Warning, _)]), "{found:?}");
    }

    #[test]
    fn only_data_that_has_moved_makes_a_host_ready() {
        let levels = |outcomes: &[Result<(), Error>]| {
            let (address, device) = ("192.0.2.1".parse().unwrap(), String::from("irdma0"));
            let trial = |outcome| Trial { address, device: device.clone(), outcome };
            let findings = judge_trials(Ok(outcomes.iter().cloned().map(trial).collect()));
            Vec::from_iter(findings.iter().map(|finding| finding.level))
        };
        let failed = Err(Error::new(libc::ETIMEDOUT, "no data comes through"));
        assert_eq!(levels(&[]), [Level::Fault]);
        assert_eq!(levels(std::slice::from_ref(&failed)), [Level::Fault]);
        assert_eq!(levels(&[failed, Ok(())]), [Level::Warning, Level::Good]);
    }

    #[test]
    fn a_low_locked_memory_limit_is_named() {
        let levels =
            [None, Some(8 << 20), Some(64 << 10)].map(|limit| locked_memory(limit, false).level);
        assert_eq!(levels, [Level::Good, Level::Warning, Level::Fault]);
        assert!(locked_memory(Some(8 << 20), false).fact.contains("8 MiB"));
    }

    #[test]
    #[ignore = "needs verbs: scripts/test runs it in the guest"]
    fn a_host_with_rdma_is_healthy_and_its_address_is_shown() {
        let host = std::env::var("DAFS_TEST_RDMA_HOST").unwrap();
        let mut findings = examine(Path::new("/"), rdma::support());
        findings.extend(judge_trials(rdma::try_addresses()));
        assert!(findings.iter().all(|finding| finding.level == Level::Good), "{findings:?}");
        assert!(findings.iter().any(|finding| finding.fact.starts_with(&host)), "{findings:?}");
    }
}
