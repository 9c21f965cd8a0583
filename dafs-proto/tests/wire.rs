//! What a released version sends keeps its meaning. A sample's bytes never change.

use std::fmt::Debug;

use borsh::{BorshDeserialize, BorshSerialize};
use dafs_proto::{ClientMessage, Op, Outcome, ServerMessage, decode, encode};

fn check<T: BorshDeserialize + BorshSerialize + Debug>(bytes: &[u8], meaning: &str) {
    let value: T = decode(bytes).unwrap_or_else(|error| panic!("{meaning}: {error}"));
    assert_eq!(format!("{value:?}"), meaning);
    let mut again = Vec::new();
    encode(&value, &mut again);
    assert!(again.starts_with(bytes), "{meaning}");
}

#[test]
fn every_message_of_version_1_is_read_and_written_as_it_was() {
    check_all(include_str!("samples/version-1"), 77);
}

#[test]
fn the_messages_of_the_features_are_read_and_written_as_they_were() {
    check_all(include_str!("samples/seek-copy-unnamed"), 4);
    check_all(include_str!("samples/admin"), 3);
    check_all(include_str!("samples/paths"), 3);
}

fn check_all(samples: &str, count: usize) {
    let samples = Vec::from_iter(samples.lines());
    assert_eq!(samples.len(), count);
    for line in samples {
        let (kind, rest) = line.split_once(' ').unwrap();
        let (hex, meaning) = rest.split_once(' ').unwrap();
        let byte = |at| u8::from_str_radix(&hex[at..at + 2], 16).unwrap();
        let bytes = Vec::from_iter((0..hex.len()).step_by(2).map(byte));
        match kind {
            "client" => check::<ClientMessage>(&bytes, meaning),
            "server" => check::<ServerMessage>(&bytes, meaning),
            "op" => check::<Op>(&bytes, meaning),
            "outcome" => check::<Outcome>(&bytes, meaning),
            _ => panic!("{line}"),
        }
    }
}
