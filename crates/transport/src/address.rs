//! What users type to name a server, a volume and a file.

use std::ffi::OsStr;
use std::fmt;
use std::net::{Ipv6Addr, SocketAddr, ToSocketAddrs};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::FileTypeExt;
use std::path::{Path, PathBuf};
use std::str::FromStr;

use crate::Error;

/// The port of an address that names none, for both RDMA and TCP.
pub const DEFAULT_PORT: u16 = 7439;

/// The longest path of a Unix socket.
const MAX_SOCKET_PATH: usize = 107;
const SCHEMES: [&str; 4] = ["rdma", "tcp", "shm", "dafs"];

/// A transport.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Kind {
    /// Reliable verbs connections.
    Rdma,
    /// Shared memory on one host.
    Shm,
    /// Any network.
    Tcp,
}

impl Kind {
    /// Its URL scheme.
    pub fn name(self) -> &'static str {
        match self {
            Self::Rdma => "rdma",
            Self::Shm => "shm",
            Self::Tcp => "tcp",
        }
    }
}

/// A host and a port.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Host {
    /// A name or a numeric address, without brackets.
    pub name: String,
    /// The port.
    pub port: u16,
}

/// Where one server listens. It displays as a URL.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Endpoint {
    /// `rdma://`, which never falls back.
    Rdma(Host),
    /// `tcp://`.
    Tcp(Host),
    /// `dafs://` or no scheme: RDMA, then TCP.
    Any(Host),
    /// `shm://`, with the path of the socket.
    Shm(PathBuf),
}

/// `SCHEME://HOST[:PORT][,HOST[:PORT]]...[/VOLUME[/PATH]][?QUERY]`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Address {
    /// At least one.
    pub endpoints: Vec<Endpoint>,
    /// None means the server's first.
    pub volume: Option<String>,
    /// What follows the volume and its slash, byte for byte.
    pub path: Vec<u8>,
    /// What follows the last `?`. So a path that has a `?` in it needs another at its end.
    pub query: String,
}

impl Address {
    /// Parses an address whose path need not be UTF-8.
    ///
    /// In an `shm://` address the volume and the path follow the socket, which is the first
    /// component that is one on this host; if the query names the volume, all of the rest is path.
    pub fn from_bytes(text: &[u8]) -> Result<Self, Error> {
        let is_socket = |path: &Path| path.metadata().is_ok_and(|it| it.file_type().is_socket());
        Self::parse(text, &is_socket).map_err(|reason| invalid(text, &reason))
    }

    fn parse(text: &[u8], is_socket: &dyn Fn(&Path) -> bool) -> Result<Self, String> {
        if text.contains(&0) {
            return Err("it has a NUL byte".into());
        }
        let (text, query) = match text.iter().rposition(|&byte| byte == b'?') {
            Some(at) => (&text[..at], utf8(&text[at + 1..], "the options are")?),
            None => (text, ""),
        };
        let (scheme, rest) = split_scheme(text)?;
        let (endpoints, rest) = match scheme {
            "shm" => split_socket(rest, is_socket)?,
            _ => split_hosts(scheme, rest)?,
        };
        let rest = &rest[rest.iter().take_while(|&&byte| byte == b'/').count()..];
        let named = scheme == "shm" && query.split('&').any(|it| it.starts_with("volume="));
        let (volume, path) = if named { (&[][..], rest) } else { split_slash(rest) };
        let volume = Some(utf8(volume, "the volume's name is")?).filter(|name| !name.is_empty());
        Ok(Self {
            endpoints,
            volume: volume.map(str::to_owned),
            path: path.to_vec(),
            query: query.to_owned(),
        })
    }
}

fn invalid(text: &[u8], reason: &str) -> Error {
    let text = String::from_utf8_lossy(text);
    Error::new(libc::EINVAL, format!("bad address {text:?}: {reason}"))
}

fn utf8<'a>(bytes: &'a [u8], subject: &str) -> Result<&'a str, String> {
    str::from_utf8(bytes).map_err(|_| format!("{subject} not UTF-8"))
}

fn split_slash(text: &[u8]) -> (&[u8], &[u8]) {
    match text.iter().position(|&byte| byte == b'/') {
        Some(at) => (&text[..at], &text[at + 1..]),
        None => (text, &[]),
    }
}

fn split_scheme(text: &[u8]) -> Result<(&'static str, &[u8]), String> {
    let (first, rest) = split_slash(text);
    let Some(typed) = first.strip_suffix(b":") else { return Ok(("dafs", text)) };
    let typed = String::from_utf8_lossy(typed).to_lowercase();
    match (SCHEMES.into_iter().find(|scheme| *scheme == typed), rest.strip_prefix(b"/")) {
        (Some(scheme), Some(rest)) => Ok((scheme, rest)),
        (Some(scheme), None) => Err(format!("write {scheme}:// with two slashes")),
        (None, Some(_)) => {
            let distance = |scheme: &&str| strsim::damerau_levenshtein(scheme, &typed);
            let nearest = SCHEMES.into_iter().min_by_key(distance).unwrap_or_default();
            Err(format!(
                "unknown scheme {typed:?}; the nearest is {nearest}://, \
                 out of rdma://, tcp://, shm:// and dafs://"
            ))
        }
        (None, None) => Ok(("dafs", text)),
    }
}

fn split_socket<'a>(
    text: &'a [u8],
    is_socket: &dyn Fn(&Path) -> bool,
) -> Result<(Vec<Endpoint>, &'a [u8]), String> {
    if !text.starts_with(b"/") || text.len() == 1 {
        return Err("shm needs the absolute path of a socket, as in shm:///run/dafs.sock".into());
    }
    let prefix = |end: usize| Path::new(OsStr::from_bytes(&text[..end]));
    let end = (1..text.len().min(MAX_SOCKET_PATH + 1))
        .find(|&end| text[end] == b'/' && is_socket(prefix(end)))
        .unwrap_or(text.len());
    if end > MAX_SOCKET_PATH {
        return Err(format!(
            "the path of a socket has at most {MAX_SOCKET_PATH} bytes; choose a shorter one"
        ));
    }
    Ok((vec![Endpoint::Shm(prefix(end).to_owned())], &text[end..]))
}

fn split_hosts<'a>(scheme: &str, text: &'a [u8]) -> Result<(Vec<Endpoint>, &'a [u8]), String> {
    let (hosts, rest) = split_slash(text);
    let endpoint = match scheme {
        "rdma" => Endpoint::Rdma,
        "tcp" => Endpoint::Tcp,
        _ => Endpoint::Any,
    };
    let hosts = utf8(hosts, "the host is")?.split(',').map(|host| Host::parse(host).map(endpoint));
    Ok((hosts.collect::<Result<_, _>>()?, rest))
}

impl FromStr for Address {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        Self::from_bytes(text.as_bytes())
    }
}

impl FromStr for Endpoint {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let invalid = |reason: &str| invalid(text.as_bytes(), reason);
        let address = Address::parse(text.as_bytes(), &|_| false).map_err(|it| invalid(&it))?;
        match (&address.endpoints[..], address.volume, &*address.query) {
            ([endpoint], None, "") => Ok(endpoint.clone()),
            _ => Err(invalid("give one host and port here, with no volume and no options")),
        }
    }
}

impl Host {
    fn parse(text: &str) -> Result<Self, String> {
        let is_plain = |name: &str| name.chars().all(|c| c.is_alphanumeric() || "-._".contains(c));
        let (name, port) = if let Some(rest) = text.strip_prefix('[') {
            let (name, port) = rest.split_once(']').ok_or("the closing ] is missing")?;
            let (number, zone) = name.split_once('%').unwrap_or((name, ""));
            if number.parse::<Ipv6Addr>().is_err() || !is_plain(zone) {
                return Err(format!("{name:?} is not an IPv6 address"));
            }
            (name, port)
        } else if text.matches(':').count() > 1 {
            return Err(format!("an IPv6 address goes in brackets, as in [::1]:{DEFAULT_PORT}"));
        } else {
            let (name, port) = text.split_at(text.find(':').unwrap_or(text.len()));
            if name.is_empty() {
                return Err("the host is missing; write tcp://HOST[:PORT][/VOLUME]".into());
            } else if !is_plain(name) {
                return Err(format!("{name:?} is not a host name"));
            }
            (name, port)
        };
        let port = match port.strip_prefix(':') {
            None if port.is_empty() => Some(DEFAULT_PORT),
            Some(digits) if !digits.starts_with('+') => digits.parse().ok(),
            _ => None,
        };
        let port = port.ok_or("the port must be a number from 0 to 65535")?;
        Ok(Self { name: name.to_owned(), port })
    }

    /// Its numeric addresses: at least one.
    pub(crate) fn resolve(&self) -> Result<Vec<SocketAddr>, Error> {
        let unknown = |cause: &dyn fmt::Display| {
            Error::new(libc::EHOSTUNREACH, format!("cannot find the host {:?}: {cause}", self.name))
        };
        let found = (&*self.name, self.port).to_socket_addrs().map_err(|it| unknown(&it))?;
        Some(Vec::from_iter(found))
            .filter(|it| !it.is_empty())
            .ok_or_else(|| unknown(&"no address"))
    }
}

impl fmt::Display for Host {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { name, port } = self;
        if name.contains(':') { write!(f, "[{name}]:{port}") } else { write!(f, "{name}:{port}") }
    }
}

impl fmt::Display for Endpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Rdma(host) => write!(f, "rdma://{host}"),
            Self::Tcp(host) => write!(f, "tcp://{host}"),
            Self::Any(host) => write!(f, "dafs://{host}"),
            Self::Shm(path) => write!(f, "shm://{}", path.display()),
        }
    }
}
