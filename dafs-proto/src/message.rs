//! The messages of a session.

use borsh::{BorshDeserialize, BorshSerialize};

use crate::codec::{read_ops, write_ops};
use crate::{Entry, Failure, NodeId, Op, Opens, Outcome, Range, Time};

/// From the client.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub enum ClientMessage {
    /// The first message on a connection.
    Hello(Hello),
    /// Operations, in a slot.
    Request(Request),
    /// Back control. It needs no slot, and the server handles it at once and in order.
    Notice(Notice),
    /// The first message on a further connection of a session, which makes that a *path* for bulk
    /// data. It repeats the `Hello` of the session's current connection.
    Join(Hello),
}

/// From the server.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub enum ServerMessage {
    /// The answer to `Hello`.
    Welcome(Welcome),
    /// The other answer to `Hello`, or the reason why the server is about to hang up.
    Refused {
        /// Why. After `EAGAIN`, trying again makes sense.
        failure: Failure,
        /// Addresses of the server that has the volume, if it is another.
        referral: Vec<String>,
    },
    /// The answer to a request.
    Reply(Reply),
    /// Back control.
    Callback(Callback),
    /// The server is stopping. It has answered every request that it ran, and runs no more.
    Closing,
    /// Replaces [`Welcome::standbys`].
    Standbys(Vec<String>),
    /// The answer to a `Hello` for [`ALL_VOLUMES`](crate::ALL_VOLUMES): those that the client may
    /// use. The server then hangs up.
    Volumes(Vec<String>),
    /// The answer to `Join`.
    Joined,
    /// On a path: all the data that a request reads has been placed. Its reply does not take the path.
    Placed {
        /// The request's slot.
        slot: u16,
        /// The request's sequence number.
        sequence: u64,
    },
}

/// Opens or resumes a session.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Hello {
    /// The newest protocol version that the client speaks.
    pub version: u16,
    /// The [features](crate::feature) that it has.
    pub features: u64,
    /// A random number that names the client for as long as it lives.
    pub client: u64,
    /// A new session's serials start above this, so that a request which was made in an earlier one
    /// knows none of them. It is 0 if the client has had no session.
    pub past_serials: u64,
    /// The volume; empty for the server's first.
    pub volume: String,
    /// The client's block size, to which delegations and recalls are rounded.
    pub block: u32,
    /// Host and process, for people.
    pub label: String,
}

/// What is left of a client's earlier session.
#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub enum Continuity {
    /// Everything. Callbacks that it has not answered were sent again ahead of the `Welcome`.
    Resumed,
    /// Its lease ran out. References, opens and the reply cache are left; delegations, locks and
    /// share reservations are not.
    Expired,
    /// The server restarted, and keeps others out while this client reclaims what it held.
    Grace,
    /// Nothing.
    New,
}

/// The session is open.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Welcome {
    /// The protocol version to speak.
    pub version: u16,
    /// The features that both sides have.
    pub features: u64,
    /// What is left of the earlier session.
    pub continuity: Continuity,
    /// The lease, in milliseconds.
    pub lease: u32,
    /// Changes when writes that were not committed may be lost: the server's host has rebooted,
    /// or another has taken over with no handover.
    pub boot: u64,
    /// The volume's root, with nothing granted. The reference to it never ends.
    pub root: Entry,
    /// Addresses of the servers that would take the volume over.
    pub standbys: Vec<String>,
}

/// A user on whose behalf a request is made.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
#[allow(missing_docs)]
pub struct Identity {
    pub uid: u32,
    pub gid: u32,
    pub groups: Vec<u32>,
}

/// A chain of operations, which run in order until one fails.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Request {
    /// A slot with no other request in flight.
    pub slot: u16,
    /// Higher than the slot's last, or the same for a retry.
    pub sequence: u64,
    /// Another user than the session's own, if its key allows that.
    pub identity: Option<Identity>,
    /// A change of data or size fails with `NOT_HELD` unless the session has that delegated.
    pub only_if_held: bool,
    /// The chain. Each operation has its length in front, so that an unknown one can be skipped.
    #[borsh(serialize_with = "write_ops", deserialize_with = "read_ops")]
    pub ops: Vec<Op>,
}

/// What became of a request.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Reply {
    /// The request's slot.
    pub slot: u16,
    /// The request's sequence number.
    pub sequence: u64,
    /// It comes from the reply cache, so it is out of order and its grants are void.
    pub replayed: bool,
    /// One for each operation that succeeded.
    pub outcomes: Vec<Outcome>,
    /// Why the next operation failed.
    pub failure: Option<Failure>,
}

/// What a delegation is of.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, BorshSerialize, BorshDeserialize)]
pub enum Object {
    /// A node's attributes.
    Attrs,
    /// Bytes of a file, or a directory's names.
    Data(Range),
    /// The volume whose root the node is.
    Volume,
}

/// The server wants a delegation back.
#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Recall {
    /// Names the recall in the answer.
    pub id: u64,
    /// The node.
    pub node: NodeId,
    /// Exactly what the answer gives up.
    pub object: Object,
    /// What is held exclusively becomes shared, and what is shared stays.
    pub downgrade: bool,
}

/// From the server, unasked.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
#[allow(missing_docs)]
pub enum Callback {
    /// Answered by `Returned`.
    Recall(Recall),
    /// Asks an exclusive holder what its delayed writes have made of the file. Answered by `Attrs`.
    GetAttr { id: u64, node: NodeId },
    /// A queued lock is granted, or has failed.
    Locked { ticket: u64, failure: Option<Failure> },
    /// Answers `Renew`. `stamp` changes when anyone else changes the volume or gets an exclusive
    /// delegation in it. With the token 0 it comes unasked, and only shows that the server is there.
    Renewed { token: u64, stamp: u64 },
    /// Comes just before the `Renewed` with this token while recalls are unanswered: none of them has
    /// been revoked, and none will be for this many milliseconds.
    RecallsExtended { token: u64, millis: u32 },
}

/// From the client, with no reply.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
#[allow(missing_docs)]
pub enum Notice {
    /// Renews the lease, as any message does.
    Renew { token: u64 },
    /// Gives up what was recalled. With the attributes, it tells how the node is open.
    Returned { recall: u64, opens: Option<Opens> },
    /// The size, if the client holds the tail exclusively, and the time of its last delayed write.
    Attrs { id: u64, size: Option<u64>, mtime: Option<Time> },
    /// Ends references, with their delegations and opens. Each comes with the serial of the node's
    /// latest entry, and is ignored if the server has sent a later one.
    Forget(Vec<(NodeId, u64)>),
}
