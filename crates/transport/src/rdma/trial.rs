//! Finds out whether RDMA works here, by using it: this host connects to itself and moves data.

use std::io::{Read, Write};
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use super::cm::socket_address;
use super::domain::map;
use super::setup::{Listener, connect};
use crate::waker::Deadline;
use crate::{Access, Connection, Error, Remote};

const LIMIT: Duration = Duration::from_secs(10);
const MOMENT: Duration = Duration::from_millis(10);
/// Several packets at any MTU.
const LEN: usize = 16 << 10;

/// What came of one of this host's addresses that leads to an RDMA device.
#[derive(Clone, Debug)]
pub struct Trial {
    /// The address.
    pub address: IpAddr,
    /// The device's name.
    pub device: String,
    /// Whether messages, an RDMA WRITE and an RDMA READ all worked.
    pub outcome: Result<(), Error>,
}

/// Tries each of this host's addresses that rdma_cm maps to a device. An error concerns them all.
pub fn try_addresses() -> Result<Vec<Trial>, Error> {
    let mut trials = Vec::new();
    for address in own_addresses()? {
        let listener = match Listener::bind(SocketAddr::new(address, 0)) {
            Err(error) if matches!(error.errno, libc::ENODEV | libc::EADDRNOTAVAIL) => continue,
            bound => bound?,
        };
        let device = listener.device_name().unwrap_or_default();
        trials.push(Trial { address, device, outcome: try_listener(&listener) });
    }
    Ok(trials)
}

/// Those by which another host could name this one.
fn own_addresses() -> Result<Vec<IpAddr>, Error> {
    let (mut first, mut addresses) = (std::ptr::null_mut(), Vec::new());
    // SAFETY: the list is valid until it is freed, and each address is as long as its family says.
    unsafe {
        if libc::getifaddrs(&mut first) != 0 {
            return Err(Error::os("cannot list the addresses", std::io::Error::last_os_error()));
        }
        for entry in std::iter::successors(first.as_ref(), |entry| entry.ifa_next.as_ref()) {
            if !entry.ifa_addr.is_null() {
                addresses.extend(socket_address(entry.ifa_addr).map(|address| address.ip()));
            }
        }
        libc::freeifaddrs(first);
    }
    let is_link_local = |it: &IpAddr| matches!(it, IpAddr::V6(it) if it.is_unicast_link_local());
    addresses.retain(|address| !address.is_loopback() && !is_link_local(address));
    Ok(addresses)
}

fn try_listener(listener: &Listener) -> Result<(), Error> {
    let address = listener.local_addr();
    let (client, server) = std::thread::scope(|scope| {
        let connecting = scope.spawn(|| connect(address, LIMIT));
        let mut accepted = Ok(None);
        while matches!(accepted, Ok(None)) && !connecting.is_finished() {
            accepted = listener.accept(MOMENT);
        }
        (connecting.join().expect("connecting does not panic"), accepted)
    });
    let (server, client) = (server?, client?);
    exchange(&*client, &*server.ok_or_else(Error::closed)?.0)
}

/// The server writes bytes into the client's memory, and reads them back.
fn exchange(client: &dyn Connection, server: &dyn Connection) -> Result<(), Error> {
    let deadline = Deadline::after(LIMIT);
    let until = |end: &dyn Connection, is_done: &mut dyn FnMut(usize) -> bool| {
        while !is_done(end.poll(&mut |_| {})?) {
            deadline.left().ok_or(Error::new(libc::ETIMEDOUT, "no data comes through"))?;
            server.peek();
            end.wait(MOMENT, false);
        }
        Ok::<_, Error>(())
    };
    let memory = map(LEN)?;
    let registration = client.register(&memory, 0..LEN, Access::ReadWrite)?;
    let address = memory.start().addr().get() as u64;
    let all = [Remote { address, len: LEN as u32, key: registration.key() }];
    let sent = Vec::from_iter((0..LEN).map(|index| (index % 251) as u8));

    // On iWARP the client must be the first to send.
    client.send(b"ready", &[])?;
    until(server, &mut |count| count > 0)?;
    drop(server.write(&all, &mut |into| sent.as_slice().read_vectored(into))?);
    server.send(b"written", &[])?;
    until(client, &mut |count| count > 0)?;
    server.start_fetch(0, &all)?;
    let (mut fetched, mut returned) = (None, Vec::new());
    until(server, &mut |_| {
        fetched = server.take_fetched();
        fetched.is_some()
    })?;
    let (_, cargo) = fetched.unwrap_or_default();
    drop(server.read(&all, &cargo, 0, &mut |parts| returned.write_vectored(parts))?);
    (returned == sent).then_some(()).ok_or(Error::new(libc::EIO, "the data came back changed"))
}
