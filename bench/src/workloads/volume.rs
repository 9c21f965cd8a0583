//! What it costs to trust a cache again after the lease ran out, with and without the callback on
//! the whole volume. It needs a short lease, so it always starts a server of its own.

use std::io;
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, mpsc};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use dafs_client::Client;
use tempfile::TempDir;

use crate::data::{self, Buffer};
use crate::files::counter;
use crate::report::Report;
use crate::server::Server;
use crate::site::Site;
use crate::table::Table;

pub fn run(site: &Site, report: &mut Report) -> Result<()> {
    let (count, lease) = site.scale.pick((2000, 1), (200, 2), (10, 1));
    let title = format!("Reading {count} cached files again after the lease ran out, over tcp");
    let columns = ["requests", "blocks fetched", "by the stamp", "milliseconds"];
    let mut table = Table::new("volume", title, "volume, callback", &columns);
    for busy in [false, true] {
        for callback in ["on", "off"] {
            let label = format!("{}, {callback}", if busy { "busy" } else { "quiet" });
            table.row(label, revalidate(site, count, lease, busy, callback)?);
        }
    }
    report.table(table);
    Ok(())
}

fn revalidate(
    site: &Site,
    count: usize,
    lease: u64,
    busy: bool,
    callback: &str,
) -> Result<[f64; 4]> {
    let export = TempDir::new_in(site.local_root())?;
    let contents = Buffer::new(4096);
    (0..count)
        .try_for_each(|name| std::fs::write(export.path().join(name.to_string()), &*contents))?;
    std::fs::write(export.path().join("other"), "")?;
    let listen = ["tcp://127.0.0.1:0".to_owned()];
    let server = Server::start(export.path(), &listen, &["--lease", &lease.to_string()])?;
    let address = server.urls[0].trim_start_matches("tcp://").split('?').next();
    let relay = Relay::to(address.context("no address")?.parse()?)?;
    let (address, key) = (relay.address, server.key());
    let options = format!("cache=32M&volume-callback={callback}&key={}", key.display());
    let client = Client::connect(&format!("tcp://{address}?{options}"))?;
    let read_all =
        || (0..count).try_for_each(|name| data::check(&client.read(name.to_string())?, 0, true));
    read_all()?;
    // A client asks for the callback in the background.
    thread::sleep(Duration::from_secs(lease));

    let counts =
        || ["requests", "blocks_fetched", "volume_validations"].map(|name| counter(&client, name));
    let before = counts();
    relay.cut();
    thread::sleep(Duration::from_secs(lease).mul_f64(1.5));
    if busy {
        let other = Client::connect(&server.urls[0])?;
        other.write("other", "a change")?;
        other.disconnect()?;
    }
    relay.mend();
    read_all()?;
    let took = relay.connected.try_iter().last().context("no reconnection")?.0.elapsed();
    let mut row = [took.as_secs_f64() * 1e3; 4];
    for (cell, (before, after)) in row.iter_mut().zip(before.into_iter().zip(counts())) {
        *cell = after? - before?;
    }
    Ok(row)
}

/// A TCP relay on loopback that can be cut.
struct Relay {
    address: SocketAddr,
    is_cut: Arc<AtomicBool>,
    /// When each connection was made, and the client's end of it.
    connected: mpsc::Receiver<(Instant, TcpStream)>,
}

impl Relay {
    fn to(server: SocketAddr) -> Result<Self> {
        let listener = TcpListener::bind("127.0.0.1:0")?;
        let (is_cut, (announce, connected)) = (Arc::new(AtomicBool::new(false)), mpsc::channel());
        let relay = Self { address: listener.local_addr()?, is_cut: is_cut.clone(), connected };
        thread::spawn(move || -> Result<()> {
            for near in listener.incoming().filter(|_| !is_cut.load(SeqCst)) {
                let near = near?;
                announce.send((Instant::now(), near.try_clone()?))?;
                let far = TcpStream::connect(server)?;
                for (mut from, mut to) in [(near.try_clone()?, far.try_clone()?), (far, near)] {
                    to.set_nodelay(true)?;
                    thread::spawn(move || {
                        // However the stream ends, the other side must hear of it.
                        let _ = io::copy(&mut from, &mut to);
                        to.shutdown(Shutdown::Both)
                    });
                }
            }
            Ok(())
        });
        Ok(relay)
    }

    fn cut(&self) {
        self.is_cut.store(true, SeqCst);
        for (_, stream) in self.connected.try_iter() {
            // It may be closed already.
            let _ = stream.shutdown(Shutdown::Both);
        }
    }

    fn mend(&self) {
        self.is_cut.store(false, SeqCst);
    }
}
