//! A connection's thread: it greets the client, then hands each message to the volume.

use std::sync::Arc;
use std::time::Duration;

use dafs_os::clock;
use dafs_proto::{ALL_VOLUMES, ClientMessage, Failure, Hello, ServerMessage};
use dafs_transport::{Connection, Message, Peer};

use crate::catalog::{Catalog, Refusal};
use crate::link::{Caller, Link};
use crate::task::Task;
use crate::volume::Volume;

/// The time that a client has to prove who it is, and again to say `Hello`.
pub(crate) const HANDSHAKE: Duration = Duration::from_secs(5);
const BLOCK_SIZES: std::ops::RangeInclusive<u32> = 1..=1 << 30;
const IDLE: Duration = Duration::from_secs(3600);

/// Returns when the connection has ended.
pub(crate) fn serve(catalog: &Catalog, caller: &Caller, peer: &Peer) {
    let connection = &*caller.connection;
    let mut session = None;
    let deadline = clock::now() + HANDSHAKE;
    let refusal = loop {
        let mut refusal = None;
        let count = connection.poll(&mut |message| {
            if refusal.is_none() {
                refusal = match &session {
                    Some((volume, link)) => receive(volume, link, message).err(),
                    None => {
                        greet(catalog, caller, peer, message).map(|it| session = Some(it)).err()
                    }
                };
            }
        });
        match (count, &session) {
            _ if refusal.is_some() => break refusal,
            (Err(error), _) => {
                tracing::debug!(from = caller.origin, "disconnected: {error}");
                break None;
            }
            (Ok(0), Some(_)) => connection.wait(IDLE, true),
            (Ok(0), None) => match deadline.checked_sub(clock::now()) {
                Some(left) if !left.is_zero() => connection.wait(left, false),
                _ => break Some(broke(format!("no Hello came within {HANDSHAKE:?}"))),
            },
            (Ok(_), _) => {}
        }
    };
    if let Some((volume, link)) = session {
        volume.hang_up(&link);
    }
    match refusal {
        Some(refusal) => refuse(connection, &caller.origin, refusal),
        None => connection.close(),
    }
}

/// Tells the client why, and hangs up.
pub(crate) fn refuse(connection: &dyn Connection, from: &str, refusal: Refusal) {
    let Refusal { failure, referral } = refusal;
    match failure.code {
        libc::EAGAIN | libc::EREMOTE => tracing::debug!(from, "refused: {:?}", failure.detail),
        _ => tracing::warn!(from, "refused: {:?}", failure.detail),
    }
    // It is hung up on whether or not it hears why.
    let _ = connection.send(&Link::encode(&ServerMessage::Refused { failure, referral }), &[]);
    connection.close();
}

fn broke(rule: impl ToString) -> Refusal {
    Failure::because(libc::EPROTO, rule.to_string()).into()
}

fn greet(
    catalog: &Catalog,
    caller: &Caller,
    peer: &Peer,
    message: Message<'_>,
) -> Result<(Arc<Volume>, Arc<Link>), Refusal> {
    let ClientMessage::Hello(hello) = dafs_proto::decode(message.bytes).map_err(broke)? else {
        return Err(broke("the first message is not Hello"));
    };
    let Hello { version, block, ref label, .. } = hello;
    if version == 0 {
        return Err(broke("protocol version 0 does not exist"));
    }
    if !BLOCK_SIZES.contains(&block) {
        return Err(broke(format!("a block of {block} bytes is not within {BLOCK_SIZES:?}")));
    }
    if hello.volume == ALL_VOLUMES {
        let names = ServerMessage::Volumes(catalog.names(peer)?);
        // The client hears of a failure when it is hung up on.
        let _ = caller.connection.send(&Link::encode(&names), &[]);
        return Err(Failure::because(libc::EREMOTE, "name one of the volumes").into());
    }
    let (volume, principal) = catalog.admit(peer, &hello.volume)?;
    let link = volume.welcome(caller, &principal, &hello)?;
    let (from, session, who) = (&caller.origin, link.holder.0, &principal.name);
    tracing::debug!(volume = ?volume.name, session, over = link.kind.name(), from, ?who, ?label, "connected");
    Ok((volume, link))
}

fn receive(volume: &Arc<Volume>, link: &Arc<Link>, message: Message<'_>) -> Result<(), Refusal> {
    match dafs_proto::decode(message.bytes).map_err(broke)? {
        ClientMessage::Request(request) => {
            Task::start(volume, link, request, message.cargo).map_err(broke)
        }
        ClientMessage::Notice(notice) => {
            volume.lock().notice(link, notice);
            Ok(())
        }
        ClientMessage::Hello(_) => Err(broke("a second Hello came on one connection")),
    }
}
