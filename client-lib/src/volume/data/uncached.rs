//! Reads and writes that go to the server: straight into and out of the caller's memory where the
//! transport can register it.

use std::collections::VecDeque;
use std::ops::Range as Bytes;
use std::ptr::NonNull;
use std::sync::Arc;

use dafs_coherence::client::Event;
use dafs_os::memory::{Memory, Sharing};
use dafs_proto::limits::MAX_INLINE;
use dafs_proto::{Data, Destination, Op, Outcome, Range, Segment};
use dafs_transport::{Access, MAX_TRANSFER};

use crate::Result;
use crate::provider::{Answer, Promise, Region, Request, protocol_error};
use crate::types::counters::Count;
use crate::types::options::Register;
use crate::volume::Volume;
use crate::volume::node::inode::{Fence, Inode};

/// Up to this many bytes travel in the message, which costs less than registering them.
const INLINE: usize = 2 << 10;
/// Requests that one call keeps in flight.
const WINDOW: usize = 4;
const MAX_IDLE_BOUNCES: usize = 2 * WINDOW;

/// How one request's bytes reach the server or the caller.
enum Route {
    Inline,
    /// The caller's own memory.
    Lent(Arc<Region>),
    /// A server on this host can map only memory that was made for it.
    Bounced(Arc<Region>),
}

impl Route {
    fn request(&self, len: usize, op: impl FnOnce(Option<Vec<Segment>>) -> Op) -> Request {
        let (Self::Lent(region) | Self::Bounced(region)) = self else {
            return Request::new(vec![op(None)]);
        };
        let mut segments = Vec::new();
        region.extend(&mut segments, 0..len);
        let request = Request::new(vec![op(Some(segments))]).within(region);
        Request { lent: matches!(self, Self::Lent(_)), ..request }
    }
}

/// What must still hold when a change that goes past the cache is sent, and when it runs.
#[derive(Clone, Default)]
pub(in crate::volume) struct Terms {
    pub fence: Fence,
    pub only_if_held: bool,
}

impl Terms {
    pub fn bind(&self, request: Request) -> Request {
        Request { void: self.fence.clone(), only_if_held: self.only_if_held, ..request }
    }
}

impl Volume {
    /// # Safety
    /// `memory` must stay valid until the request that takes the route has been answered.
    unsafe fn route(&self, memory: NonNull<[u8]>, access: Access, inline: bool) -> Result<Route> {
        if inline || memory.len() <= INLINE {
            return Ok(Route::Inline);
        }
        if self.sharing == Sharing::Private {
            // SAFETY: the caller vouches for it.
            let memory = unsafe { Memory::borrowed(memory.cast(), memory.len()) };
            return Ok(Route::Lent(Region::new(Arc::new(memory), access, Register::PerIo)));
        }
        let idle = self.bounces.lock().pop();
        let make = || -> Result<_> {
            let memory = Arc::new(Memory::new(MAX_TRANSFER, Sharing::Shared)?);
            Ok(Region::new(memory, Access::ReadWrite, Register::Upfront))
        };
        idle.map_or_else(make, Ok).map(Route::Bounced)
    }

    /// Keeps the buffer of a request that the server has answered.
    fn recycle(&self, route: Route) {
        let mut bounces = self.bounces.lock();
        if let (Route::Bounced(region), true) = (route, bounces.len() < MAX_IDLE_BOUNCES) {
            bounces.push(region);
        }
    }

    /// Moves `len` bytes in pieces, several at a time, up to the first that is short. Every request
    /// is answered before it returns. Without locked memory for a piece, the bytes go inline.
    /// Gives how many were moved, and the error that stopped the rest.
    fn pipeline<T>(
        &self,
        len: usize,
        send: impl FnMut(Bytes<usize>, bool) -> Result<(Route, Promise<T>)>,
        land: impl FnMut(Bytes<usize>, &Route, T) -> Result<usize>,
    ) -> (usize, Result<()>) {
        // Unwinding would hand the caller memory that the server can still reach.
        dafs_os::thread::abort_on_panic(|| self.move_pieces(len, send, land))
    }

    fn move_pieces<T>(
        &self,
        len: usize,
        mut send: impl FnMut(Bytes<usize>, bool) -> Result<(Route, Promise<T>)>,
        mut land: impl FnMut(Bytes<usize>, &Route, T) -> Result<usize>,
    ) -> (usize, Result<()>) {
        let (mut done, mut inline) = (0, false);
        loop {
            // A transfer within one block stays in one request, which makes it atomic.
            let most = self.provider.largest_transfer().max(self.block_size()).min(MAX_TRANSFER);
            let most = if inline { MAX_INLINE } else { most };
            let (mut flying, mut sent, mut stop) = (VecDeque::new(), done, None);
            while !flying.is_empty() || (sent < len && stop.is_none()) {
                if flying.len() < WINDOW && sent < len && stop.is_none() {
                    let piece = sent..len.min(sent + most);
                    sent = piece.end;
                    match send(piece.clone(), inline) {
                        Ok(flight) => flying.push_back((piece, flight)),
                        Err(error) if flying.is_empty() => stop = Some(Err(error)),
                        Err(_) => sent = len,
                    }
                } else if let Some((piece, (route, promise))) = flying.pop_front() {
                    let answer = self.provider.redeem(&promise);
                    let is_answered = answer.is_ok();
                    if stop.is_none() {
                        let count = answer.and_then(|answer| land(piece.clone(), &route, answer));
                        done += count.as_ref().map_or(0, |count| piece.len().min(*count));
                        stop = (done < piece.end).then(|| count.map(drop));
                    }
                    if is_answered {
                        self.recycle(route);
                    }
                }
            }
            match stop {
                Some(Err(error)) if error.errno() == libc::ENOMEM && !inline => inline = true,
                None if done < len => {}
                stop => return (done, stop.unwrap_or(Ok(()))),
            }
        }
    }

    pub(in crate::volume) fn read_uncached(
        &self,
        inode: &Arc<Inode>,
        buffer: &mut [u8],
        offset: u64,
    ) -> Result<usize> {
        self.flush_file(inode)?;
        self.counters.add(Count::UncachedReads, u64::from(!buffer.is_empty()));
        self.transfer_in(inode, buffer, offset)
    }

    /// Reads what the server has, whatever is dirty here.
    pub(in crate::volume) fn transfer_in(
        &self,
        inode: &Inode,
        buffer: &mut [u8],
        offset: u64,
    ) -> Result<usize> {
        let (len, base) = (buffer.len(), NonNull::from(buffer).cast::<u8>());
        let part = |it: &Bytes<usize>| {
            // SAFETY: `pipeline` names only pieces of the buffer.
            NonNull::slice_from_raw_parts(unsafe { base.add(it.start) }, it.len())
        };
        let send = |piece: Bytes<usize>, inline| {
            // SAFETY: the buffer is borrowed until `pipeline` has had every answer.
            let route = unsafe { self.route(part(&piece), Access::ReadWrite, inline) }?;
            let request = route.request(piece.len(), |segments| Op::Read {
                node: inode.id,
                offset: offset + piece.start as u64,
                into: segments.map_or(Destination::Inline(piece.len() as u32), Destination::Direct),
            });
            Ok((route, self.provider.promise(request, |_, mut answer| answer.take())))
        };
        let (count, result) = self.pipeline(len, send, |piece, route, outcome| {
            let (from, count) = match (&outcome, route) {
                (Outcome::Inline(data), Route::Inline) => (data.as_ptr(), data.len()),
                (Outcome::Read(count), Route::Lent(_)) => return Ok(*count as usize),
                (Outcome::Read(count), Route::Bounced(region)) => {
                    (region.memory().start().as_ptr().cast_const(), *count as usize)
                }
                _ => return Err(protocol_error()),
            };
            // SAFETY: no request uses the piece, and the source holds at least as many bytes.
            unsafe { part(&piece).cast::<u8>().as_ptr().copy_from(from, count.min(piece.len())) };
            Ok(count)
        });
        result.map(|()| count)
    }

    /// Writes at `offset`, or with none at the end, and tells where.
    pub(in crate::volume) fn write_uncached(
        &self,
        inode: &Arc<Inode>,
        data: &[u8],
        offset: Option<u64>,
        fence: Fence,
    ) -> Result<Bytes<u64>> {
        if let (true, Some(offset)) = (data.is_empty(), offset) {
            return Ok(offset..offset);
        }
        let _changing = self.changing(inode);
        self.flush_file(inode)?;
        let target = (inode, &Terms { fence, only_if_held: self.check_sole_holds(inode)? });
        self.counters.add(Count::UncachedWrites, 1);
        let (mut start, mut done) = (offset.unwrap_or(0), 0);
        if offset.is_none() {
            // The first request makes room for all of it.
            let first = &data[..data.len().min(MAX_TRANSFER)];
            let appended = match self.append_first(target, first, data.len(), false) {
                Err(error) if error.errno() == libc::ENOMEM => self.append_first(
                    target,
                    &first[..first.len().min(MAX_INLINE)],
                    data.len(),
                    true,
                ),
                appended => appended,
            }?;
            (start, done) = (appended.start, (appended.end - appended.start) as usize);
        }
        let rest = data.get(done..).unwrap_or_default();
        let at = start + done as u64;
        let send = |piece: Bytes<usize>, inline| {
            let offset = at + piece.start as u64;
            // SAFETY: the data is borrowed until `pipeline` has had every answer.
            unsafe {
                self.send_write(target, &rest[piece], inline, |data| Op::Write {
                    node: inode.id,
                    offset,
                    data,
                })
            }
        };
        match self.pipeline(rest.len(), send, |_, _, it| Ok((it.end - it.start) as usize)) {
            (0, Err(error)) if done == 0 => Err(error),
            (count, _) => Ok(start..at + count as u64),
        }
    }

    fn append_first(
        &self,
        target: (&Arc<Inode>, &Terms),
        first: &[u8],
        total: usize,
        inline: bool,
    ) -> Result<Bytes<u64>> {
        let op = |data| Op::Append { node: target.0.id, data, total: total as u64 };
        // SAFETY: the data is borrowed until the promise is redeemed.
        let (route, promise) = unsafe { self.send_write(target, first, inline, op) }?;
        self.provider.redeem(&promise).inspect(|_| self.recycle(route))
    }

    /// # Safety
    /// `data` must stay valid until the promise is kept.
    unsafe fn send_write(
        &self,
        (inode, terms): (&Arc<Inode>, &Terms),
        data: &[u8],
        inline: bool,
        op: impl FnOnce(Data) -> Op,
    ) -> Result<(Route, Promise<Bytes<u64>>)> {
        // SAFETY: the caller vouches for it.
        let route = unsafe { self.route(NonNull::from(data), Access::Read, inline) }?;
        if let Route::Bounced(region) = &route {
            // SAFETY: no request uses the region, which holds the largest piece.
            unsafe { region.memory().start().as_ptr().copy_from(data.as_ptr(), data.len()) };
        }
        let request = route.request(data.len(), |segments| {
            op(segments.map_or_else(|| Data::Inline(data.to_vec()), Data::Direct))
        });
        let inode = Arc::clone(inode);
        let promise = self.provider.promise(terms.bind(request), move |volume, mut answer| {
            volume.wrote(&inode, &mut answer)
        });
        Ok((route, promise))
    }

    /// Takes in the outcome of an uncached write.
    pub(in crate::volume) fn wrote(
        &self,
        inode: &Inode,
        answer: &mut Answer,
    ) -> Result<Bytes<u64>> {
        self.distrust_if_uncertain(inode, answer);
        let Outcome::Wrote { offset, count, state } = self.outcome_of(answer)? else {
            return Err(protocol_error());
        };
        let bytes = Range::at(offset, count.into());
        self.lock_and_apply(inode, Event::Changed { reply: answer.reply(&state), bytes });
        Ok(bytes.start..bytes.end)
    }

    pub(in crate::volume) fn allocate(
        &self,
        inode: &Arc<Inode>,
        mode: i32,
        offset: u64,
        len: u64,
        fence: Fence,
    ) -> Result<()> {
        let _changing = self.changing(inode);
        self.flush_file(inode)?;
        let terms = Terms { fence, only_if_held: self.check_sole_holds(inode)? };
        let moves = mode & (libc::FALLOC_FL_COLLAPSE_RANGE | libc::FALLOC_FL_INSERT_RANGE) != 0;
        let bytes = if moves { Range::from(offset) } else { Range::at(offset, len) };
        let op = Op::Allocate { node: inode.id, mode: mode as u32, offset, len };
        let inode = Arc::clone(inode);
        self.provider.call(terms.bind(Request::new(vec![op])), move |volume, mut answer| {
            volume.distrust_if_uncertain(&inode, &answer);
            let told = volume.state_in(&mut answer)?;
            volume.lock_and_apply(&inode, Event::Changed { reply: answer.reply(&told), bytes });
            Ok(())
        })
    }
}
