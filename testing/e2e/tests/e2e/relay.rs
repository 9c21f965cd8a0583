//! A TCP relay on loopback, which stands for a network that is slow, fails or is tapped.

use std::io::{Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::Duration;

use dafs_client::Client;
use dafs_testkit::Server;

pub struct Relay {
    address: SocketAddr,
    line: Arc<Mutex<Line>>,
}

/// Is shown the bytes that have come.
type Condition = Box<dyn Fn(&[u8]) -> bool + Send>;

#[derive(Default)]
struct Line {
    is_cut: bool,
    /// Everything is lost, and nobody is told.
    is_silent: bool,
    cut_when: Option<Condition>,
    hold_when: Option<Box<dyn Fn() -> bool + Send>>,
    time_per_byte: Duration,
    carried: Vec<u8>,
}

impl Relay {
    pub fn to(server: &Server) -> Self {
        let target = server.address().trim_start_matches("tcp://").to_owned();
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let relay = Self { address: listener.local_addr().unwrap(), line: Arc::default() };
        let line = Arc::downgrade(&relay.line);
        thread::spawn(move || {
            for near in listener.incoming().flatten() {
                let Some(line) = line.upgrade() else { return };
                if !line.lock().unwrap().is_cut
                    && let Ok(far) = TcpStream::connect(&target)
                {
                    carry(near.try_clone().unwrap(), far.try_clone().unwrap(), line.clone());
                    carry(far, near, line);
                }
            }
        });
        relay
    }

    pub fn address(&self) -> SocketAddr {
        self.address
    }

    pub fn fall_silent(&self) {
        self.line.lock().unwrap().is_silent = true;
    }

    pub fn bytes_carried(&self) -> usize {
        self.line.lock().unwrap().carried.len()
    }

    pub fn connect(&self, server: &Server, options: &str) -> Client {
        let key = server.key();
        Client::connect(&format!("tcp://{}?key={}&{options}", self.address, key.display())).unwrap()
    }

    /// The first bytes that come once `condition` holds are lost, and the line stays cut.
    pub fn cut_when(&self, condition: impl Fn() -> bool + Send + 'static) {
        self.line.lock().unwrap().cut_when = Some(Box::new(move |_| condition()));
    }

    /// The same for the first message with `mark` in it.
    pub fn cut_before(&self, mark: &'static [u8]) {
        self.line.lock().unwrap().cut_when = Some(Box::new(|bytes| contains(bytes, mark)));
    }

    /// The first bytes that come once `condition` holds are overtaken by the next that go their way.
    pub fn hold_when(&self, condition: impl Fn() -> bool + Send + 'static) {
        self.line.lock().unwrap().hold_when = Some(Box::new(condition));
    }

    pub fn has_held(&self) -> bool {
        self.line.lock().unwrap().hold_when.is_none()
    }

    pub fn is_cut(&self) -> bool {
        self.line.lock().unwrap().is_cut
    }

    pub fn mend(&self) {
        self.line.lock().unwrap().is_cut = false;
    }

    pub fn throttle(&self, bytes_per_second: u32) {
        self.line.lock().unwrap().time_per_byte = Duration::from_secs(1) / bytes_per_second;
    }

    pub fn has_carried(&self, bytes: &[u8]) -> bool {
        contains(&self.line.lock().unwrap().carried, bytes)
    }
}

fn contains(bytes: &[u8], part: &[u8]) -> bool {
    bytes.windows(part.len()).any(|window| window == part)
}

fn carry(mut from: TcpStream, mut to: TcpStream, line: Arc<Mutex<Line>>) {
    to.set_nodelay(true).unwrap();
    thread::spawn(move || {
        let (mut bytes, mut held) = (vec![0; 256 << 10], Vec::new());
        // A slow line carries a little at a time.
        let most =
            || if line.lock().unwrap().time_per_byte.is_zero() { 256 << 10 } else { 16 << 10 };
        while let Ok(len @ 1..) = from.read(&mut bytes[..most()]) {
            let mut line = line.lock().unwrap();
            line.is_cut |= line.cut_when.take_if(|condition| condition(&bytes[..len])).is_some();
            if line.is_cut {
                break;
            }
            if line.is_silent {
                continue;
            }
            line.carried.extend(&bytes[..len]);
            if line.hold_when.take_if(|condition| condition()).is_some() {
                held = bytes[..len].to_vec();
                continue;
            }
            let delay = line.time_per_byte * len as u32;
            drop(line);
            thread::sleep(delay);
            if to.write_all(&[&bytes[..len], &std::mem::take(&mut held)].concat()).is_err() {
                break;
            }
        }
        if line.lock().unwrap().is_silent {
            // The other direction has both sockets open for as long as its end does.
            return;
        }
        // Either may be closed already.
        let _ = (from.shutdown(Shutdown::Both), to.shutdown(Shutdown::Both));
    });
}
