//! A client that sends what a test says, and nothing else.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Instant;

use dafs_proto::*;
use dafs_testkit::{PATIENCE, Server};
use dafs_transport::{Connection, Credentials, Key};

pub const READ: OpenFlags = OpenFlags {
    access: Rights::READ,
    deny: Rights::NONE,
    create: None,
    exclusive: false,
    truncate: false,
    cache: true,
};
pub const WRITE: OpenFlags = OpenFlags { access: Rights(6), create: Some(0o644), ..READ };
pub const BLOCK: u64 = 4096;

pub struct Client {
    pub connection: Arc<dyn Connection>,
    pub number: u64,
    pub root: NodeId,
    pub continuity: Continuity,
    pub identity: Option<Identity>,
    inbox: VecDeque<ServerMessage>,
    sequence: u64,
}

pub fn hello(client: u64, returning: bool) -> Hello {
    let (volume, label) = (String::new(), "test".to_owned());
    let (past_serials, block) = (u64::from(returning) << 44, BLOCK as u32);
    Hello { version: VERSION, features: 0, client, past_serials, volume, block, label }
}

impl Client {
    pub fn new(server: &Server) -> Self {
        Self::greet(server, hello(dafs_os::random(), false)).unwrap()
    }

    pub fn greet(server: &Server, hello: Hello) -> Result<Self, Failure> {
        Self::greet_at(server.address(), Key::load(&server.key()).ok(), hello)
    }

    pub fn greet_at(address: &str, key: Option<Key>, hello: Hello) -> Result<Self, Failure> {
        let credentials = Credentials { key, encrypt: false };
        let connected = dafs_transport::connect(&address.parse().unwrap(), &credentials, PATIENCE);
        let mut client = Self {
            connection: connected.unwrap().connection,
            number: hello.client,
            root: NodeId::CURRENT,
            continuity: Continuity::New,
            identity: None,
            inbox: VecDeque::new(),
            sequence: 0,
        };
        client.say(&ClientMessage::Hello(hello));
        let welcome = client.take(|message| match message {
            ServerMessage::Welcome(welcome) => Some(Ok(welcome.clone())),
            ServerMessage::Refused { failure, .. } => Some(Err(failure.clone())),
            _ => None,
        })?;
        (client.root, client.continuity) = (welcome.root.node, welcome.continuity);
        Ok(client)
    }

    pub fn reconnect(&mut self, server: &Server) -> Continuity {
        let new = Self::greet(server, hello(self.number, true)).unwrap();
        self.connection.close();
        *self = Self { sequence: self.sequence, ..new };
        self.continuity
    }

    pub fn say(&self, message: &ClientMessage) {
        let mut bytes = Vec::new();
        encode(message, &mut bytes);
        // A test sees a dead connection when it waits for the answer.
        let _ = self.connection.send(&bytes, &[]);
    }

    pub fn notify(&self, notice: Notice) {
        self.say(&ClientMessage::Notice(notice));
    }

    pub fn request(&mut self, slot: u16, ops: Vec<Op>) -> Request {
        self.sequence += 1;
        Request {
            slot,
            sequence: self.sequence,
            identity: self.identity.clone(),
            only_if_held: false,
            ops,
        }
    }

    /// Sends without waiting for the reply.
    pub fn post(&mut self, slot: u16, ops: Vec<Op>) -> Request {
        let request = self.request(slot, ops);
        self.say(&ClientMessage::Request(request.clone()));
        request
    }

    /// Waits for the first message that `pick` wants, and renews the lease meanwhile.
    pub fn take<T>(&mut self, pick: impl Fn(&ServerMessage) -> Option<T>) -> T {
        let start = Instant::now();
        loop {
            let inbox = &mut self.inbox;
            let polled = self.connection.poll(&mut |it| inbox.push_back(decode(it.bytes).unwrap()));
            inbox.retain(|it| {
                !matches!(it, ServerMessage::Callback(Callback::Renewed { token: 0, .. }))
            });
            if let Some((at, found)) =
                inbox.iter().enumerate().find_map(|(at, it)| Some((at, pick(it)?)))
            {
                inbox.remove(at);
                return found;
            }
            assert!(polled.is_ok() && start.elapsed() < PATIENCE, "{polled:?} with {inbox:?}");
            let waited = Instant::now();
            self.connection.wait(std::time::Duration::from_millis(50), false);
            if waited.elapsed().as_millis() >= 50 && self.root != NodeId::CURRENT {
                self.notify(Notice::Renew { token: 0 });
            }
        }
    }

    pub fn reply(&mut self, slot: u16) -> Reply {
        self.take(|message| match message {
            ServerMessage::Reply(reply) if reply.slot == slot => Some(reply.clone()),
            _ => None,
        })
    }

    pub fn recall(&mut self) -> Recall {
        self.take(|message| match message {
            ServerMessage::Callback(Callback::Recall(recall)) => Some(*recall),
            _ => None,
        })
    }

    /// Answers the next recall, with the node open for `access`.
    pub fn give_back(&mut self, access: Rights) -> Recall {
        let recall = self.recall();
        let opens = Opens { turn: self.sequence, serial: u64::MAX, access, deny: Rights::NONE };
        self.notify(Notice::Returned { recall: recall.id, opens: Some(opens) });
        recall
    }

    /// The volume's stamp. All that was sent before has been handled when it comes.
    pub fn stamp(&mut self) -> u64 {
        self.notify(Notice::Renew { token: 1 });
        self.take(|message| match message {
            ServerMessage::Callback(Callback::Renewed { token: 1, stamp }) => Some(*stamp),
            _ => None,
        })
    }

    /// Whether the server has had nothing to say to what was sent so far.
    pub fn hears_nothing(&mut self) -> bool {
        self.stamp();
        self.inbox.is_empty()
    }

    pub fn chain(&mut self, ops: Vec<Op>) -> Reply {
        self.post(0, ops);
        self.reply(0)
    }

    pub fn call(&mut self, op: Op) -> Result<Outcome, i32> {
        let mut reply = self.chain(vec![op]);
        reply.failure.map_or_else(|| Ok(reply.outcomes.remove(0)), |failure| Err(failure.code))
    }

    pub fn errno(&mut self, op: Op) -> i32 {
        self.call(op).err().unwrap_or(0)
    }

    pub fn entry(&mut self, op: Op) -> Entry {
        entry_of(self.call(op).unwrap())
    }

    pub fn lookup(&mut self, dir: NodeId, name: &str) -> Entry {
        self.entry(lookup(dir, name))
    }

    pub fn open(&mut self, name: &str, flags: OpenFlags) -> Entry {
        self.entry(open(self.root, name, flags))
    }

    /// Gives up all delegations of a node that stays in use.
    pub fn forget(&self, node: NodeId) {
        self.notify(Notice::Forget(vec![(node, u64::MAX)]));
    }

    pub fn read(&mut self, node: NodeId) -> Result<Vec<u8>, i32> {
        self.call(read(node)).map(bytes_of)
    }

    pub fn state(&mut self, op: Op) -> State {
        match self.call(op) {
            Ok(Outcome::State(state) | Outcome::Wrote { state, .. }) => state,
            other => panic!("{other:?}"),
        }
    }
}

pub fn entry_of(outcome: Outcome) -> Entry {
    match outcome {
        Outcome::Named { entry: Some(entry), .. } | Outcome::Entry(entry) => entry,
        other => panic!("{other:?}"),
    }
}

pub fn bytes_of(outcome: Outcome) -> Vec<u8> {
    match outcome {
        Outcome::Inline(bytes) | Outcome::Bytes(bytes) => bytes,
        other => panic!("{other:?}"),
    }
}

pub fn lookup(dir: NodeId, name: &str) -> Op {
    Op::Lookup { dir, name: name.into() }
}

pub fn open(dir: NodeId, name: &str, flags: OpenFlags) -> Op {
    Op::Open { dir, name: name.into(), flags }
}

pub fn mkdir(dir: NodeId, name: &str) -> Op {
    Op::Create { dir, name: name.into(), mode: 0o777, what: NewNode::Directory }
}

pub fn remove(dir: NodeId, name: &str, closed: Option<NodeId>) -> Op {
    let closed = closed.map(|node| (node, u64::MAX));
    Op::Remove { dir, name: name.into(), directory: false, closed }
}

pub fn rename(from_dir: NodeId, from: &str, to_dir: NodeId, to: &str) -> Op {
    Op::Rename { from_dir, from: from.into(), to_dir, to: to.into(), flags: 0, closed: None }
}

pub fn read(node: NodeId) -> Op {
    Op::Read { node, offset: 0, into: Destination::Inline(16 << 10) }
}

pub fn write(node: NodeId, offset: u64, text: &str) -> Op {
    Op::Write { node, offset, data: Data::Inline(text.into()) }
}

pub fn write_back(node: NodeId, text: &str) -> Op {
    Op::WriteBack { node, offset: 0, data: Data::Inline(text.into()) }
}

pub fn append(node: NodeId, text: &str) -> Op {
    Op::Append { node, data: Data::Inline(text.into()), total: 0 }
}

pub fn chmod(node: NodeId, mode: u32) -> Op {
    Op::SetAttr { node, changes: Changes { mode: Some(mode), ..Changes::default() } }
}
