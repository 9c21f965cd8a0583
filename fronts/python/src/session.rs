//! A session: an address, and a connection to it in each process that uses it.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Weak};

use dafs_client::direct::Buffer;
use dafs_client::{Client, Error};
use dafs_os::sync::Mutex;
use pyo3::exceptions::{PyKeyError, PyValueError};
use pyo3::prelude::*;

use crate::batch::{self, Piece, Source};
use crate::convert::{Object, os_error, path_of, unsigned};
use crate::memory::Memory;
use crate::process;
use crate::wait::{Effect, Waiter};

#[pyclass(frozen, module = "dafs._native")]
pub struct Session {
    /// Called before each connect, and gives the address.
    prepare: Py<PyAny>,
    is_interruptible: bool,
    is_closed: AtomicBool,
    connection: Mutex<Option<Arc<Connection>>>,
}

/// A session's connection in one process.
pub struct Connection {
    pub client: Client,
    pub waiter: Waiter,
    forks: u32,
    /// What `alloc` has given out.
    registered: Mutex<Vec<Weak<Buffer>>>,
    /// The memory of the last batch, for the next.
    pub arena: Mutex<Option<Buffer>>,
}

impl Connection {
    #[inline]
    pub fn is_inherited(&self) -> bool {
        self.forks != process::forks()
    }

    /// Makes a call that may wait. Its error has `names` for its paths.
    pub fn call<T: Send + 'static>(
        &self,
        py: Python<'_>,
        effect: Effect,
        names: &[&Object<'_>],
        work: impl FnOnce(&Client) -> dafs_client::Result<T> + Send + 'static,
    ) -> PyResult<T> {
        let client = self.client.clone();
        let result = self.waiter.run(py, effect, move |_| work(&client))?;
        result.map_err(|error| os_error(py, &error, names))
    }

    /// The registered memory in which `len` bytes at `address` lie, and where they start in it.
    pub fn find_registered(&self, address: usize, len: usize) -> Option<(Arc<Buffer>, usize)> {
        self.registered.lock().iter().filter_map(Weak::upgrade).find_map(|whole| {
            let start = address.checked_sub(whole.as_ptr().addr())?;
            (start + len <= whole.capacity()).then_some((whole, start))
        })
    }
}

impl Session {
    /// This process's connection, which is made if there is none.
    #[inline]
    pub fn connection(&self, py: Python<'_>) -> PyResult<Arc<Connection>> {
        self.existing().map_or_else(|| self.dial(py), Ok)
    }

    #[inline]
    fn existing(&self) -> Option<Arc<Connection>> {
        self.connection.lock().clone().filter(|connection| !connection.is_inherited())
    }

    #[cold]
    fn dial(&self, py: Python<'_>) -> PyResult<Arc<Connection>> {
        let check_open = || match self.is_closed.load(Relaxed) {
            true => Err(PyValueError::new_err("the client is closed")),
            false => Ok(()),
        };
        check_open()?;
        let address: String = self.prepare.bind(py).call0()?.extract()?;
        let waiter = Waiter::new(self.is_interruptible);
        let client = waiter.run(py, Effect::Reads, move |_| Client::connect(&address))?;
        let client = client.map_err(|error| os_error(py, &error, &[]))?;
        // Another thread may have closed the session, or connected it, in the meantime.
        check_open()?;
        if let Some(first) = self.existing() {
            py.detach(|| drop(client));
            return Ok(first);
        }
        let (forks, registered, arena) = (process::forks(), Mutex::default(), Mutex::default());
        let connection = Arc::new(Connection { client, waiter, forks, registered, arena });
        *self.connection.lock() = Some(Arc::clone(&connection));
        Ok(connection)
    }
}

#[pymethods]
impl Session {
    #[new]
    fn new(prepare: Py<PyAny>, is_interruptible: bool) -> Self {
        let (is_closed, connection) = Default::default();
        Self { prepare, is_interruptible, is_closed, connection }
    }

    fn connect(&self, py: Python<'_>) -> PyResult<()> {
        self.connection(py).map(drop)
    }

    fn close(&self, py: Python<'_>) -> PyResult<()> {
        self.is_closed.store(true, Relaxed);
        let connection = self.connection.lock().take().filter(|it| !it.is_inherited());
        connection.map_or(Ok(()), |it| it.call(py, Effect::Changes, &[], Client::disconnect))
    }

    fn flush(&self, py: Python<'_>) -> PyResult<()> {
        self.existing().map_or(Ok(()), |it| it.call(py, Effect::Changes, &[], Client::flush))
    }

    fn transport(&self, py: Python<'_>) -> PyResult<&'static str> {
        Ok(self.connection(py)?.client.transport())
    }

    fn block_size(&self, py: Python<'_>) -> PyResult<usize> {
        Ok(self.connection(py)?.client.block_size())
    }

    fn counter(&self, py: Python<'_>, name: &str) -> PyResult<u64> {
        self.connection(py)?.client.counter(name).ok_or_else(|| {
            let known = Client::counter_names().collect::<Vec<_>>().join(", ");
            PyKeyError::new_err(format!("there is no counter {name:?}: try one of {known}"))
        })
    }

    fn alloc(&self, py: Python<'_>, size: i64) -> PyResult<Memory> {
        let (connection, size) = (self.connection(py)?, unsigned("size", size)? as usize);
        let buffer = connection.call(py, Effect::Reads, &[], move |it| it.register(size))?;
        let (memory, buffer) = Memory::registered(buffer);
        let mut registered = connection.registered.lock();
        registered.retain(|other| other.strong_count() > 0);
        registered.push(Arc::downgrade(&buffer));
        Ok(memory)
    }

    /// Each piece is a path, an offset, and a length or none for the rest of the file.
    fn read_batch<'py>(
        &self,
        py: Python<'py>,
        pieces: Vec<(Object<'py>, i64, Option<i64>)>,
    ) -> PyResult<Vec<Object<'py>>> {
        let piece = |(name, offset, len): &(Object<'_>, i64, Option<i64>)| {
            Piece::new(Source::Path(path_of(name)?), *offset, *len)
        };
        let wanted = pieces.iter().map(piece).collect::<PyResult<_>>()?;
        let results = batch::read(py, self.connection(py)?, wanted)?;
        let object =
            |(result, (name, ..)): (Result<Vec<u8>, Error>, &(Object<'py>, _, _))| match result {
                Ok(bytes) => pyo3::types::PyBytes::new(py, &bytes).into_any(),
                Err(error) => {
                    os_error(py, &error, &[name]).into_value(py).into_bound(py).into_any()
                }
            };
        Ok(results.into_iter().zip(&pieces).map(object).collect())
    }
}

impl Drop for Session {
    /// The last reference to a connection flushes it.
    fn drop(&mut self) {
        let connection = self.connection.lock().take();
        Python::try_attach(|py| py.detach(|| drop(connection)));
    }
}
