//! Messages to bytes and back: little-endian, fixed-width fields, in Borsh's layout.

use std::io::{self, Read, Write};

use borsh::{BorshDeserialize, BorshSerialize};

use crate::Op;
use crate::limits::MAX_CHAIN;

/// The tag of the last [`Op`] that this build knows.
const LAST_OP: u8 = 40;

/// Bytes that are not a message.
#[derive(Debug, thiserror::Error)]
#[error("malformed message: {0}")]
pub struct Malformed(io::Error);

/// Replaces the contents of `bytes` with the message.
pub fn encode(message: &impl BorshSerialize, bytes: &mut Vec<u8>) {
    bytes.clear();
    message.serialize(bytes).expect("a vector takes any message that fits in memory");
}

/// Reads a message. Bytes after it are ignored: they are fields of a later version.
pub fn decode<T: BorshDeserialize>(mut bytes: &[u8]) -> Result<T, Malformed> {
    T::deserialize(&mut bytes).map_err(Malformed)
}

pub(crate) fn write_ops(ops: &[Op], writer: &mut impl Write) -> io::Result<()> {
    (ops.len() as u16).serialize(writer)?;
    for op in ops {
        (borsh::object_length(op)? as u32).serialize(writer)?;
        op.serialize(writer)?;
    }
    Ok(())
}

pub(crate) fn read_ops(reader: &mut impl Read) -> io::Result<Vec<Op>> {
    let count = usize::from(u16::deserialize_reader(reader)?);
    if count > MAX_CHAIN {
        let reason = format!("a chain of {count} operations is over the limit of {MAX_CHAIN}");
        return Err(io::Error::new(io::ErrorKind::InvalidData, reason));
    }
    (0..count).map(|_| read_op(reader)).collect()
}

fn read_op(reader: &mut impl Read) -> io::Result<Op> {
    let len = u32::deserialize_reader(reader)?;
    let mut body = reader.take(len.into());
    let op = match u8::deserialize_reader(&mut body)? {
        tag @ ..=LAST_OP => borsh::de::EnumExt::deserialize_variant(&mut body, tag)?,
        _ => Op::Unknown,
    };
    if body.limit() > 0 {
        io::copy(&mut body, &mut io::sink())?;
    }
    if body.limit() > 0 { Err(io::ErrorKind::UnexpectedEof.into()) } else { Ok(op) }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{ClientMessage, NodeId, Request};

    fn request(ops: Vec<Op>) -> ClientMessage {
        ClientMessage::Request(Request {
            slot: 3,
            sequence: 9,
            identity: None,
            only_if_held: false,
            ops,
        })
    }

    fn bytes_of(message: &impl BorshSerialize) -> Vec<u8> {
        let mut bytes = Vec::new();
        encode(message, &mut bytes);
        bytes
    }

    fn lookup() -> Op {
        Op::Lookup { dir: NodeId { inode: 1, generation: 2 }, name: b"\xff\n".to_vec() }
    }

    #[test]
    fn the_layout_of_a_request_is_fixed() {
        let expected: &[&[u8]] = &[
            &[1, 3, 0, 9, 0, 0, 0, 0, 0, 0, 0, 0, 0],
            &[1, 0, 23, 0, 0, 0, 1],
            &[1, 0, 0, 0, 0, 0, 0, 0, 2, 0, 0, 0, 0, 0, 0, 0],
            &[2, 0, 0, 0, 0xff, b'\n'],
        ];
        assert_eq!(bytes_of(&request(vec![lookup()])), expected.concat());
    }

    #[test]
    fn the_last_known_tag_is_the_last_operation() {
        let last = Op::Evict { session: 1 };
        assert_eq!(bytes_of(&last)[0], LAST_OP);
        assert!(decode::<Op>(&[LAST_OP + 1; 64]).unwrap_err().to_string().contains("variant"));
    }

    #[test]
    fn an_unknown_operation_is_skipped_and_the_chain_goes_on() {
        let mut bytes = bytes_of(&request(vec![lookup(), Op::Usage]));
        bytes[19] = 200;
        assert_eq!(decode::<ClientMessage>(&bytes).unwrap(), request(vec![Op::Unknown, Op::Usage]));
    }

    #[test]
    fn every_cut_off_request_is_malformed() {
        let bytes = bytes_of(&request(vec![lookup(), Op::Usage]));
        for len in 0..bytes.len() {
            assert!(decode::<ClientMessage>(&bytes[..len]).is_err(), "{len} bytes");
        }
    }

    #[test]
    fn a_chain_over_the_limit_is_refused_by_name() {
        let bytes = bytes_of(&request(vec![Op::Usage; MAX_CHAIN + 1]));
        let error = decode::<ClientMessage>(&bytes).unwrap_err().to_string();
        assert!(error.contains("limit of 64"), "{error}");
    }
}
