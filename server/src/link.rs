//! A connection that belongs to a session: its main connection, or a path.

use std::cell::Cell;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use dafs_coherence::Holder;
use dafs_os::sync::Mutex;
use dafs_proto::{Callback, Hello, ServerMessage};
use dafs_transport::{Connection, Kind};

use crate::principal::Principal;
use crate::reader::Reader;

thread_local! {
    /// Saves an allocation for each message.
    static SPARE: Cell<Vec<u8>> = const { Cell::new(Vec::new()) };
}

/// A connection whose client is known, before it has a session.
pub(crate) struct Caller {
    pub connection: Arc<dyn Connection>,
    pub kind: Kind,
    pub origin: String,
    /// Differs between all connections of a server.
    pub number: u64,
}

pub(crate) struct SessionLink {
    pub connection: Arc<dyn Connection>,
    pub kind: Kind,
    pub origin: String,
    pub number: u64,
    pub principal: Principal,
    pub holder: Holder,
    /// The client's block size.
    pub block: u64,
    /// The [features](dafs_proto::feature) that the client has.
    pub features: u64,
    pub reader: Mutex<Reader>,
    /// From the client's `Hello`. It tells this connection from the session's earlier and later ones.
    pub past_serials: u64,
    /// For a path: the session's main connection.
    pub main: Option<Arc<SessionLink>>,
    fenced: AtomicBool,
}

impl SessionLink {
    pub fn new(caller: &Caller, principal: Principal, holder: Holder, hello: &Hello) -> Self {
        Self {
            connection: caller.connection.clone(),
            kind: caller.kind,
            origin: caller.origin.clone(),
            number: caller.number,
            principal,
            holder,
            block: hello.block.into(),
            features: hello.features,
            reader: Mutex::default(),
            past_serials: hello.past_serials,
            main: None,
            fenced: AtomicBool::new(false),
        }
    }

    /// Whether the session has left this connection. No request of it starts from then on.
    pub fn is_fenced(&self) -> bool {
        self.main().fenced.load(SeqCst)
    }

    /// The connection that carries the session's replies and callbacks.
    pub fn main(&self) -> &Self {
        self.main.as_deref().unwrap_or(self)
    }

    pub fn fence(&self) {
        self.fenced.store(true, SeqCst);
    }

    pub fn call_back(&self, callback: Callback) {
        self.send(&ServerMessage::Callback(callback));
    }

    pub fn send(&self, message: &ServerMessage) {
        self.send_encoded(Self::encode(message));
    }

    pub fn encode(message: &ServerMessage) -> Vec<u8> {
        let mut bytes = SPARE.take();
        dafs_proto::encode(message, &mut bytes);
        bytes
    }

    pub fn send_encoded(&self, bytes: Vec<u8>) {
        // No later message may arrive in place of a lost one.
        if self.connection.send(&bytes, &[]).is_err() {
            self.connection.close();
        }
        SPARE.set(bytes);
    }
}
