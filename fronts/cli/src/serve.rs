//! `dafs serve`.

use std::ffi::OsString;
use std::io::{self, IsTerminal, Write};
use std::path::PathBuf;

use dafs_server::{Config, ConfigError, Server};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use signal_hook::iterator::Signals;
use tracing::Level;

/// The command line of `dafs serve`.
#[derive(clap::Args)]
pub struct Args {
    /// A directory to export, as the volume NAME or under its own name
    #[arg(value_name = "[NAME=]DIR", required_unless_present = "config")]
    volumes: Vec<OsString>,
    /// Listen on rdma://HOST:PORT, tcp://HOST:PORT or shm:///SOCKET; may be repeated
    /// [default: RDMA and TCP on port 7439 of every interface]
    #[arg(long, value_name = "URL")]
    listen: Vec<String>,
    /// How long a silent client keeps its delegations and locks [default: 20]
    #[arg(long, value_name = "SECONDS", allow_negative_numbers = true)]
    lease: Option<String>,
    /// Where to keep what must survive a restart [default: ~/.local/state/dafs]
    #[arg(long, value_name = "DIR")]
    state_dir: Option<PathBuf>,
    /// Who is let in [default: whoever has this user's key]
    #[arg(long, value_name = "FILE")]
    keys: Option<PathBuf>,
    /// Read settings from a TOML file; the command line overrides them
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// Serve Prometheus metrics on HOST:PORT
    #[arg(long, value_name = "ADDR")]
    metrics: Option<String>,
    /// Join the cluster that this etcd coordinates; join several endpoints with commas, and end
    /// with options such as ?ca=FILE&cert=FILE&key=FILE&user=NAME&password-file=FILE
    #[arg(long, value_name = "URL")]
    etcd: Vec<String>,
    /// The address to which a cluster refers this server's clients; may be repeated
    /// [default: what it listens on]
    #[arg(long, value_name = "URL")]
    advertise: Vec<String>,
    /// Refuse clients over a network that do not connect with encrypt=on
    #[arg(long)]
    require_encryption: bool,
    /// Log the requests and recalls that take this long [default: 1]
    #[arg(long, value_name = "SECONDS", allow_negative_numbers = true)]
    slow: Option<String>,
    /// Only check the settings and the keys file
    #[arg(long)]
    check: bool,
}

/// Prints `listening on URL` for each address, then a line with "ready", and serves. SIGHUP has it
/// read its files again.
pub fn run(args: Args) -> anyhow::Result<()> {
    let config = configure(&args)?;
    start_log()?;
    if args.check {
        return Ok(config.verify()?);
    }
    // The soft limit is low only for the sake of programs that use select(2).
    let most = getrlimit(Resource::Nofile).maximum;
    let _ = setrlimit(Resource::Nofile, Rlimit { current: most, maximum: most });
    let mut signals = Signals::new([SIGTERM, SIGINT, SIGHUP])?;
    let server = Server::start(&config)?;
    // The server is of use even if nobody reads this.
    let _ = announce(&server, &config);

    while signals.forever().next() == Some(SIGHUP) {
        match server.reload(configure(&args)) {
            Ok(()) => tracing::info!("reloaded the settings and keys"),
            Err(error) => tracing::error!("cannot reload, so nothing has changed: {error}"),
        }
    }
    tracing::info!(
        "stopping once the clients' delayed writes are here; a second signal ends it now"
    );
    std::thread::spawn(move || {
        signals.forever().find(|&signal| signal != SIGHUP);
        std::process::exit(1);
    });
    server.stop();
    Ok(())
}

fn configure(args: &Args) -> Result<Config, ConfigError> {
    let mut config = args.config.as_deref().map(Config::load).transpose()?.unwrap_or_default();
    for volume in &args.volumes {
        config.add_volume(volume)?;
    }
    if !args.listen.is_empty() {
        config.listen.clone_from(&args.listen);
    }
    if let Some(lease) = &args.lease {
        config.lease = Config::parse_lease(lease)?;
    }
    if let Some(slow) = &args.slow {
        config.slow = Config::parse_slow(slow)?;
    }
    config.requires_encryption |= args.require_encryption;
    config.state_dir = args.state_dir.clone().or(config.state_dir);
    config.keys = args.keys.clone().or(config.keys);
    config.metrics = args.metrics.clone().or(config.metrics);
    if !args.etcd.is_empty() {
        config.etcd = Some(args.etcd.join(","));
    }
    if !args.advertise.is_empty() {
        config.advertise.clone_from(&args.advertise);
    }
    Ok(config)
}

pub fn start_log() -> anyhow::Result<()> {
    let level = log_level()?;
    let log = tracing_subscriber::fmt().with_writer(io::stderr).log_internal_errors(false);
    log.with_ansi(io::stderr().is_terminal()).with_max_level(level).with_target(false).init();
    Ok(())
}

pub fn log_level() -> anyhow::Result<Level> {
    Ok(match std::env::var("DAFS_LOG").ok().filter(|level| !level.is_empty()) {
        None => Level::INFO,
        Some(level) => level.parse().map_err(|_| {
            anyhow::anyhow!("DAFS_LOG is {level:?}; use error, warn, info, debug or trace")
        })?,
    })
}

fn announce(server: &Server, config: &Config) -> io::Result<()> {
    let mut out = io::stdout().lock();
    if let Some(key) = server.new_key() {
        writeln!(out, "made the key {key:?}, which this user's clients find there")?;
        writeln!(out, "to bring it to another host:")?;
        writeln!(
            out,
            "  ssh HOST 'umask 077; mkdir -p .config/dafs; cat > .config/dafs/key' < {key:?}"
        )?;
    }
    for address in server.addresses() {
        writeln!(out, "listening on {address}")?;
    }
    if let Some(address) = server.metrics_address() {
        writeln!(out, "metrics at http://{address}/metrics")?;
    }
    let names: Vec<_> = config.volumes.iter().map(|(name, _)| name.as_str()).collect();
    writeln!(out, "ready to serve {}", names.join(", "))?;
    out.flush()
}
