//! Internal to dafs: the workloads, peers and plots of `dafs bench`.
//!
//! A workload is a function in `workloads/`, listed in `workloads::ALL`. It takes files and clients
//! from the `Site`, makes each side of a comparison an `Entrant`, lets `race` interleave them, and
//! adds what came out to the `Report`.

mod data;
mod files;
mod host;
mod plot;
mod race;
mod report;
mod server;
mod site;
mod table;
mod workloads;

use std::io::{self, Write};
use std::path::PathBuf;
use std::time::Instant;

use anyhow::{Context, Result, ensure};

use report::Report;
use site::{Scale, Site};

/// The command line of `dafs bench`.
#[derive(clap::Args)]
#[command(args_override_self = true)]
pub struct Args {
    /// Servers to measure, all exporting one directory [default: start one]
    #[arg(value_name = "URL", conflicts_with_all = ["export", "rdma"])]
    urls: Vec<String>,
    /// Run only these workloads
    #[arg(long, value_name = "NAME,...", value_delimiter = ',')]
    only: Vec<String>,
    /// List the workloads
    #[arg(long)]
    list: bool,
    /// Use only these of the transports of a server that it starts
    #[arg(long, value_name = "NAME,...", value_delimiter = ',', value_parser = ["rdma", "shm", "tcp"])]
    transport: Vec<String>,
    /// How much work to do
    #[arg(long, value_enum, default_value = "full")]
    scale: Scale,
    /// Write results.json and the plots into this directory
    #[arg(long, value_name = "DIR", default_value = "dafs-bench")]
    out: PathBuf,
    /// The directory for its own server to export [default: a new one in /dev/shm]
    #[arg(long, value_name = "DIR")]
    export: Option<PathBuf>,
    /// Let its own server listen for RDMA at this address of a device
    #[arg(long, value_name = "HOST")]
    rdma: Option<String>,
    /// Compare tcp with libnfs, on the same directory exported over NFSv3
    #[arg(long, value_name = "HOST:/PATH")]
    libnfs: Option<String>,
    /// Compare rdma with the kernel's NFS client, on the same directory mounted here
    #[arg(long, value_name = "DIR")]
    nfs_mount: Option<PathBuf>,
    /// Be the process that the workload "fronts" starts under the shim
    #[arg(long, hide = true)]
    worker: Option<String>,
}

/// Runs the workloads. It fails if one does, after running the others; a missed goal is only shown.
pub fn run(args: Args) -> Result<()> {
    if let Some(settings) = &args.worker {
        return workloads::fronts::obey(settings);
    }
    let mut out = io::stdout();
    if args.list {
        for workload in workloads::ALL {
            writeln!(out, "{:<10} {}", workload.name, workload.about)?;
        }
        return Ok(());
    }
    let chosen = workloads::choose(&args.only)?;
    std::fs::create_dir_all(&args.out).with_context(|| format!("cannot make {:?}", args.out))?;
    host::prepare();
    let site = Site::new(&args)?;
    let mut report = Report::new(site.scale);
    let mut failed = Vec::new();
    for (index, workload) in chosen.iter().enumerate() {
        let (name, start) = (workload.name, Instant::now());
        writeln!(io::stderr(), "[{}/{}] {name}: {}", index + 1, chosen.len(), workload.about)?;
        let outcome = (workload.run)(&site, &mut report);
        host::check_interrupt()?;
        if let Err(error) = outcome.and(site.clear()) {
            report.note(format!("{name} FAILED: {error:#}"));
            failed.push(name);
        }
        writeln!(io::stderr(), "      {:.1} s", start.elapsed().as_secs_f64())?;
    }
    report.save(&args.out).with_context(|| format!("cannot write into {:?}", args.out))?;
    write!(out, "{report}")?;
    writeln!(out, "\nresults.json and the plots are in {}", args.out.display())?;
    ensure!(failed.is_empty(), "these workloads failed: {}", failed.join(", "));
    Ok(())
}
