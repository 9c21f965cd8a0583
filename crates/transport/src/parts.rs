//! Cutting a transfer into parts, so that one travels while the file is busy with the next.

use std::io::{self, IoSliceMut};
use std::ops::Range;

use smallvec::SmallVec;

use crate::connection::transfer_len;
use crate::{Connection, Error, Remote};

/// The parts of `len` bytes.
fn spans(len: usize, part: usize) -> impl Iterator<Item = Range<usize>> {
    (0..len).step_by(part).map(move |start| start..len.min(start + part))
}

/// [`Connection::write_in_parts`], for a transport whose `start` sends the writes that are queued.
pub(crate) fn write(
    connection: &impl Connection,
    part: usize,
    to: &[Remote],
    fill: &mut dyn FnMut(&mut [IoSliceMut<'_>]) -> io::Result<usize>,
    start: impl Fn(),
) -> Result<io::Result<usize>, Error> {
    let Some(len) = transfer_len(to).ok().filter(|&len| len > part) else {
        return connection.write(to, fill);
    };
    for span in spans(len, part) {
        match connection.write(&SmallVec::<[_; 8]>::from_iter(runs(to, span.clone())), fill)? {
            Ok(count) if count == span.len() && span.end < len => start(),
            last => return Ok(last.map(|count| span.start + count)),
        }
    }
    Ok(Ok(len))
}

/// The bytes `span` of `remotes`, with neighbours joined so that they take one work request.
pub(crate) fn runs(remotes: &[Remote], span: Range<usize>) -> impl Iterator<Item = Remote> {
    let mut next = 0;
    let mut parts = remotes
        .iter()
        .filter_map(move |remote| {
            let start = next;
            next += remote.len as usize;
            let (from, to) = (start.max(span.start), next.min(span.end));
            let address = remote.address.wrapping_add((from - start) as u64);
            (from < to).then(|| Remote { address, len: (to - from) as u32, key: remote.key })
        })
        .peekable();
    std::iter::from_fn(move || {
        let mut run = parts.next()?;
        while let Some(part) = parts.next_if(|part| {
            part.key == run.key && part.address == run.address.wrapping_add(run.len.into())
        }) {
            run.len += part.len;
        }
        Some(run)
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn runs_join_neighbours_and_keep_to_the_span() {
        let remote = |address, len, key| Remote { address, len, key };
        let remotes = [remote(0, 10, 1), remote(10, 10, 1), remote(7, 0, 3), remote(20, 10, 2)];
        assert!(runs(&remotes, 5..25).eq([remote(5, 15, 1), remote(20, 5, 2)]));
        assert_eq!(runs(&remotes, 0..0).count(), 0);
    }
}
