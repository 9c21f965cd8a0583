//! The cost of the rings and of a loopback socket, with no file behind them.
#![allow(missing_docs)]

use std::sync::Arc;
use std::thread;
use std::time::Duration;

use criterion::{Criterion, criterion_group, criterion_main};
use dafs_os::memory::Memory;
use dafs_transport::{Access, Connection, Credentials, Key, Listener, Remote, connect};

const LIMIT: Duration = Duration::from_secs(10);
/// About the size of a request or a reply.
const MESSAGE: [u8; 64] = [0; 64];

fn pair(url: &str) -> (Arc<dyn Connection>, Arc<dyn Connection>) {
    let listener = Listener::bind(&url.parse().unwrap()).unwrap();
    let keys = [Key::generate().unwrap()];
    let credentials = Credentials { key: Some(keys[0].clone()), encrypt: false };
    thread::scope(|scope| {
        let client = scope.spawn(|| connect(listener.endpoint(), &credentials, LIMIT).unwrap());
        let server = listener.accept().unwrap().unwrap().handshake(&keys, LIMIT).unwrap();
        (client.join().unwrap().connection, server.connection)
    })
}

/// A request, a one-sided write of `len` bytes, and a reply, between two threads.
fn round_trip(criterion: &mut Criterion, name: &str, url: &str, len: usize) {
    let (client, server) = pair(url);
    let memory = Arc::new(Memory::new(len.max(1), client.sharing()).unwrap());
    let registration = client.register(&memory, 0..len, Access::ReadWrite).unwrap();
    let address = memory.start().addr().get() as u64;
    let to = [Remote { address, len: len as u32, key: registration.key() }];
    let server = thread::spawn(move || {
        let mut answer = |_: dafs_transport::Message<'_>| {
            if len > 0 {
                let written = server.write(&to, &mut |into| {
                    into[0].fill(1);
                    Ok(len)
                });
                written.unwrap().unwrap();
            }
            server.send(&MESSAGE, &[]).unwrap();
        };
        while server.poll(&mut answer).is_ok() {
            server.wait(LIMIT, true);
        }
    });
    criterion.bench_function(&format!("{name}/round trip with {len} bytes"), |bencher| {
        bencher.iter(|| {
            client.send(&MESSAGE, &[]).unwrap();
            client.wait(LIMIT, true);
            while client.poll(&mut |_| ()).unwrap() == 0 {
                client.wait(LIMIT, true);
            }
        });
    });
    client.close();
    server.join().unwrap();
}

fn transports(criterion: &mut Criterion) {
    let dir = tempfile::tempdir().unwrap();
    let shm = format!("shm://{}/socket", dir.path().display());
    let (client, server) = pair(&shm);
    criterion.bench_function("shm/through a ring on one thread", |bencher| {
        bencher.iter(|| (client.send(&MESSAGE, &[]).unwrap(), server.poll(&mut |_| ()).unwrap()));
    });
    for (name, url) in [("shm", &*shm), ("tcp", "tcp://127.0.0.1:0")] {
        for len in [0, 16 << 10, 1 << 20] {
            round_trip(criterion, name, url, len);
        }
    }
}

criterion_group!(benches, transports);
criterion_main!(benches);
