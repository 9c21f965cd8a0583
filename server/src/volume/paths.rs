//! Further connections of a session, which carry bulk data.
//!
//! A request may come on any connection, and its data travels on that one. Every reply goes out on
//! the main connection, so grants and recalls keep their order. The paths end with the main
//! connection, and are fenced with it.

use std::sync::Arc;

use dafs_coherence::Holder;
use dafs_proto::limits::MAX_CONNECTIONS;
use dafs_proto::{Callback, Failure, Hello, Notice, Op, ServerMessage};

use super::session::Session;
use super::{Locked, Volume};
use crate::link::{Caller, SessionLink};
use crate::principal::Principal;

impl Volume {
    /// Makes the caller's connection a path of the session that `hello` has opened.
    pub fn join(
        self: &Arc<Self>,
        caller: &Caller,
        principal: &Principal,
        hello: &Hello,
    ) -> Result<Arc<SessionLink>, Failure> {
        let mut core = self.lock();
        let session = core.holder_of(hello.client).and_then(|it| core.sessions.get_mut(&it));
        let found = session.and_then(|session| Some((session.link.clone()?, session)));
        let Some((main, session)) = found.filter(|it| it.0.past_serials == hello.past_serials)
        else {
            return Err(Failure::because(libc::EREMOTE, "this server does not have that session"));
        };
        if session.principal != *principal {
            return Err(Failure::because(libc::EPERM, "that session was opened with another key"));
        }
        // The client may have given up a path whose end never got here.
        let oldest = (session.paths.len() >= 2 * MAX_CONNECTIONS).then(|| session.paths.remove(0));
        let mut path = SessionLink::new(caller, main.principal.clone(), main.holder, hello);
        (path.block, path.features, path.main) = (main.block, main.features, Some(main));
        let path = Arc::new(path);
        session.paths.push(path.clone());
        path.send(&ServerMessage::Joined);
        core.hung_up.extend(oldest);
        Ok(path)
    }
}

impl Session {
    /// The main connection, and then the paths.
    pub(super) fn links(&self) -> impl Iterator<Item = &Arc<SessionLink>> {
        self.link.iter().chain(&self.paths)
    }

    /// The sum of [`bulk_progress`](dafs_transport::Connection::bulk_progress) over its connections.
    pub(super) fn bulk_progress(&self) -> Option<u64> {
        self.links().filter_map(|link| link.connection.bulk_progress()).reduce(u64::wrapping_add)
    }
}

impl Locked<'_> {
    /// Forgets a path that has ended. The requests that came on it still run and are answered.
    pub(super) fn remove_path(&mut self, path: &SessionLink) {
        if let Some(session) = self.sessions.get_mut(&path.holder) {
            session.paths.retain(|it| it.number != path.number);
        }
    }

    /// Ends the paths of a session that leaves its main connection.
    pub(super) fn close_paths(&mut self, holder: Holder) {
        let session = self.sessions.get_mut(&holder);
        for path in session.map(|it| std::mem::take(&mut it.paths)).unwrap_or_default() {
            // The client then waits for what the main connection has yet to bring.
            path.send(&ServerMessage::Closing);
            self.hung_up.push(path);
        }
    }
}

impl SessionLink {
    /// Takes a notice that came on a path. Only a renewal may, to show that the path works.
    pub(super) fn answer_on_path(&self, notice: &Notice) {
        if let Notice::Renew { token } = *notice {
            self.call_back(Callback::Renewed { token, stamp: 0 });
        }
    }

    /// Tells the client that a request which came on a path puts no more data on that. Even a read
    /// that fails may have placed some.
    pub fn end_placing(&self, slot: u16, sequence: u64, ops: &[Op]) {
        if self.main.is_some() && ops.iter().any(|op| matches!(op, Op::Read { .. })) {
            self.send(&ServerMessage::Placed { slot, sequence });
        }
    }
}
