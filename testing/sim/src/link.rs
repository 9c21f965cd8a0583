//! A connection on the wire: what is in flight each way, and the client's registered memory.
//!
//! Like an adapter, it moves data while the client is stopped, and for a while after a close.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use dafs_os::memory::Memory;
use dafs_transport::{Access, Connection, Remote};

use crate::end::End;
use crate::network;
use crate::scheduler::{self, Host, Process, WORLD, around, below, one_in};
use crate::trial::fail;

pub const CLIENT: usize = 0;
pub const SERVER: usize = 1;
/// A packet from this size on takes several segments.
const BULK: usize = 2 << 10;
/// How long an adapter tries again before it gives a connection up.
const RETRIES: Duration = Duration::from_millis(500);

pub struct Link {
    processes: [Process; 2],
    /// Whether a message brings what it exposes along, as on tcp.
    pub has_cargo: bool,
    state: Mutex<State>,
}

#[derive(Default)]
pub struct State {
    pub sides: [Side; 2],
    pub regions: BTreeMap<u32, (Arc<Memory>, Range<usize>, Access)>,
    pub last_key: u32,
    /// When the server's access to the client's memory ends.
    pub drained_at: Option<Duration>,
    /// The server's one-sided reads: how many are under way, how many are over, and the tags and
    /// bytes of those that it has yet to take.
    pub fetching: usize,
    pub fetches_done: u64,
    pub fetched: VecDeque<(u64, Vec<u8>)>,
    /// When the wire is free of the data of those reads.
    fetches_busy_until: Duration,
}

#[derive(Default)]
pub struct Side {
    /// Messages and their cargo.
    pub arrived: VecDeque<(Vec<u8>, Vec<u8>)>,
    pub woken: bool,
    pub closed: bool,
    pub peer_gone: bool,
    /// What this side has sent, each with the time at which it arrives.
    in_flight: VecDeque<(Duration, Packet)>,
    /// When the last of that has left.
    busy_until: Duration,
    /// Whatever else it sends is lost.
    mute: bool,
}

pub enum Packet {
    Message(Vec<u8>, Vec<u8>),
    Write(Vec<Remote>, Vec<u8>),
    End,
}

impl Packet {
    fn len(&self) -> usize {
        match self {
            Self::Message(bytes, cargo) => bytes.len() + cargo.len(),
            Self::Write(_, bytes) => bytes.len(),
            Self::End => 0,
        }
    }
}

impl Link {
    pub fn open(client: Process, server: Process) -> (Arc<Self>, [Arc<dyn Connection>; 2]) {
        let state = Mutex::default();
        let link = Arc::new(Self { processes: [client, server], has_cargo: one_in(2), state });
        let ends = [CLIENT, SERVER].map(|side| {
            let carried = link.clone();
            scheduler::spawn(WORLD, "wire", move || carried.carry(side));
            Arc::new(End { link: link.clone(), side }) as _
        });
        (link, ends)
    }

    /// It is never held while another thread runs.
    pub fn state(&self) -> MutexGuard<'_, State> {
        self.state.try_lock().expect("no other thread has the link")
    }

    /// The way of what `side` sends.
    pub fn way(&self, side: usize) -> (Host, Host) {
        (self.processes[side].host(), self.processes[1 - side].host())
    }

    /// What `side` waits on for arrivals.
    pub fn bell(&self, side: usize) -> usize {
        std::ptr::from_ref(self).addr() + side
    }

    /// Tells `side` that something has arrived.
    pub fn ring(&self, side: usize) {
        scheduler::notify(self.bell(side), true);
        if side == SERVER {
            dafs_transport::simulation::ring_pollers();
        }
    }

    /// Starts a one-sided read of `len` bytes. Reads overlap each other and later messages.
    pub fn start_fetch(self: &Arc<Self>, tag: u64, pieces: Vec<Remote>, len: usize) {
        let link = self.clone();
        link.state().fetching += 1;
        scheduler::spawn(WORLD, "fetch", move || {
            scheduler::sleep(network::delay());
            let has_way = network::await_way(&[CLIENT, SERVER].map(|it| link.way(it)), RETRIES);
            let (mut state, now) = (link.state(), scheduler::now());
            let is_open = has_way && !state.sides[SERVER].closed;
            let Some(bytes) = is_open.then(|| state.fetch(&pieces)).flatten() else {
                drop(state);
                return link.close(SERVER);
            };
            state.fetches_busy_until = state.fetches_busy_until.max(now) + link.time_on_wire(len);
            let time = state.fetches_busy_until - now;
            drop(state);
            scheduler::sleep(time + network::delay());
            let mut state = link.state();
            (state.fetching, state.fetches_done) = (state.fetching - 1, state.fetches_done + 1);
            state.fetched.push_back((tag, bytes));
            link.ring(SERVER);
        });
    }

    fn wire(&self, side: usize) -> usize {
        self.bell(side) + 2
    }

    pub fn time_on_wire(&self, bytes: usize) -> Duration {
        network::time_on_wire(self.processes[CLIENT].host(), bytes, !self.has_cargo)
    }

    /// Whether a stream of bytes is on its way, as tcp can tell and an adapter cannot.
    pub fn is_moving_bulk(&self) -> bool {
        let is_open = network::is_open(&[CLIENT, SERVER].map(|side| self.way(side)));
        let is_bulk = |(_, packet): &(Duration, Packet)| packet.len() >= BULK;
        let is_sending = |side: &Side| !side.mute && side.in_flight.iter().any(is_bulk);
        self.has_cargo && is_open && self.state().sides.iter().any(is_sending)
    }

    pub fn post(&self, side: usize, packet: Packet) {
        let side_state = &mut self.state().sides[side];
        if !side_state.mute {
            side_state.mute = matches!(packet, Packet::End);
            side_state.busy_until =
                side_state.busy_until.max(scheduler::now()) + self.time_on_wire(packet.len());
            side_state.in_flight.push_back((side_state.busy_until + network::delay(), packet));
        }
        scheduler::notify(self.wire(side), true);
    }

    fn carry(&self, side: usize) {
        loop {
            network::await_way(&[self.way(side)], Duration::MAX);
            let (mut state, now) = (self.state(), scheduler::now());
            let sender = &mut state.sides[side];
            if let Some((_, packet)) = sender.in_flight.pop_front_if(|(due, _)| *due <= now) {
                state.deliver(1 - side, packet);
                self.ring(1 - side);
                continue;
            }
            let limit = match sender.in_flight.front() {
                Some((due, _)) => *due - now,
                None if sender.mute => return,
                None => Duration::MAX,
            };
            drop(state);
            scheduler::wait(self.wire(side), limit);
        }
    }

    pub fn close(&self, side: usize) {
        self.post(side, Packet::End);
        let mut state = self.state();
        state.sides[side].closed = true;
        if side == CLIENT {
            let lag = if self.has_cargo { Duration::ZERO } else { around(network::delay() * 4) };
            state.drained_at.get_or_insert(scheduler::now() + lag);
        }
        self.ring(side);
    }

    /// Whether it works both ways, and the server has said something on it.
    pub fn is_joined(&self) -> bool {
        let sides = &self.state().sides;
        sides.iter().all(|side| !side.mute) && !sides[SERVER].busy_until.is_zero()
    }

    pub fn is_open_at(&self, process: Process) -> bool {
        (0..2).any(|side| self.processes[side] == process && !self.state().sides[side].closed)
    }

    /// The process at one end has died.
    pub fn abandon(&self, process: Process, is_noticed: bool) {
        let side = usize::from(self.processes[SERVER] == process);
        self.sever(side, is_noticed);
        self.close(side);
    }

    /// Loses the later part of what `side` has in flight, and all that it sends from now on.
    pub fn sever(&self, side: usize, is_noticed: bool) {
        let mut state = self.state();
        let sender = &mut state.sides[side];
        if !sender.mute {
            sender.in_flight.truncate(below(sender.in_flight.len() + 1));
            sender.mute = !is_noticed;
            // A reset does not wait for what is queued.
            let now = scheduler::now();
            if sender.busy_until > now {
                sender.in_flight.clear();
                sender.busy_until = now;
            }
        }
        drop(state);
        self.post(side, Packet::End);
    }
}

impl State {
    fn deliver(&mut self, to: usize, packet: Packet) {
        match packet {
            Packet::Message(bytes, cargo) => self.sides[to].arrived.push_back((bytes, cargo)),
            Packet::End => self.sides[to].peer_gone = true,
            Packet::Write(pieces, bytes) => {
                let mut rest = &bytes[..];
                for piece in pieces {
                    let (part, later) = rest.split_at(rest.len().min(piece.len as usize));
                    let Some(start) = self.reach(&piece, Access::ReadWrite) else { return };
                    // SAFETY: the piece is registered, so it is mapped, and no other thread runs.
                    unsafe { start.copy_from(part.as_ptr(), part.len()) };
                    rest = later;
                }
            }
        }
    }

    /// The bytes of the pieces, if the server can still get at them.
    pub fn fetch(&self, pieces: &[Remote]) -> Option<Vec<u8>> {
        let mut bytes = Vec::new();
        for piece in pieces {
            let start = self.reach(piece, Access::Read)?;
            // SAFETY: as in `deliver`.
            bytes.extend_from_slice(unsafe {
                std::slice::from_raw_parts(start, piece.len as usize)
            });
        }
        Some(bytes)
    }

    pub fn is_drained(&self) -> bool {
        self.drained_at.is_some_and(|time| time <= scheduler::now())
    }

    fn reach(&self, piece: &Remote, access: Access) -> Option<*mut u8> {
        let found = self.regions.get(&piece.key).and_then(|(memory, range, allowed)| {
            let offset = (piece.address as usize).checked_sub(memory.start().addr().get())?;
            let is_inside = range.start <= offset && offset + piece.len as usize <= range.end;
            (is_inside && (access == Access::Read || access == *allowed))
                .then(|| memory.start().as_ptr().wrapping_add(offset))
        });
        if found.is_none() && !self.sides[CLIENT].closed {
            fail(&format!("a request names memory that is not registered: {piece:?}, {access:?}"));
        }
        found.filter(|_| !self.is_drained())
    }
}
