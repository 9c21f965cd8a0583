//! Reads and writes that go to the server, in pieces that each take a [`Route`].

use std::collections::VecDeque;
use std::ops::Range as Bytes;
use std::ptr::NonNull;
use std::sync::Arc;

use dafs_coherence::client::Event;
use dafs_proto::limits::MAX_INLINE;
use dafs_proto::{Data, Destination, Op, Outcome, Range};
use dafs_transport::{Access, MAX_TRANSFER};

use crate::Result;
use crate::provider::{Answer, Promise, Request, Route, Way, protocol_error};
use crate::types::counters::Count;
use crate::volume::Volume;
use crate::volume::node::inode::{Fence, Inode};

/// Requests that one call keeps in flight.
const WINDOW: usize = 4;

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
    /// Moves `len` bytes in pieces, several at a time, up to the first that is short. Every request
    /// is answered before it returns. Memory that cannot be registered is copied, or goes inline.
    /// Gives how many were moved, and the error that stopped the rest.
    fn pipeline<T>(
        &self,
        len: usize,
        send: impl FnMut(Bytes<usize>, Way) -> Result<(Route, Promise<T>)>,
        land: impl FnMut(Bytes<usize>, &Route, T) -> Result<usize>,
    ) -> (usize, Result<()>) {
        // Unwinding would hand the caller memory that the server can still reach.
        dafs_os::thread::abort_on_panic(|| self.move_pieces(len, send, land))
    }

    fn move_pieces<T>(
        &self,
        len: usize,
        mut send: impl FnMut(Bytes<usize>, Way) -> Result<(Route, Promise<T>)>,
        mut land: impl FnMut(Bytes<usize>, &Route, T) -> Result<usize>,
    ) -> (usize, Result<()>) {
        let (mut done, mut way) = (0, Way::Cheapest);
        loop {
            // A transfer within one block stays in one request, which makes it atomic.
            let most = self.provider.largest_transfer().max(self.block_size()).min(MAX_TRANSFER);
            let most = if way == Way::Inline { MAX_INLINE } else { most };
            let mut failed_route = None;
            let (mut flying, mut sent, mut stop) = (VecDeque::new(), done, None);
            while !flying.is_empty() || (sent < len && stop.is_none()) {
                if flying.len() < WINDOW && sent < len && stop.is_none() {
                    let piece = sent..len.min(sent + most);
                    sent = piece.end;
                    match send(piece.clone(), way) {
                        Ok(flight) => flying.push_back((piece, flight)),
                        Err(error) if flying.is_empty() => stop = Some(Err(error)),
                        Err(_) => sent = len,
                    }
                } else if let Some((piece, (route, promise))) = flying.pop_front() {
                    let answer = self.provider.redeem(&promise);
                    let (is_answered, counts) = (answer.is_ok(), stop.is_none());
                    if counts {
                        let count = answer.and_then(|answer| land(piece.clone(), &route, answer));
                        done += count.as_ref().map_or(0, |count| piece.len().min(*count));
                        stop = (done < piece.end).then(|| count.map(drop));
                    }
                    if is_answered {
                        self.provider.recycle(route);
                    } else if counts {
                        failed_route = Some(route);
                    }
                }
            }
            match stop {
                Some(Err(error)) if let Some(next) = way.after(&error, failed_route.as_ref()) => {
                    way = next
                }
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
        let send = |piece: Bytes<usize>, way| {
            // SAFETY: the buffer is borrowed until `pipeline` has had every answer.
            let route = unsafe {
                self.provider.route(part(&piece), (Access::ReadWrite, self.sharing), way)
            }?;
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
                (Outcome::Read(count), Route::Lent(..)) => return Ok(*count as usize),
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
            let appended = self.append_first(target, data)?;
            (start, done) = (appended.start, (appended.end - appended.start) as usize);
        }
        let rest = data.get(done..).unwrap_or_default();
        let at = start + done as u64;
        let send = |piece: Bytes<usize>, way| {
            let offset = at + piece.start as u64;
            // SAFETY: the data is borrowed until `pipeline` has had every answer.
            unsafe {
                self.send_write(target, &rest[piece], way, |data| Op::Write {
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

    fn append_first(&self, target: (&Arc<Inode>, &Terms), data: &[u8]) -> Result<Bytes<u64>> {
        let op = |first| Op::Append { node: target.0.id, data: first, total: data.len() as u64 };
        let mut way = Way::Cheapest;
        loop {
            let most = if way == Way::Inline { MAX_INLINE } else { MAX_TRANSFER };
            // SAFETY: the data is borrowed until the promise is redeemed.
            let sent = unsafe { self.send_write(target, &data[..data.len().min(most)], way, op) };
            let (error, route) = match sent.map(|it| (self.provider.redeem(&it.1), it.0)) {
                Ok((Ok(appended), route)) => {
                    self.provider.recycle(route);
                    return Ok(appended);
                }
                Ok((Err(error), route)) => (error, Some(route)),
                Err(error) => (error, None),
            };
            way = way.after(&error, route.as_ref()).ok_or(error)?;
        }
    }

    /// # Safety
    /// `data` must stay valid until the promise is kept.
    unsafe fn send_write(
        &self,
        (inode, terms): (&Arc<Inode>, &Terms),
        data: &[u8],
        way: Way,
        op: impl FnOnce(Data) -> Op,
    ) -> Result<(Route, Promise<Bytes<u64>>)> {
        // SAFETY: the caller vouches for it.
        let route =
            unsafe { self.provider.route(NonNull::from(data), (Access::Read, self.sharing), way) }?;
        if let Route::Bounced(region) = &route {
            // SAFETY: no request uses the region, which is as long as the data.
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
