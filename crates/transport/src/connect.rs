//! The client's way from an endpoint to an authenticated connection.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use crate::handshake::{self, needs_key};
use crate::waker::Deadline;
use crate::{Connection, Endpoint, Error, Host, Key, Kind, rdma, shm, tcp};

/// The longest that `dafs://` waits for RDMA before it turns to TCP.
const RDMA_ATTEMPT: Duration = Duration::from_secs(3);

/// How a client proves who it is. `shm` needs none of it.
#[derive(Clone, Debug, Default)]
pub struct Credentials {
    /// The key; see [`Key::load_default`].
    pub key: Option<Key>,
    /// Whether traffic that leaves the host must be encrypted, which only `tcp` can do.
    pub encrypt: bool,
}

/// A client's connection to a server that has proved that it has the key.
pub struct Connected {
    /// The connection.
    pub connection: Arc<dyn Connection>,
    /// The transport that it took.
    pub kind: Kind,
}

/// Connects and authenticates within `limit`. A missing or refused key is `EACCES`.
pub fn connect(
    endpoint: &Endpoint,
    credentials: &Credentials,
    limit: Duration,
) -> Result<Connected, Error> {
    if let Some(network) = crate::simulation::network() {
        return Ok(Connected { connection: network.connect(endpoint, limit)?, kind: Kind::Tcp });
    }
    let deadline = Deadline::after(limit);
    let connected = match endpoint {
        Endpoint::Shm(path) => shm::connect(path, deadline)
            .map(|shm| Connected { connection: Arc::new(shm), kind: Kind::Shm }),
        Endpoint::Rdma(_) if credentials.encrypt => Err(Error::new(
            libc::EINVAL,
            "RDMA cannot be encrypted; use tcp://, or leave out encrypt=on",
        )),
        Endpoint::Rdma(host) => over_rdma(host, credentials, deadline, deadline),
        Endpoint::Any(host) if !credentials.encrypt => {
            let attempt = Deadline::after(RDMA_ATTEMPT.min(limit / 2));
            match over_rdma(host, credentials, attempt, deadline) {
                Err(error) if error.errno != libc::EACCES => over_tcp(host, credentials, deadline)
                    .inspect(|_| log_fallback(endpoint, &error)),
                settled => settled,
            }
        }
        Endpoint::Tcp(host) | Endpoint::Any(host) => over_tcp(host, credentials, deadline),
    };
    connected.map_err(|mut error| {
        if matches!(error.errno, libc::ECONNREFUSED | libc::ENOENT) {
            error.message += "; is `dafs serve` listening there?";
        }
        error.during(format_args!("cannot connect to {endpoint}"))
    })
}

/// It is a warning only where this host has a device that leads to the server.
fn log_fallback(endpoint: &Endpoint, why: &Error) {
    match why.errno {
        libc::ENODEV => tracing::info!("using TCP for {endpoint}, and not RDMA: {why}"),
        _ => tracing::warn!("using TCP for {endpoint}, and not RDMA: {why}"),
    }
}

fn over_tcp(host: &Host, credentials: &Credentials, end: Deadline) -> Result<Connected, Error> {
    let connection = Arc::new(reach(host, end, tcp::connect)?);
    let encrypt = |secrets| connection.encrypt(secrets);
    let encrypt = credentials.encrypt.then_some(&encrypt as _);
    handshake::offer(&*connection, Kind::Tcp, key(credentials)?, encrypt, end)?;
    Ok(Connected { connection, kind: Kind::Tcp })
}

fn over_rdma(
    host: &Host,
    credentials: &Credentials,
    reach_by: Deadline,
    end: Deadline,
) -> Result<Connected, Error> {
    let connection: Arc<dyn Connection> = reach(host, reach_by, rdma::connect)?.into();
    handshake::offer(&*connection, Kind::Rdma, key(credentials)?, None, end)?;
    Ok(Connected { connection, kind: Kind::Rdma })
}

fn key(credentials: &Credentials) -> Result<&Key, Error> {
    credentials.key.as_ref().ok_or_else(|| needs_key("there is no key"))
}

/// Tries each address of the host, with an equal share of the time that is left.
fn reach<T>(
    host: &Host,
    deadline: Deadline,
    connect: impl Fn(SocketAddr, Duration) -> Result<T, Error>,
) -> Result<T, Error> {
    let addresses = host.resolve()?;
    let mut outcome = Err(Error::new(libc::ETIMEDOUT, "the time limit has passed"));
    for (tried, &address) in addresses.iter().enumerate() {
        let Some(left) = deadline.left().filter(|_| outcome.is_err()) else { break };
        outcome = connect(address, left / (addresses.len() - tried) as u32);
    }
    outcome
}
