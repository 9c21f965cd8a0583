//! An open file with a position. The cache answers what it can at once; the rest may wait.

use std::io::SeekFrom;
use std::ops::Range;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use dafs_client::{Client, Error, File, Lock, Metadata, OpenOptions, Result};
use dafs_os::sync::Mutex;
use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;
use pyo3::types::PyBytes;

use crate::batch::{self, Piece, Source};
use crate::convert::{Object, os_error, path_of, stat_result, unsigned};
use crate::memory::{Lent, Memory};
use crate::session::{Connection, Session};
use crate::wait::Effect::{self, Changes, Reads};

/// A copy of up to this many bytes keeps the GIL, which can take milliseconds to get back.
const SHORT_COPY: usize = 64 << 10;
/// A read at once holds the file's lock throughout, so a longer one goes step by step.
const LONGEST_AT_ONCE: usize = 4 << 20;
/// Before a read of more bytes takes memory, it asks how many the file has.
const TRUSTED_SIZE: u64 = 1 << 20;
/// An abandoned copy stops after a step of this many bytes.
const COPY_STEP: u64 = 256 << 20;

pyo3::import_exception!(io, UnsupportedOperation);

#[pyclass(frozen, module = "dafs._native")]
pub struct Handle {
    /// None once it is closed.
    open: Mutex<Option<Open>>,
    session: Py<Session>,
    name: Py<PyAny>,
    path: PathBuf,
    flags: i32,
    /// The inode number and generation, by which a forked child knows the file again.
    identity: (u64, u64),
    /// Not the client's own, whose lock an abandoned call would keep.
    position: AtomicU64,
    was_interrupted: AtomicBool,
}

#[derive(Clone)]
struct Open {
    file: Arc<File>,
    connection: Arc<Connection>,
}

#[pyfunction]
pub fn open(session: Bound<'_, Session>, name: Object<'_>, flags: i32) -> PyResult<Handle> {
    let (py, path) = (name.py(), path_of(&name)?);
    let connection = session.get().connection(py)?;
    let options = OpenOptions::from_flags(flags, 0o666).map_err(|it| os_error(py, &it, &[]))?;
    let cached = connection.waiter.has_no_abandoned_change().then(|| {
        let file = connection.client.open_at_once(&path, &options)?;
        Some((file.identity_at_once()?, file))
    });
    let (identity, file) = match cached.flatten() {
        Some(opened) => opened,
        None => {
            let (path, effect) =
                (path.clone(), if flags & libc::O_CREAT == 0 { Reads } else { Changes });
            connection.call(py, effect, &[&name], move |it| open_regular(it, path, &options))?
        }
    };
    Ok(Handle {
        open: Mutex::new(Some(Open { file: Arc::new(file), connection })),
        session: session.unbind(),
        name: name.unbind(),
        path,
        flags,
        identity,
        position: AtomicU64::new(0),
        was_interrupted: AtomicBool::new(false),
    })
}

fn open_regular(
    client: &Client,
    path: PathBuf,
    options: &OpenOptions,
) -> Result<((u64, u64), File)> {
    let file = client.open_with(&path, options)?;
    if file.node()?.format() == libc::S_IFDIR {
        return Err(Error::new(libc::EISDIR, format!("cannot open {path:?}: Is a directory")));
    }
    let asked = || file.metadata().map(|it| (it.inode(), it.generation()));
    Ok((file.identity_at_once().map_or_else(asked, Ok)?, file))
}

/// Runs a copy of `len` bytes that does not wait.
#[inline]
fn copy<T: Send>(py: Python<'_>, len: usize, work: impl FnOnce() -> T + Send) -> T {
    if len <= SHORT_COPY { work() } else { py.detach(work) }
}

/// Gives how far the data got, and the error that stopped the rest.
fn write_all(file: &File, data: &[u8], offset: u64) -> (Range<u64>, Result<()>) {
    let (mut end, mut rest) = (offset, data);
    while !rest.is_empty() {
        let step = match file.flags() & libc::O_APPEND {
            0 => file.write_at(rest, end).map(|count| (count, end + count as u64)),
            _ => file.write_next(rest).and_then(|it| Ok((it, file.seek_to(SeekFrom::Current(0))?))),
        };
        match step {
            Ok((0, _)) => return (offset..end, Err(Error::from_errno(libc::ENOSPC))),
            Ok((count, reached)) => (rest, end) = (&rest[count..], reached),
            Err(error) => return (offset..end, Err(error)),
        }
    }
    (offset..end, Ok(()))
}

impl Handle {
    #[inline]
    fn get(&self, py: Python<'_>) -> PyResult<Open> {
        let open = self.open.lock().clone().ok_or_else(closed)?;
        if open.connection.is_inherited() { self.reopen(py) } else { Ok(open) }
    }

    #[inline]
    fn for_reading(&self, py: Python<'_>) -> PyResult<Open> {
        self.unless_mode(py, libc::O_WRONLY, "the file is not open for reading")
    }

    #[inline]
    fn for_writing(&self, py: Python<'_>) -> PyResult<Open> {
        self.unless_mode(py, libc::O_RDONLY, "the file is not open for writing")
    }

    #[inline]
    fn unless_mode(&self, py: Python<'_>, mode: i32, why: &'static str) -> PyResult<Open> {
        let open = self.get(py)?;
        if self.flags & libc::O_ACCMODE == mode {
            return Err(UnsupportedOperation::new_err(why));
        }
        Ok(open)
    }

    /// Opens an inherited file in the child's own session.
    #[cold]
    fn reopen(&self, py: Python<'_>) -> PyResult<Open> {
        // With a position each, the two processes would write over each other.
        if self.flags & libc::O_ACCMODE != libc::O_RDONLY && self.flags & libc::O_APPEND == 0 {
            let why = "the file was opened for writing before fork: open it again in this process";
            return Err(self.error(py, &Error::new(libc::EBADF, why)));
        }
        let (path, identity) = (self.path.clone(), self.identity);
        let flags = self.flags & (libc::O_ACCMODE | libc::O_APPEND);
        let connection = self.session.get().connection(py)?;
        let file =
            connection.call(py, Reads, &[self.name.bind(py)], move |client| match open_regular(
                client,
                path,
                &OpenOptions::from_flags(flags, 0)?,
            )? {
                (found, file) if found == identity => Ok(file),
                _ => Err(Error::new(
                    libc::ESTALE,
                    "the file was replaced after the parent opened it",
                )),
            })?;
        let mut open = self.open.lock();
        let open = open.as_mut().ok_or_else(closed)?;
        if open.connection.is_inherited() {
            *open = Open { file: Arc::new(file), connection };
        }
        Ok(open.clone())
    }

    fn error(&self, py: Python<'_>, error: &Error) -> PyErr {
        os_error(py, error, &[self.name.bind(py)])
    }

    /// Makes a call that may wait.
    fn call<T: Send + 'static>(
        &self,
        py: Python<'_>,
        open: &Open,
        effect: Effect,
        work: impl FnOnce(&File, &AtomicBool) -> Result<T> + Send + 'static,
    ) -> PyResult<T> {
        let file = Arc::clone(&open.file);
        let result = open.connection.waiter.run(py, effect, move |it| work(&file, it));
        let result = result.inspect_err(|_| self.was_interrupted.store(true, Relaxed))?;
        result.map_err(|error| self.error(py, &error))
    }

    /// Whether an abandoned call still has the file, beyond the caller's `own` references. That call
    /// then closes it, so that leaving a `with` block does not begin the same wait again.
    fn is_left_to_a_call(&self, open: &Open, own: usize) -> bool {
        self.was_interrupted.load(Relaxed) && Arc::strong_count(&open.file) > own
    }

    fn metadata(&self, py: Python<'_>, open: &Open) -> PyResult<Metadata> {
        let cached =
            open.connection.waiter.has_no_abandoned_change().then(|| open.file.metadata_at_once());
        cached.flatten().map_or_else(|| self.call(py, open, Reads, |it, _| it.metadata()), Ok)
    }

    /// Reads into all of `room`, and gives it back with the count.
    fn fill(
        &self,
        py: Python<'_>,
        open: &Open,
        mut room: Lent,
        at: u64,
    ) -> PyResult<(Lent, usize)> {
        if room.len() <= LONGEST_AT_ONCE && open.connection.waiter.has_no_abandoned_change() {
            let (file, bytes) = (&*open.file, room.room());
            if let Some(count) = copy(py, bytes.len(), || file.read_at_once(bytes, at)) {
                return Ok((room, count));
            }
        }
        self.call(py, open, Reads, move |it, _| it.read_at(room.room(), at).map(|n| (room, n)))
    }

    fn fetch(&self, py: Python<'_>, open: &Open, size: u64, at: u64) -> PyResult<(Lent, usize)> {
        let len = match size {
            ..=TRUSTED_SIZE => size,
            _ => self.metadata(py, open)?.len().saturating_sub(at).min(size),
        };
        self.fill(py, open, Lent::new_bytes(py, len)?, at)
    }

    /// Runs `read` at `offset`, or else at the position, which it then moves past what was read.
    /// If another thread has moved the position meanwhile, it reads again.
    #[inline]
    fn reading(
        &self,
        offset: Option<i64>,
        mut read: impl FnMut(u64) -> PyResult<(Lent, usize)>,
    ) -> PyResult<(Lent, usize)> {
        if let Some(offset) = offset {
            return read(unsigned("offset", offset)?);
        }
        loop {
            let at = self.position.load(Relaxed);
            let (room, count) = read(at)?;
            if self.position.compare_exchange(at, at + count as u64, Relaxed, Relaxed).is_ok() {
                return Ok((room, count));
            }
        }
    }
}

#[cold]
fn closed() -> PyErr {
    PyValueError::new_err("I/O operation on closed file")
}

#[pymethods]
impl Handle {
    /// A negative size reads to the end.
    fn read<'py>(
        &self,
        py: Python<'py>,
        size: Option<i64>,
        offset: Option<i64>,
    ) -> PyResult<Bound<'py, PyBytes>> {
        let (open, size) = (self.for_reading(py)?, size.unwrap_or(-1).cast_unsigned());
        let (room, count) = self.reading(offset, |at| self.fetch(py, &open, size, at))?;
        Ok(room.into_bytes(py, count))
    }

    fn readinto(&self, buffer: &Object<'_>, offset: Option<i64>) -> PyResult<usize> {
        let (py, open) = (buffer.py(), self.for_reading(buffer.py())?);
        Ok(self.reading(offset, |at| self.fill(py, &open, Lent::of(buffer, true)?, at))?.1)
    }

    fn readline<'py>(&self, py: Python<'py>, size: Option<i64>) -> PyResult<Bound<'py, PyBytes>> {
        let (open, limit) = (self.for_reading(py)?, size.unwrap_or(-1).cast_unsigned());
        let (room, count) = self.reading(None, |at| {
            let mut guess = 256;
            loop {
                let (room, count) = self.fetch(py, &open, limit.min(guess), at)?;
                match room.bytes()[..count].iter().position(|&byte| byte == b'\n') {
                    Some(end) => return Ok((room, end + 1)),
                    None if (count as u64) < guess => return Ok((room, count)),
                    None => guess *= 4,
                }
            }
        })?;
        Ok(room.into_bytes(py, count))
    }

    fn write(&self, data: &Object<'_>, offset: Option<i64>) -> PyResult<usize> {
        let (py, open) = (data.py(), self.for_writing(data.py())?);
        let data = Lent::of(data, false)?;
        let (len, appends) = (data.len(), self.flags & libc::O_APPEND != 0);
        open.connection.waiter.await_abandoned_changes(py)?;
        // Taking the range first keeps threads from writing over each other.
        let at = match offset {
            Some(offset) => unsigned("offset", offset)?,
            None => self.position.fetch_add(len as u64, Relaxed),
        };
        let (file, bytes) = (&*open.file, data.bytes());
        let (written, result) = match copy(py, len, || file.write_at_once(bytes, at)) {
            Some(Ok(written)) => (written, Ok(())),
            Some(Err(error)) => (at..at, Err(error)),
            None => {
                // The buffer comes back, so that it is released where the GIL is at hand.
                let write = move |it: &File, _: &_| Ok((write_all(it, data.bytes(), at), data));
                self.call(py, &open, Changes, write)?.0
            }
        };
        if offset.is_none() && (appends || result.is_err()) {
            let _ = self.position.compare_exchange(at + len as u64, written.end, Relaxed, Relaxed);
        }
        result.map(|()| len).map_err(|error| self.error(py, &error))
    }

    fn seek(&self, py: Python<'_>, offset: i64, whence: i32) -> PyResult<u64> {
        let open = self.get(py)?;
        let base = match whence {
            libc::SEEK_SET => 0,
            libc::SEEK_CUR => self.position.load(Relaxed),
            libc::SEEK_END => self.metadata(py, &open)?.len(),
            _ => return Err(PyValueError::new_err(format!("whence is {whence}: use 0, 1 or 2"))),
        };
        let Some(target) = base.checked_add_signed(offset).filter(|&it| it <= i64::MAX as u64)
        else {
            let why = "the position would be negative, or past the largest offset";
            return Err(self.error(py, &Error::new(libc::EINVAL, why)));
        };
        self.position.store(target, Relaxed);
        Ok(target)
    }

    fn tell(&self) -> PyResult<u64> {
        self.open.lock().as_ref().map(|_| self.position.load(Relaxed)).ok_or_else(closed)
    }

    fn truncate(&self, py: Python<'_>, size: i64) -> PyResult<()> {
        let (open, size) = (self.for_writing(py)?, size.cast_unsigned());
        self.call(py, &open, Changes, move |file, _| file.set_len(size))
    }

    /// Copies all of the file to the start of `to`, on the server if both are there.
    fn copy_to(&self, py: Python<'_>, to: &Self) -> PyResult<()> {
        let (source, target) = (self.for_reading(py)?.file, to.for_writing(py)?);
        to.call(py, &target, Changes, move |target, abandoned| {
            let mut done = 0;
            // After a step that an error has cut short, the next gives the error.
            while !abandoned.load(Relaxed) {
                match source.copy_range(done, target, done, COPY_STEP)? {
                    0 => break,
                    count => done += count,
                }
            }
            Ok(())
        })
    }

    fn stat<'py>(&self, py: Python<'py>) -> PyResult<Object<'py>> {
        stat_result(py, &self.metadata(py, &self.get(py)?)?)
    }

    fn sync(&self, py: Python<'_>) -> PyResult<()> {
        self.call(py, &self.get(py)?, Changes, |file, _| file.sync_all())
    }

    /// What a close does besides closing.
    fn flush(&self, py: Python<'_>) -> PyResult<()> {
        let open = self.open.lock().clone().ok_or_else(closed)?;
        let is_read_only = self.flags & libc::O_ACCMODE == libc::O_RDONLY;
        if is_read_only || open.connection.is_inherited() || self.is_left_to_a_call(&open, 2) {
            return Ok(());
        }
        if open.connection.waiter.has_no_abandoned_change() && open.file.closes_at_once() {
            return Ok(());
        }
        self.call(py, &open, Changes, |file, _| file.check())
    }

    fn close(&self, py: Python<'_>) -> PyResult<()> {
        let Some(open) = self.open.lock().take() else { return Ok(()) };
        if open.connection.is_inherited()
            || self.is_left_to_a_call(&open, 1)
            || open.file.closes_at_once()
        {
            return Ok(());
        }
        let Open { file, connection } = open;
        let effect = if self.flags & libc::O_ACCMODE == libc::O_RDONLY { Reads } else { Changes };
        connection.call(py, effect, &[self.name.bind(py)], move |_| file.check())
    }

    #[getter]
    fn closed(&self) -> bool {
        self.open.lock().is_none()
    }

    fn view(&self, py: Python<'_>, offset: i64) -> PyResult<Memory> {
        let (open, at) = (self.for_reading(py)?, unsigned("offset", offset)?);
        open.connection.waiter.await_abandoned_changes(py)?;
        let view = match open.file.read_at_once(&mut [0], at) {
            Some(_) => py.detach(|| open.file.view(at)).map_err(|it| self.error(py, &it))?,
            None => self.call(py, &open, Reads, move |file, _| file.view(at))?,
        };
        Ok(Memory::of_block(view))
    }

    fn read_ranges<'py>(
        &self,
        py: Python<'py>,
        ranges: Vec<(i64, Option<i64>)>,
    ) -> PyResult<Vec<Bound<'py, PyBytes>>> {
        let Open { file, connection } = self.for_reading(py)?;
        let piece = |(offset, len)| Piece::new(Source::File(Arc::clone(&file)), offset, len);
        let pieces = ranges.into_iter().map(piece).collect::<PyResult<_>>()?;
        let results = batch::read(py, connection, pieces);
        let results = results.inspect_err(|_| self.was_interrupted.store(true, Relaxed))?;
        let bytes = |result: Result<Vec<u8>>| match result {
            Ok(bytes) => Ok(PyBytes::new(py, &bytes)),
            Err(error) => Err(self.error(py, &error)),
        };
        results.into_iter().map(bytes).collect()
    }

    /// Moves each buffer, which lies in registered memory, from or to its offset.
    fn transfer(
        &self,
        py: Python<'_>,
        parts: Vec<(Object<'_>, i64)>,
        writes: bool,
    ) -> PyResult<Vec<usize>> {
        let open = if writes { self.for_writing(py) } else { self.for_reading(py) }?;
        let mut requests = Vec::new();
        for (buffer, offset) in &parts {
            let bytes = Lent::of(buffer, !writes)?;
            let found = open.connection.find_registered(bytes.address(), bytes.len());
            let (whole, start) = found.ok_or_else(|| {
                PyValueError::new_err("a buffer does not lie in memory from this client's alloc()")
            })?;
            // SAFETY: the program leaves the bytes alone during the call, as for any read or write.
            let part = unsafe { whole.alias(start..start + bytes.len()) };
            requests.push((part.map_err(|it| self.error(py, &it))?, unsigned("offset", *offset)?));
        }
        self.call(py, &open, if writes { Changes } else { Reads }, move |file, _| {
            let (group, mut counts) = (file.client().completion_group()?, vec![0; requests.len()]);
            for (tag, (buffer, offset)) in (0..).zip(requests) {
                match writes {
                    true => group.write(file, offset, vec![buffer], tag),
                    false => group.read(file, offset, vec![buffer], tag),
                }
            }
            while let Some(done) = group.wait(None) {
                counts[done.tag as usize] = done.result?;
            }
            Ok(counts)
        })
    }

    fn lock(&self, py: Python<'_>, is_shared: bool, timeout: Option<f64>) -> PyResult<()> {
        let lock = if is_shared { Lock::whole_file().shared() } else { Lock::whole_file() };
        let limit = timeout.map(Duration::try_from_secs_f64).transpose();
        let limit =
            limit.map_err(|_| PyValueError::new_err("the timeout must be 0 or more seconds"))?;
        self.call(py, &self.get(py)?, Changes, move |file, abandoned| {
            if limit == Some(Duration::ZERO) {
                return file.try_lock(&lock);
            }
            let start = Instant::now();
            let has_time = || limit.is_none_or(|limit| start.elapsed() < limit);
            match file.lock_while(&lock, || has_time() && !abandoned.load(Relaxed)) {
                Err(error) if error.errno() == libc::EINTR => {
                    Err(Error::new(libc::ETIMEDOUT, "the lock is still held"))
                }
                result => result,
            }
        })
    }

    fn unlock(&self, py: Python<'_>) -> PyResult<()> {
        self.call(py, &self.get(py)?, Changes, |file, _| file.unlock(&Lock::whole_file()))
    }
}
