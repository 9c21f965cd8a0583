//! What a peer sends.

use std::sync::Arc;

use dafs_os::memory::{Memory, Sharing};
use dafs_proto::{ClientMessage, Op, ServerMessage, decode, encode};
use dafs_transport::{Message, receive_recording};

/// Registered memory starts at a multiple of this, so only the two low bytes of an address vary.
const ALIGNMENT: usize = 1 << 16;
const REGISTERED: usize = 300;
/// In an input, it stands for the six high bytes of the registered memory's address.
const HERE: &[u8; 6] = b"region";

/// A TCP stream means the same however it is cut up, and writes only to registered memory.
pub fn frame(input: &[u8]) {
    let Some((&step, stream)) = input.split_first() else { return };
    let memory = Arc::new(Memory::new(2 * ALIGNMENT, Sharing::Private).unwrap());
    let address = (memory.start().addr().get() + 1).next_multiple_of(ALIGNMENT);
    let start = address - memory.start().addr().get();
    let mut stream = stream.to_vec();
    for at in 0..stream.len() {
        if stream[at..].starts_with(HERE) {
            stream[at..][..HERE.len()].copy_from_slice(&(address as u64).to_le_bytes()[2..]);
        }
    }
    let receive = |step: usize| {
        let (mut messages, range) = (Vec::new(), start..start + REGISTERED);
        let keep = &mut |it: Message<'_>| messages.push((it.bytes.to_vec(), it.cargo.to_vec()));
        let _ = receive_recording(stream.chunks(step), &memory, range, keep);
        // SAFETY: the memory is mapped, and no longer registered.
        let all = unsafe { std::slice::from_raw_parts(memory.start().as_ptr(), memory.size()) };
        let beside = all[start - 64..start].iter().chain(&all[start + REGISTERED..][..1024]);
        assert!(beside.copied().all(|byte| byte == 0), "a write left its region");
        messages
    };
    assert_eq!(receive(16 << 10), receive(usize::from(step) + 1));
}

/// What can be decoded is encoded to bytes that mean the same.
pub fn message(input: &[u8]) {
    let mut bytes = Vec::new();
    if let Ok(message) = decode::<ServerMessage>(input) {
        encode(&message, &mut bytes);
        assert_eq!(decode::<ServerMessage>(&bytes).unwrap(), message);
    }
    match decode::<ClientMessage>(input) {
        Ok(ClientMessage::Request(request)) if request.ops.contains(&Op::Unknown) => {}
        Ok(message) => {
            encode(&message, &mut bytes);
            assert_eq!(decode::<ClientMessage>(&bytes).unwrap(), message);
        }
        Err(_) => {}
    }
}
