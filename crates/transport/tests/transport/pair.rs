//! The two ends of a real connection.

use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use dafs_os::memory::Memory;
use dafs_transport::{
    Accepted, Access, Cargo, Connected, Connection, Credentials, Endpoint, Error, Key, Listener,
    Registration, Remote, connect,
};
use tempfile::TempDir;

/// Only a hang takes this long.
pub const LIMIT: Duration = Duration::from_secs(60);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Way {
    Tcp,
    Encrypted,
    Shm,
    Rdma,
}

/// Makes a module of tests from each function that takes a [`Way`].
macro_rules! on_every_transport {
    ($($name:ident),* $(,)?) => {$(
        mod $name {
            use crate::pair::Way;

            #[test]
            fn tcp() {
                super::$name(Way::Tcp);
            }

            #[test]
            fn encrypted() {
                super::$name(Way::Encrypted);
            }

            #[test]
            fn shm() {
                super::$name(Way::Shm);
            }

            #[test]
            #[ignore = "needs verbs"]
            fn rdma() {
                super::$name(Way::Rdma);
            }
        }
    )*};
}
pub(crate) use on_every_transport;

/// A listener and its key.
pub struct Site {
    pub listener: Listener,
    pub credentials: Credentials,
    pub keys: Vec<Key>,
    pub dir: TempDir,
}

impl Site {
    pub fn new(way: Way) -> Self {
        let dir = TempDir::new().unwrap();
        let url = match way {
            Way::Tcp | Way::Encrypted => "tcp://127.0.0.1:0".to_owned(),
            Way::Shm => format!("shm://{}/socket", dir.path().display()),
            Way::Rdma => format!("rdma://{}:0", std::env::var("DAFS_TEST_RDMA_HOST").unwrap()),
        };
        let keys = vec![Key::generate().unwrap(), Key::generate().unwrap()];
        let credentials =
            Credentials { key: Some(keys[1].clone()), encrypt: way == Way::Encrypted };
        Self { listener: Listener::bind(&url.parse().unwrap()).unwrap(), credentials, keys, dir }
    }

    pub fn accept(&self) -> Result<Accepted, Error> {
        self.listener.accept()?.unwrap().handshake(&self.keys, LIMIT)
    }

    /// Both sides' outcomes of one attempt.
    pub fn meet(
        &self,
        endpoint: &Endpoint,
        credentials: &Credentials,
    ) -> (Result<Connected, Error>, Result<Accepted, Error>) {
        thread::scope(|scope| {
            let client = scope.spawn(|| connect(endpoint, credentials, LIMIT));
            let server = self.accept();
            (client.join().unwrap(), server)
        })
    }

    /// A client and a server.
    pub fn pair(&self) -> (Arc<dyn Connection>, Arc<dyn Connection>) {
        let (client, server) = self.meet(self.listener.endpoint(), &self.credentials);
        (client.unwrap().connection, server.unwrap().connection)
    }
}

pub fn pair(way: Way) -> (Arc<dyn Connection>, Arc<dyn Connection>) {
    Site::new(way).pair()
}

pub struct Received {
    pub bytes: Vec<u8>,
    pub cargo: Vec<u8>,
}

/// Polls until at least `count` messages have come or the connection has died.
pub fn gather(end: &dyn Connection, count: usize) -> (Vec<Received>, Option<Error>) {
    let (start, mut all) = (Instant::now(), Vec::new());
    loop {
        let polled = end.poll(&mut |message| {
            all.push(Received { bytes: message.bytes.to_vec(), cargo: message.cargo.to_vec() });
        });
        if polled.is_err() || all.len() >= count {
            return (all, polled.err());
        }
        // A lost wake-up uses up the limit and so fails the test.
        end.wait(LIMIT, all.len() % 2 == 0);
        assert!(start.elapsed() < LIMIT, "only {} of {count} messages came", all.len());
    }
}

/// Exactly `count` messages, while another thread lets `sender` work off its queue.
pub fn receive(end: &dyn Connection, sender: &dyn Connection, count: usize) -> Vec<Received> {
    let (all, error) = while_polling(sender, || gather(end, count));
    assert_eq!(all.len(), count, "{error:?}");
    all
}

/// Runs `work` while another thread polls `end`, which must receive nothing.
pub fn while_polling<T>(end: &dyn Connection, work: impl FnOnce() -> T) -> T {
    let (running, done) = std::sync::mpsc::channel::<()>();
    thread::scope(|scope| {
        scope.spawn(move || {
            while done.try_recv() == Err(std::sync::mpsc::TryRecvError::Empty)
                && end.poll(&mut |_| panic!("an unexpected message")).is_ok()
            {
                end.wait(LIMIT, false);
            }
        });
        let outcome = work();
        drop(running);
        end.wake();
        outcome
    })
}

/// Polls until `count` fetches are complete.
pub fn fetched(server: &dyn Connection, count: usize) -> Result<Vec<(u64, Cargo)>, Error> {
    let (start, mut all) = (Instant::now(), Vec::new());
    while all.len() < count {
        // A lost wake-up uses up the limit and so fails the test.
        server.wait(LIMIT, false);
        assert!(start.elapsed() < LIMIT, "only {} of {count} fetches completed", all.len());
        server.poll(&mut |_| panic!("an unexpected message"))?;
        all.extend(std::iter::from_fn(|| server.take_fetched()).take(count - all.len()));
    }
    Ok(all)
}

pub fn death(end: &dyn Connection) -> Error {
    gather(end, usize::MAX).1.unwrap()
}

pub fn noise(seed: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

/// Registered memory of a client.
pub struct Buffer {
    pub memory: Arc<Memory>,
    pub registration: Box<dyn Registration>,
}

impl Buffer {
    pub fn new(client: &dyn Connection, contents: &[u8], access: Access) -> Self {
        let memory = Arc::new(Memory::new(contents.len(), client.sharing()).unwrap());
        // SAFETY: the memory is new and as long as the contents.
        unsafe { memory.start().as_ptr().copy_from(contents.as_ptr(), contents.len()) };
        let registration = client.register(&memory, 0..contents.len(), access).unwrap();
        Self { memory, registration }
    }

    pub fn piece(&self, offset: usize, len: usize) -> Remote {
        let address = (self.memory.start().addr().get() + offset) as u64;
        Remote { address, len: len as u32, key: self.registration.key() }
    }

    pub fn contents(&self) -> Vec<u8> {
        contents(&self.memory)
    }
}

pub fn contents(memory: &Memory) -> Vec<u8> {
    // SAFETY: the range is the whole mapping, and tests look when no transfer is under way.
    unsafe { std::slice::from_raw_parts(memory.start().as_ptr(), memory.size()) }.to_vec()
}
