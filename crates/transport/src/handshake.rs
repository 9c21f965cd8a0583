//! Mutual authentication by a shared key, over the messages of any network transport.
//!
//! The client offers, the server answers, and the client confirms. The first two are Noise's
//! `NNpsk0`; the third proves that the offer was not a recording.

use snow::{Builder, HandshakeState, StatelessTransportState};

use crate::early::Kept;
use crate::waker::Deadline;
use crate::{Connection, Error, Key, Kind};

const PATTERN: &str = "Noise_NNpsk0_25519_ChaChaPoly_BLAKE2s";
/// Starts an offer; the last byte is the version of the handshake.
const MAGIC: &[u8; 5] = b"dafs\x01";
/// Room for any message of the handshake.
const ROOM: usize = 256;

/// The first byte of the server's answer.
const ACCEPTED: u8 = 0;
const UNKNOWN_KEY: u8 = 1;
const UNKNOWN_VERSION: u8 = 2;

/// The one byte in an offer.
const PLAIN: u8 = 0;
const ENCRYPTED: u8 = 1;

/// The keys that a handshake agreed on. It has used nonce 0.
pub(crate) type Secrets = std::sync::Arc<StatelessTransportState>;

/// Encrypts all further traffic. It is called when none is under way.
pub(crate) type Encrypt<'a> = &'a dyn Fn(Secrets) -> Result<(), Error>;

/// The client's side.
pub(crate) fn offer(
    connection: &dyn Connection,
    kind: Kind,
    key: &Key,
    encrypt: Option<Encrypt<'_>>,
    deadline: Deadline,
) -> Result<(), Error> {
    let mut noise = start(kind, key, true)?;
    let mut room = [0; ROOM];
    let wish = if encrypt.is_some() { ENCRYPTED } else { PLAIN };
    let len = noise.write_message(&[wish], &mut room).map_err(failed)?;
    connection.send(&[MAGIC, &room[..len]].concat(), &[])?;

    match receive_one(connection, deadline)?.split_first() {
        Some((&ACCEPTED, answer)) if noise.read_message(answer, &mut room).is_ok() => {}
        Some((&ACCEPTED, _)) => {
            return Err(denied("the server cannot prove that it has the key; check the address"));
        }
        Some((&UNKNOWN_KEY, _)) => return Err(needs_key("the server refused the key")),
        Some((&UNKNOWN_VERSION, _)) => return Err(other_version()),
        _ => return Err(Error::garbage("it is not a dafs server")),
    }
    let secrets = Secrets::new(noise.into_stateless_transport_mode().map_err(failed)?);
    let len = secrets.write_message(0, &[], &mut room).map_err(failed)?;
    if let Some(encrypt) = encrypt {
        encrypt(secrets)?;
    }
    connection.send(&room[..len], &[])
}

/// The server's side. Gives the index of the client's key, whether the client asked for
/// encryption, and the messages that followed.
pub(crate) fn answer(
    connection: &dyn Connection,
    kind: Kind,
    keys: &[Key],
    encrypt: Option<Encrypt<'_>>,
    deadline: Deadline,
) -> Result<(usize, bool, Vec<Kept>), Error> {
    let refuse = |code, error| connection.send(&[code], &[]).and(Err(error));
    let offer = receive_one(connection, deadline)?;
    let offer = match offer.strip_prefix(MAGIC) {
        Some(offer) if offer.len() <= ROOM => offer,
        None if offer.starts_with(&MAGIC[..4]) => return refuse(UNKNOWN_VERSION, other_version()),
        _ => return Err(Error::garbage("it is not a dafs client")),
    };
    let mut room = [0; ROOM];
    // Trying a key costs only hashes, and this way no name of a key crosses the network.
    let Some((index, mut noise, wish)) = keys.iter().enumerate().find_map(|(index, key)| {
        let mut noise = start(kind, key, false).ok()?;
        let len = noise.read_message(offer, &mut room).ok()?;
        Some((index, noise, room[..len].first().copied()))
    }) else {
        return refuse(UNKNOWN_KEY, denied("the client's key is not one of this server's"));
    };
    let encrypt = match (wish, encrypt) {
        (Some(PLAIN), _) => None,
        (Some(ENCRYPTED), Some(encrypt)) => Some(encrypt),
        _ => return refuse(UNKNOWN_VERSION, other_version()),
    };
    let len = noise.write_message(&[], &mut room).map_err(failed)?;
    connection.send(&[&[ACCEPTED], &room[..len]].concat(), &[])?;
    let secrets = Secrets::new(noise.into_stateless_transport_mode().map_err(failed)?);
    if let Some(encrypt) = encrypt {
        encrypt(secrets.clone())?;
    }

    let mut messages = receive(connection, deadline)?;
    match secrets.read_message(0, &messages.remove(0).bytes, &mut room) {
        Ok(_) => Ok((index, encrypt.is_some(), messages)),
        Err(_) => Err(denied("the client cannot prove that it has the key")),
    }
}

fn start(kind: Kind, key: &Key, is_client: bool) -> Result<HandshakeState, Error> {
    let prologue = [MAGIC, kind.name().as_bytes()].concat();
    let builder = Builder::new(PATTERN.parse().map_err(failed)?);
    let builder = builder.prologue(&prologue).and_then(|it| it.psk(0, key.bytes()));
    let build = if is_client { Builder::build_initiator } else { Builder::build_responder };
    builder.and_then(build).map_err(failed)
}

/// Waits for at least one message.
fn receive(connection: &dyn Connection, deadline: Deadline) -> Result<Vec<Kept>, Error> {
    let mut messages = Vec::new();
    loop {
        let polled = connection.poll(&mut |message| {
            messages.push(Kept { bytes: message.bytes.to_vec(), cargo: message.cargo.to_vec() });
        });
        if !messages.is_empty() {
            return Ok(messages);
        }
        polled?;
        connection.wait(deadline.left().ok_or_else(too_slow)?, false);
    }
}

fn receive_one(connection: &dyn Connection, deadline: Deadline) -> Result<Vec<u8>, Error> {
    match <[Kept; 1]>::try_from(receive(connection, deadline)?) {
        Ok([message]) => Ok(message.bytes),
        Err(_) => Err(Error::garbage("it spoke out of turn in the handshake")),
    }
}

pub(crate) fn too_slow() -> Error {
    Error::new(libc::ETIMEDOUT, "the peer did not finish the handshake in time")
}

/// `cause`, and how to get the right key.
pub(crate) fn needs_key(cause: &str) -> Error {
    let path = Key::default_path().unwrap_or_else(|_| "~/.config/dafs/key".into());
    denied(&format!(
        "{cause}; ask the server's administrator for a key of your own, and put it in {} or name \
         it with key=FILE",
        path.display()
    ))
}

fn denied(reason: &str) -> Error {
    Error::new(libc::EACCES, reason)
}

pub(crate) fn other_version() -> Error {
    let reason = "client and server speak different versions of the handshake; upgrade the older";
    Error::new(libc::EPROTONOSUPPORT, reason)
}

fn failed(cause: snow::Error) -> Error {
    Error::new(libc::EIO, format!("the handshake failed: {cause}"))
}
