//! Finding the volume's server, and greeting it.

use std::sync::Arc;
use std::time::Duration;

use dafs_os::{clock, thread};
use dafs_proto::{Callback, ClientMessage, Hello, ServerMessage, Welcome};
use dafs_transport::{Address, Connected, Connection, Credentials, Endpoint, Key, Kind};

use super::path::Invitation;
use super::protocol_error;
use crate::types::options::Options;
use crate::{Error, Result};

/// The longest that one server may take to connect and answer, while others could be tried.
const ATTEMPT: Duration = Duration::from_secs(20);
/// The same, for one of several servers whose lease is not known yet.
const FIRST_SHARE: Duration = Duration::from_secs(5);
const MAX_REFERRALS: usize = 8;
const MAX_KNOWN: usize = 64;
/// More entries than one connection ever carries.
const SERIALS: u64 = 1 << 44;

pub(crate) struct Dialer {
    /// Whom to ask, the latest to have answered first.
    known: Vec<Endpoint>,
    credentials: Credentials,
    hello: Hello,
    timeout: Duration,
    /// That of the latest server.
    lease: Option<Duration>,
    /// The addresses that the user gave, which may all be one server's.
    given: Vec<Endpoint>,
    connections: usize,
    /// For the paths of the latest connection, if it is to have any.
    invitation: Option<Invitation>,
}

/// A new connection, and the server's answer to its first message.
pub(super) struct Opening {
    pub connection: Arc<dyn Connection>,
    pub answer: ServerMessage,
    kind: Kind,
    greeted: Duration,
    early: Vec<Callback>,
    later_standbys: Option<Vec<String>>,
}

/// A connection on which the session is open.
pub(crate) struct Dialed {
    pub connection: Arc<dyn Connection>,
    pub kind: Kind,
    pub welcome: Welcome,
    /// When the `Hello` went out.
    pub greeted: Duration,
    pub early: Vec<Callback>,
}

enum Greeting {
    Welcomed(Box<Dialed>),
    Referred(Vec<String>),
    Listed(Vec<String>),
}

impl Dialer {
    pub fn new(address: &Address, options: &Options) -> Result<Self> {
        let is_local = address.endpoints.iter().all(|it| matches!(it, Endpoint::Shm(_)));
        let key = match &options.key {
            Some(path) => Some(Key::load(path)?),
            None if is_local => Key::load_default().ok().flatten(),
            None => Key::load_default()?,
        };
        let host = rustix::system::uname().nodename().to_string_lossy().into_owned();
        let hello = Hello {
            version: dafs_proto::VERSION,
            features: dafs_proto::feature::ALL,
            client: options.client.unwrap_or_else(dafs_os::random),
            past_serials: 0,
            volume: address.volume.clone().or_else(|| options.volume.clone()).unwrap_or_default(),
            block: options.block as u32,
            label: format!("{host}:{}", std::process::id()),
        };
        Ok(Self {
            known: address.endpoints.clone(),
            credentials: Credentials { key, encrypt: options.encrypt },
            hello,
            timeout: options.timeout,
            lease: None,
            given: address.endpoints.clone(),
            connections: options.connections,
            invitation: None,
        })
    }

    /// The first connection. It fails at once, unless a server says that waiting will help.
    pub fn first(&mut self) -> Result<Dialed> {
        let deadline = clock::now() + self.timeout;
        loop {
            match self.dial() {
                Err(error) if error.errno() == libc::EAGAIN && clock::now() < deadline => {
                    thread::sleep(Duration::from_millis(100));
                }
                result => return result,
            }
        }
    }

    /// Asks each known server once.
    pub fn dial(&mut self) -> Result<Dialed> {
        let mut worst: Option<Error> = None;
        for endpoint in self.known.clone() {
            match self.follow(&endpoint, 0) {
                Ok(dialed) => return Ok(dialed),
                // What a server says tells more than one that is not there.
                Err(error) if worst.as_ref().is_none_or(is_unreachable) => worst = Some(error),
                Err(_) => {}
            }
        }
        Err(worst.unwrap_or_else(protocol_error))
    }

    /// The names of all volumes, from the first server that answers.
    pub fn volumes(&mut self) -> Result<Vec<String>> {
        self.hello.volume = dafs_proto::ALL_VOLUMES.to_owned();
        let mut failure = protocol_error();
        for endpoint in self.known.clone() {
            match self.greet(&endpoint) {
                Ok(Greeting::Listed(names)) => {
                    self.known.sort_by_key(|known| *known != endpoint);
                    return Ok(names);
                }
                Ok(_) => failure = protocol_error(),
                Err(error) => failure = error,
            }
        }
        Err(failure)
    }

    /// Takes in the addresses that the latest server gave for those that would take over from it.
    pub fn learn_standbys(&mut self, urls: &[String]) {
        let Some(latest) = self.known.first().cloned() else { return };
        for address in urls.iter().filter_map(|url| url.parse::<Address>().ok()) {
            self.learn_volume(&address);
            address
                .endpoints
                .iter()
                .filter_map(|it| like(&latest, it))
                .for_each(|it| self.learn(&it));
        }
    }

    /// Has the next reconnect begin at `endpoint`.
    pub fn prefer(&mut self, endpoint: &Endpoint) {
        self.known.sort_by_key(|known| like(endpoint, known).as_ref() != Some(endpoint));
    }

    pub fn invitation(&self) -> Option<&Invitation> {
        self.invitation.as_ref()
    }

    /// Paths take the transport of the main connection, which has gone to `main`.
    fn invite(&self, main: &Endpoint, kind: Kind) -> Option<Invitation> {
        let main = match (main.clone(), kind) {
            _ if self.connections == 1 => return None,
            (_, Kind::Shm) => return None,
            (Endpoint::Any(host), Kind::Rdma) => Endpoint::Rdma(host),
            (Endpoint::Any(host), Kind::Tcp) => Endpoint::Tcp(host),
            (named, _) => named,
        };
        let others = self.given.iter().filter_map(|it| like(&main, it)).filter(|it| *it != main);
        let endpoints = std::iter::once(main.clone()).chain(others).collect();
        let (credentials, hello) = (self.credentials.clone(), self.hello.clone());
        Some(Invitation { count: self.connections - 1, endpoints, credentials, hello })
    }

    /// Another server's first volume may be another one.
    fn learn_volume(&mut self, address: &Address) {
        if let (true, Some(volume)) = (self.hello.volume.is_empty(), &address.volume) {
            self.hello.volume.clone_from(volume);
        }
    }

    /// A server that has stalled must not use up the time in which another can be asked.
    fn limit(&self) -> Duration {
        let share = self.lease.map_or(FIRST_SHARE, |lease| (lease / 4).max(Duration::from_secs(1)));
        self.timeout.min(ATTEMPT).min(if self.known.len() > 1 { share } else { ATTEMPT })
    }

    /// Adds to the servers that a reconnect asks.
    fn learn(&mut self, endpoint: &Endpoint) {
        if !self.known.contains(endpoint) {
            self.known.truncate(MAX_KNOWN - 1);
            self.known.push(endpoint.clone());
        }
    }

    fn follow(&mut self, endpoint: &Endpoint, depth: usize) -> Result<Dialed> {
        let referral = match self.greet(endpoint)? {
            Greeting::Welcomed(dialed) => {
                self.invitation = self.invite(endpoint, dialed.kind);
                self.hello.past_serials = dialed.welcome.root.serial.saturating_add(SERIALS);
                self.lease = Some(Duration::from_millis(dialed.welcome.lease.into()));
                self.learn(endpoint);
                self.known.sort_by_key(|known| known != endpoint);
                self.learn_standbys(&dialed.welcome.standbys);
                return Ok(*dialed);
            }
            Greeting::Listed(_) => return Err(protocol_error()),
            Greeting::Referred(referral) => referral,
        };
        if depth == MAX_REFERRALS {
            let why = format!(
                "the servers refer to each other in a loop, through {endpoint}: check that they use \
                 one etcd and have different addresses"
            );
            return Err(Error::new(libc::ELOOP, why));
        }
        let why = format!("the volume's owner has no address like {endpoint}, only {referral:?}");
        let mut failure = Error::new(libc::EHOSTUNREACH, why);
        for address in referral.iter().filter_map(|url| url.parse::<Address>().ok()) {
            self.learn_volume(&address);
            for to in address.endpoints.iter().filter_map(|to| like(endpoint, to)) {
                failure = match self.follow(&to, depth + 1) {
                    Ok(dialed) => return Ok(dialed),
                    Err(error) if error.errno() == libc::ELOOP => return Err(error),
                    // An owner that has died is about to be replaced.
                    Err(error) if is_unreachable(&error) => {
                        Error::new(libc::EAGAIN, format!("the volume's owner is away: {error}"))
                    }
                    Err(error) => error,
                };
            }
        }
        Err(failure)
    }

    fn greet(&self, endpoint: &Endpoint) -> Result<Greeting> {
        let hello = ClientMessage::Hello(self.hello.clone());
        let Opening { connection, kind, answer, greeted, early, later_standbys } =
            open(endpoint, &self.credentials, self.limit(), &hello)?;
        if let ServerMessage::Welcome(mut welcome) = answer {
            welcome.standbys = later_standbys.unwrap_or(welcome.standbys);
            let dialed = Dialed { connection, kind, welcome, greeted, early };
            return Ok(Greeting::Welcomed(Box::new(dialed)));
        }
        connection.close();
        match answer {
            ServerMessage::Refused { failure, referral } if referral.is_empty() => {
                let error = Error::from(failure);
                Err(Error::new(error.errno(), format!("{endpoint} refuses: {error}")))
            }
            ServerMessage::Refused { referral, .. } => Ok(Greeting::Referred(referral)),
            ServerMessage::Volumes(names) => Ok(Greeting::Listed(names)),
            ServerMessage::Closing => {
                Err(Error::new(libc::ESHUTDOWN, format!("{endpoint} is stopping")))
            }
            _ => Err(protocol_error()),
        }
    }
}

/// Connects, sends the first message and waits for the answer, each within `limit`.
pub(super) fn open(
    endpoint: &Endpoint,
    credentials: &Credentials,
    limit: Duration,
    first: &ClientMessage,
) -> Result<Opening> {
    let Connected { connection, kind } = dafs_transport::connect(endpoint, credentials, limit)?;
    let (greeted, deadline) = (clock::coarse(), clock::now() + limit);
    let mut bytes = Vec::new();
    dafs_proto::encode(first, &mut bytes);
    let (mut early, mut answer, mut later_standbys) = (Vec::new(), None, None);
    let mut alive = connection.send(&bytes, &[]).map_err(Error::from);
    while answer.is_none() {
        let polled = connection.poll(&mut |message| match dafs_proto::decode(message.bytes) {
            Ok(ServerMessage::Callback(callback)) => early.push(callback),
            Ok(ServerMessage::Standbys(standbys)) => later_standbys = Some(standbys),
            other => answer = answer.take().or(Some(other)),
        });
        let left = deadline.saturating_sub(clock::now());
        alive = alive.and(polled.map(drop).map_err(Error::from));
        if left.is_zero() {
            let why = format!("{endpoint} accepts connections but does not answer");
            alive = alive.and(Err(Error::new(libc::ETIMEDOUT, why)));
        }
        match (&answer, &alive) {
            (None, Ok(())) => connection.wait(left, false),
            _ => break,
        }
    }
    let Some(Ok(answer)) = answer else {
        connection.close();
        return Err(alive.err().unwrap_or_else(protocol_error));
    };
    Ok(Opening { connection, kind, answer, greeted, early, later_standbys })
}

/// `other`, if a client that came by way of `first` may use it. A transport that the user asked for
/// by name is never traded for another, and a socket may be on another host.
fn like(first: &Endpoint, other: &Endpoint) -> Option<Endpoint> {
    use Endpoint::{Any, Rdma, Shm, Tcp};
    match (first, other.clone()) {
        (Rdma(_), Rdma(host) | Any(host)) => Some(Rdma(host)),
        (Tcp(_), Tcp(host) | Any(host)) => Some(Tcp(host)),
        (Rdma(_) | Tcp(_), _) | (Any(_), Shm(_)) => None,
        (_, other) => Some(other),
    }
}

fn is_unreachable(error: &Error) -> bool {
    use libc::{ECONNREFUSED, ECONNRESET, EHOSTUNREACH, ENETUNREACH, EPIPE, ESHUTDOWN, ETIMEDOUT};
    matches!(
        error.errno(),
        ECONNREFUSED | ECONNRESET | EHOSTUNREACH | ENETUNREACH | EPIPE | ESHUTDOWN | ETIMEDOUT
    )
}
