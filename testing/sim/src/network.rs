//! Who listens where, who can reach whom, and how long a message takes.

use std::cell::RefCell;
use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use dafs_transport::simulation::{self, Port};
use dafs_transport::{Connection, Endpoint, Error};

use crate::link::Link;
use crate::scheduler::{self, Host, Process, around, one_in};

pub struct Network;

#[derive(Default)]
struct State {
    listeners: BTreeMap<Host, Listening>,
    links: Vec<Arc<Link>>,
    /// Directions in which nothing passes, once for each reason.
    cuts: Vec<(Host, Host)>,
    latency: Duration,
    /// The hosts whose links are slow, with their bytes per second.
    throttles: Vec<(Host, u64)>,
    messages: u64,
}

struct Listening {
    process: Process,
    waiting: VecDeque<Arc<dyn Connection>>,
}

thread_local!(static STATE: RefCell<State> = RefCell::default());

/// Waited on for a change of listeners or cuts, and for a message.
static CHANGE: u8 = 0;
static TRAFFIC: u8 = 1;

fn address(of: &'static u8) -> usize {
    std::ptr::from_ref(of).addr()
}

fn change<T>(action: impl FnOnce(&mut State) -> T) -> T {
    scheduler::notify(address(&CHANGE), true);
    STATE.with_borrow_mut(action)
}

pub fn url(server: usize) -> String {
    format!("tcp://server{server}:1")
}

fn host_at(endpoint: &Endpoint) -> Result<Host, Error> {
    let number = (0..10).find(|&number| url(number) == endpoint.to_string());
    number.map(Host::Server).ok_or_else(|| Error::new(libc::EHOSTUNREACH, "there is no such host"))
}

pub fn set_latency(mean: Duration) {
    change(|it| it.latency = mean);
}

/// How long the next packet takes.
pub fn delay() -> Duration {
    let mean = STATE.with_borrow(|it| it.latency);
    around(if one_in(50) { mean * 20 } else { mean })
}

/// Limits a host's links to `rate` bytes per second each way, and returns when that is over.
pub fn throttle(host: Host, rate: u64, length: Duration) {
    change(|it| it.throttles.push((host, rate)));
    scheduler::sleep(length);
    change(|it| {
        it.throttles.remove(it.throttles.iter().position(|&it| it == (host, rate)).expect("it is"))
    });
}

/// How long `bytes` keep a host's link busy. RDMA runs on no link as slow as the slowest for TCP.
pub fn time_on_wire(host: Host, bytes: usize, is_rdma: bool) -> Duration {
    let rates = |it: &State| it.throttles.iter().filter(|it| it.0 == host).map(|it| it.1).min();
    let rate = STATE.with_borrow(rates).map(|rate| if is_rdma { rate * 10 } else { rate });
    rate.map_or(Duration::ZERO, |rate| Duration::from_secs(bytes as u64) / rate as u32)
}

pub fn cut(directions: &[(Host, Host)]) {
    change(|it| it.cuts.extend(directions));
}

pub fn heal(directions: &[(Host, Host)]) {
    change(|it| {
        for direction in directions {
            it.cuts.remove(it.cuts.iter().position(|cut| cut == direction).expect("it was cut"));
        }
    });
}

/// Whether packets pass in all these directions.
pub fn is_open(directions: &[(Host, Host)]) -> bool {
    STATE.with_borrow(|it| !directions.iter().any(|way| it.cuts.contains(way)))
}

/// Waits for at most `limit` until packets pass in all these directions, and tells if they do.
pub fn await_way(directions: &[(Host, Host)], limit: Duration) -> bool {
    let deadline = scheduler::now().saturating_add(limit);
    while !is_open(directions) {
        let Some(left) = deadline.checked_sub(scheduler::now()) else { return false };
        scheduler::wait(address(&CHANGE), left);
    }
    true
}

pub fn count_message() {
    STATE.with_borrow_mut(|it| it.messages += 1);
    scheduler::notify(address(&TRAFFIC), true);
}

/// Waits until `count` more messages have been sent, or for `limit`.
pub fn await_messages(count: u64, limit: Duration) {
    let (goal, deadline) = (STATE.with_borrow(|it| it.messages) + count, scheduler::now() + limit);
    while STATE.with_borrow(|it| it.messages < goal)
        && let Some(left) = deadline.checked_sub(scheduler::now())
    {
        scheduler::wait(address(&TRAFFIC), left);
    }
}

/// The connections that a process still has.
pub fn links_of(process: Process) -> Vec<Arc<Link>> {
    STATE.with_borrow(|it| {
        it.links.iter().filter(|link| link.is_open_at(process)).cloned().collect()
    })
}

/// Kills a process. Its peers hear of it unless its host has gone too.
pub fn kill(process: Process, is_noticed: bool) {
    process.kill();
    links_of(process).iter().for_each(|link| link.abandon(process, is_noticed));
    drop(stop_listening(process));
}

fn stop_listening(process: Process) -> Option<Listening> {
    change(|it| {
        let is_its = it.listeners.get(&process.host())?.process == process;
        is_its.then(|| it.listeners.remove(&process.host()))?
    })
}

impl simulation::Network for Network {
    fn connect(&self, to: &Endpoint, limit: Duration) -> Result<Arc<dyn Connection>, Error> {
        let (client, to) = (Process::current(), host_at(to)?);
        if !await_way(&[(client.host(), to), (to, client.host())], limit) {
            return Err(Error::new(libc::ETIMEDOUT, "the host does not answer"));
        }
        scheduler::sleep(delay() * 2);
        let server = STATE.with_borrow(|it| it.listeners.get(&to).map(|it| it.process));
        let server = server.ok_or_else(|| Error::new(libc::ECONNREFUSED, "nobody listens"))?;
        let (link, [near, far]) = Link::open(client, server);
        change(|it| {
            it.links.push(link);
            it.listeners.get_mut(&to).expect("it was just there").waiting.push_back(far);
        });
        Ok(near)
    }

    fn bind(&self, at: &Endpoint) -> Result<Box<dyn Port>, Error> {
        let (process, host) = (Process::current(), host_at(at)?);
        let before =
            change(|it| it.listeners.insert(host, Listening { process, waiting: [].into() }));
        assert!(before.is_none(), "two servers listen on {at}");
        Ok(Box::new(Listener(process)))
    }
}

struct Listener(Process);

impl Port for Listener {
    fn accept(&self) -> Option<Arc<dyn Connection>> {
        loop {
            let next = STATE.with_borrow_mut(|it| {
                it.listeners.get_mut(&self.0.host()).map(|it| it.waiting.pop_front())
            });
            match next? {
                Some(connection) => return Some(connection),
                None => scheduler::wait(address(&CHANGE), Duration::MAX),
            }
        }
    }

    fn close(&self) {
        drop(stop_listening(self.0));
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        self.close();
    }
}
