//! One poller for many connections.

use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use dafs_transport::{Connection, MAX_MESSAGE, Poller};

use crate::pair::*;

on_every_transport!(
    one_thread_answers_many_clients_and_hears_each_leave,
    what_another_thread_queues_goes_out_while_the_poller_sleeps,
);

/// Sends each message back, until every connection has ended. A lost wake-up uses up the limit.
fn echo(servers: &[Arc<dyn Connection>]) {
    let (mut poller, start) = (Poller::new().unwrap(), Instant::now());
    servers.iter().zip(0..).for_each(|(server, key)| poller.add(key, server.clone()).unwrap());
    let (mut ready, mut left) = (Vec::from_iter(0..servers.len() as u64), servers.len());
    loop {
        for &key in &ready {
            let server = &servers[key as usize];
            if server.poll(&mut |message| server.send(message.bytes, &[]).unwrap()).is_err() {
                poller.remove(key);
                left -= 1;
            }
        }
        if left == 0 {
            return;
        }
        poller.wait(LIMIT, &mut ready);
        assert!(start.elapsed() < LIMIT);
    }
}

fn one_thread_answers_many_clients_and_hears_each_leave(way: Way) {
    let site = Site::new(way);
    let (clients, servers): (Vec<_>, Vec<_>) = (0..5).map(|_| site.pair()).unzip();
    thread::scope(|scope| {
        for (client, seed) in clients.iter().zip(0..) {
            scope.spawn(move || {
                let mut random = fastrand::Rng::with_seed(seed);
                for turn in 0..60 {
                    let message = noise(turn, if turn % 20 == 0 { MAX_MESSAGE } else { 40 });
                    client.send(&message, &[]).unwrap();
                    assert!(gather(&**client, 1).0[0].bytes == message);
                    // Pauses of all lengths meet the connection awake, being armed, and armed.
                    thread::sleep(Duration::from_micros(1 << random.u32(..13)));
                }
                client.close();
            });
        }
        echo(&servers);
    });
}

fn what_another_thread_queues_goes_out_while_the_poller_sleeps(way: Way) {
    let (client, server) = pair(way);
    let count = if way == Way::Rdma { 8 } else { 100 };
    thread::scope(|scope| {
        scope.spawn(|| echo(std::slice::from_ref(&server)));
        for _ in 0..2 {
            (0..count).for_each(|_| server.send(&[7; MAX_MESSAGE], &[]).unwrap());
            assert_eq!(gather(&*client, count).0.len(), count);
        }
        client.close();
    });
}
