//! The hit path, the codec and registration. Build `dafs` first: they start a server.
#![allow(missing_docs)]

use std::hint::black_box;
use std::ptr::NonNull;

use criterion::{Criterion, criterion_group, criterion_main};
use dafs_client::Client;
use dafs_proto::{ClientMessage, Destination, NodeId, Op, Request, Segment, decode, encode};
use dafs_testkit::{Server, Transport, in_guest, pattern};

fn hits(criterion: &mut Criterion) {
    let server = Server::start(Transport::Shm);
    std::fs::write(server.export().join("file"), pattern(1, 1 << 20)).unwrap();
    let client = Client::connect(&server.url("cache=4M")).unwrap();
    client.read("file").unwrap();
    let file = client.open("file").unwrap();
    for len in [8, 4 << 10, 16 << 10] {
        let mut buffer = vec![0; len];
        criterion.bench_function(&format!("hit/read {len} bytes"), |bencher| {
            bencher.iter(|| file.read_at(&mut buffer, black_box(16 << 10)).unwrap());
        });
    }
    criterion.bench_function("hit/open and close", |bencher| {
        bencher.iter(|| client.open(black_box("file")).unwrap().close().unwrap());
    });
    criterion.bench_function("hit/stat", |bencher| {
        bencher.iter(|| client.metadata(black_box("file")).unwrap());
    });
}

fn codec(criterion: &mut Criterion) {
    for segments in [1, 64] {
        let into = Destination::Direct(vec![
            Segment { address: 1 << 40, len: 16 << 10, key: 7 };
            segments
        ]);
        let ops = vec![Op::Read { node: NodeId { inode: 1, generation: 1 }, offset: 0, into }];
        let request = ClientMessage::Request(Request {
            slot: 0,
            sequence: 1,
            identity: None,
            only_if_held: false,
            ops,
        });
        let mut bytes = Vec::new();
        criterion.bench_function(
            &format!("codec/encode a read of {segments} segments"),
            |bencher| {
                bencher.iter(|| (bytes.clear(), encode(black_box(&request), &mut bytes)));
            },
        );
        bytes.clear();
        encode(&request, &mut bytes);
        criterion.bench_function(
            &format!("codec/decode a read of {segments} segments"),
            |bencher| {
                bencher.iter(|| decode::<ClientMessage>(black_box(&bytes)).unwrap());
            },
        );
    }
}

/// On verbs where `DAFS_TEST_RDMA_HOST` is set, else on tcp.
fn registration(criterion: &mut Criterion) {
    let server = Server::start(if in_guest() { Transport::Rdma } else { Transport::Tcp });
    let client = Client::connect(&server.url("cache=0")).unwrap();
    for len in [4 << 10, 64 << 10, 1 << 20] {
        let mut memory = vec![1_u8; len];
        let start = NonNull::from(&mut memory[..]).cast();
        criterion.bench_function(
            &format!("registration/{} {len} bytes", client.transport()),
            |bencher| {
                // SAFETY: the memory outlives each registration, and nothing else touches it.
                bencher.iter(|| drop(unsafe { client.register_raw(start, len) }.unwrap()));
            },
        );
    }
}

criterion_group!(benches, hits, codec, registration);
criterion_main!(benches);
