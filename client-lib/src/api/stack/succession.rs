//! Taking over from a client that has died, so that nobody waits for its lease.

use dafs_os::clock;
use dafs_proto::{ClientMessage, Op, Request, ServerMessage};
use dafs_transport::Address;

use crate::provider::Dialer;
use crate::types::options::Options;
use crate::{Client, Error, Result};

fn numbered(address: &str, number: u64) -> Result<(Address, Options)> {
    let address = Address::from_bytes(address.as_bytes())?;
    let options = Options { client: Some(number), ..Options::with_defaults(&address.query)? };
    Ok((address, options))
}

impl Client {
    /// As [`connect`](Self::connect), under a random `number` that the caller keeps for a successor.
    #[doc(hidden)]
    pub fn connect_as(address: &str, number: u64) -> Result<Self> {
        let (address, options) = numbered(address, number)?;
        super::build_with(address, options)
    }

    /// Says goodbye for the client of that `number`, which had the same key. The caller must know
    /// that it is dead, and that it held no `Persist` or `AutoRecover` lock: those would end as if
    /// their updates were whole.
    #[doc(hidden)]
    pub fn end_dead_session(address: &str, number: u64) -> Result<()> {
        let (address, options) = numbered(address, number)?;
        if options.offline {
            return Err(Error::new(libc::ENOTCONN, "offline=on asks for no server"));
        }
        let connection = Dialer::new(&address, &options)?.first()?.connection;
        // The dead client's last sequence number is not known, and none is higher than this.
        let (sequence, ops, mut bytes) = (u64::MAX, vec![Op::Goodbye], Vec::new());
        let request = Request { slot: 0, sequence, identity: None, only_if_held: false, ops };
        dafs_proto::encode(&ClientMessage::Request(request), &mut bytes);
        let (deadline, mut is_answered) = (clock::now() + options.timeout, false);
        let mut alive = connection.send(&bytes, &[]);
        while alive.is_ok() && !is_answered && clock::now() < deadline {
            connection.wait(deadline.saturating_sub(clock::now()), false);
            let polled = connection.poll(&mut |message| {
                is_answered |=
                    matches!(dafs_proto::decode(message.bytes), Ok(ServerMessage::Reply(_)));
            });
            alive = polled.map(drop);
        }
        connection.close();
        if is_answered {
            return Ok(());
        }
        alive?;
        Err(Error::new(libc::ETIMEDOUT, "the server did not answer the goodbye"))
    }
}
