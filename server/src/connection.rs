//! A connection's beginning and end: the server greets the client, and hangs up.

use std::sync::Arc;
use std::time::Duration;

use dafs_os::clock;
use dafs_proto::{ALL_VOLUMES, ClientMessage, Failure, Hello, ServerMessage};
use dafs_transport::{Connection, Message};

use crate::catalog::{Catalog, Refusal};
use crate::link::{Caller, SessionLink};
use crate::principal::Proof;
use crate::reader::{self, End, Pollers, broke};
use crate::volume::Volume;

/// The time that a client has to prove who it is, and again to say `Hello`.
pub(crate) const HANDSHAKE: Duration = Duration::from_secs(5);
const BLOCK_SIZES: std::ops::RangeInclusive<u32> = 1..=1 << 30;

/// Greets the client and hands the connection to a poller. `gone` is called when it has ended.
pub(crate) fn serve(
    (catalog, pollers): (&Catalog, &Pollers),
    caller: Caller,
    proof: &Arc<Proof>,
    gone: impl FnOnce() + Send + 'static,
) {
    let connection = &*caller.connection;
    let mut session = None;
    let deadline = clock::now() + HANDSHAKE;
    let mut end = None;
    while end.is_none() && session.is_none() {
        let count = connection.poll(&mut |message| {
            if end.is_none() {
                let taken = match &session {
                    Some((volume, link)) => reader::receive(volume, link, message),
                    None => greet(catalog, &caller, proof, message).map(|it| session = Some(it)),
                };
                end = taken.err().map(End::Refused);
            }
        });
        match (count, deadline.saturating_sub(clock::now())) {
            _ if end.is_some() || session.is_some() => {}
            (Err(error), _) => end = Some(End::Broken(error)),
            (_, Duration::ZERO) => {
                end = Some(End::Refused(broke(format!("no Hello came within {HANDSHAKE:?}"))));
            }
            (_, left) => connection.wait(left, false),
        }
    }
    let hang_up = move |end| {
        match end {
            End::Refused(refusal) => refuse(&*caller.connection, &caller.origin, refusal),
            End::Broken(error) => {
                tracing::debug!(from = caller.origin, "disconnected: {error}");
                caller.connection.close();
            }
        }
        gone();
    };
    match (session, end) {
        (Some(session), end) => pollers.serve(session, end, hang_up),
        (None, Some(end)) => hang_up(end),
        (None, None) => unreachable!("the loop ends with one of them"),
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
    let _ =
        connection.send(&SessionLink::encode(&ServerMessage::Refused { failure, referral }), &[]);
    connection.close();
}

fn greet(
    catalog: &Catalog,
    caller: &Caller,
    proof: &Arc<Proof>,
    message: Message<'_>,
) -> Result<(Arc<Volume>, Arc<SessionLink>), Refusal> {
    let hello = match dafs_proto::decode(message.bytes).map_err(broke)? {
        ClientMessage::Hello(hello) => hello,
        ClientMessage::Join(hello) => {
            let (volume, principal) = catalog.admit(proof, &hello)?;
            let path = volume.join(caller, &principal, &hello)?;
            tracing::debug!(session = path.holder.0, from = caller.origin, "a path has joined");
            return Ok((volume, path));
        }
        _ => return Err(broke("the first message is not Hello")),
    };
    let Hello { version, block, ref label, .. } = hello;
    if version == 0 {
        return Err(broke("protocol version 0 does not exist"));
    }
    if !BLOCK_SIZES.contains(&block) {
        return Err(broke(format!("a block of {block} bytes is not within {BLOCK_SIZES:?}")));
    }
    if hello.volume == ALL_VOLUMES {
        let names = ServerMessage::Volumes(catalog.names(proof)?);
        // The client hears of a failure when it is hung up on.
        let _ = caller.connection.send(&SessionLink::encode(&names), &[]);
        return Err(Failure::because(libc::EREMOTE, "name one of the volumes").into());
    }
    let (volume, principal) = catalog.admit(proof, &hello)?;
    let link = volume.welcome(caller, &principal, &hello)?;
    // A reload may have gone through the sessions just before this one was among them.
    if !catalog.judge(proof, &volume.name).is_ok_and(|now| now.has_rights_of(&principal)) {
        volume.lock().evict(link.holder, "its key changed as it connected");
        return Err(Failure::because(libc::EAGAIN, "the server's keys have just changed").into());
    }
    let (from, session, who) = (&caller.origin, link.holder.0, &principal.name);
    tracing::debug!(volume = ?volume.name, session, over = link.kind.name(), from, ?who, ?label, "connected");
    Ok((volume, link))
}
