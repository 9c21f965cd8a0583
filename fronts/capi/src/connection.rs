//! Connections: the process's default one, and those that have a handle. Each has its managers.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::ffi::{OsStr, c_char, c_int};
use std::ptr;
use std::sync::atomic::{AtomicI32, Ordering::Relaxed};

use dafs_client::{Client, Error, Result};
use dafs_os::sync::RwLock;

use crate::boundary::{Text, attempt, invalid, null, number, status};
use crate::descriptors;
use crate::process::process;

/// 0 on success, or -1 with errno.
#[allow(non_camel_case_types)]
pub type cdafs_err_t = c_int;

/// A connection of its own, with its own session and cache.
#[allow(non_camel_case_types)]
pub struct cdafs_connection_t;

/// Names a connection: the address in its handle, or 0 for the default one.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct ConnectionId(usize);

const DEFAULT: ConnectionId = ConnectionId(0);

pub struct Connection {
    client: Client,
    managers: RwLock<BTreeMap<c_int, Client>>,
}

thread_local! {
    static IN_USE: Cell<ConnectionId> = const { Cell::new(DEFAULT) };
    static MANAGER: Cell<c_int> = const { Cell::new(0) };
}

impl Connection {
    fn new(address: &str) -> Result<Self> {
        Ok(Self { client: Client::connect(address)?, managers: RwLock::default() })
    }

    fn end(self, id: ConnectionId) -> Result<()> {
        let flushed = self.client.disconnect();
        process().locked.clear(id);
        descriptors::close_all(id);
        flushed
    }
}

impl ConnectionId {
    /// The connection of this thread's calls that take no descriptor.
    #[inline]
    pub fn in_use() -> Self {
        IN_USE.get()
    }

    /// The client, as this thread's manager sees it.
    #[inline]
    pub fn client(self) -> Result<Client> {
        self.with(|Connection { client, managers }| {
            Ok(match MANAGER.get() {
                0 => client.clone(),
                manager => managers.read().get(&manager).unwrap_or(client).clone(),
            })
        })
    }

    /// Runs `work`, which must not wait: the end of the connection waits for it.
    #[inline]
    fn with<T>(self, work: impl FnOnce(&Connection) -> Result<T>) -> Result<T> {
        if self == DEFAULT {
            return work(process().connection.read().as_ref().ok_or_else(not_connected)?);
        }
        process().connections.with(self.0, |connection| Ok(work(connection))).map_err(ended)?
    }
}

/// The client of the connection that this thread uses.
#[inline]
pub fn client() -> Result<Client> {
    ConnectionId::in_use().client()
}

#[cold]
fn not_connected() -> Error {
    Error::new(libc::ENOTCONN, "this process is not connected: call cdafs_init")
}

#[cold]
fn ended(_: Error) -> Error {
    let why = "the connection has ended, or was made before fork: call cdafs_connect";
    Error::new(libc::ENOTCONN, why)
}

fn address(server: &Text) -> Result<String> {
    let address = server.get().map(OsStr::to_owned).or_else(|| std::env::var_os("DAFS_SERVER"));
    let address = address.ok_or_else(|| invalid("pass an address, or set DAFS_SERVER"))?;
    address.into_string().map_err(|_| invalid("the address is not UTF-8"))
}

/// The version of the library that is loaded, in the form of CDAFS_VERSION.
#[unsafe(no_mangle)]
pub extern "C" fn cdafs_version() -> *const c_char {
    concat!(env!("CARGO_PKG_VERSION"), "\0").as_ptr().cast()
}

/// Makes the process's default connection, to an address such as "rdma://host/volume?cache=1G".
/// NULL reads DAFS_SERVER.
#[unsafe(no_mangle)]
pub extern "C" fn cdafs_init(server: Text) -> cdafs_err_t {
    status("init", || {
        let address = address(&server)?;
        let _alone = process().connecting.lock();
        if process().connection.read().is_some() {
            return Err(Error::new(
                libc::EISCONN,
                "already connected: call cdafs_disconnect first, or cdafs_connect for another",
            ));
        }
        let connection = Connection::new(&address)?;
        *process().connection.write() = Some(connection);
        Ok(())
    })
}

/// Flushes the default connection, closes its descriptors and ends its session. It fails if a write
/// was lost; the session ends all the same. A normal exit does this too.
#[unsafe(no_mangle)]
pub extern "C" fn cdafs_disconnect() -> cdafs_err_t {
    status("disconnect", || {
        let _alone = process().connecting.lock();
        let connection = process().connection.write().take().ok_or_else(not_connected)?;
        connection.end(DEFAULT)
    })
}

/// As cdafs_init, for one more connection. Gives its handle, or NULL.
#[unsafe(no_mangle)]
pub extern "C" fn cdafs_connect(server: Text) -> *mut cdafs_connection_t {
    let connect = || process().connections.insert(Connection::new(&address(&server)?)?);
    ptr::without_provenance_mut(attempt("connect", connect).unwrap_or(0))
}

/// As cdafs_disconnect, for a connection that cdafs_connect made.
#[unsafe(no_mangle)]
pub extern "C" fn cdafs_end(connection: *mut cdafs_connection_t) -> cdafs_err_t {
    status("end", || {
        let id = ConnectionId(connection.addr());
        process().connections.remove(id.0).map_err(ended)?.end(id)
    })
}

/// Gives a new O_PATH descriptor of the root of the connection's volume, for the calls that end in
/// "at". A descriptor always stays with its connection.
#[unsafe(no_mangle)]
pub extern "C" fn cdafs_open_root(connection: *mut cdafs_connection_t) -> c_int {
    number("open_root", || {
        if connection.is_null() {
            return Err(null("the connection"));
        }
        descriptors::open_root(ConnectionId(connection.addr()))
    })
}

/// Makes this thread's calls that take no descriptor go to `connection`; NULL is the default one.
/// Gives the one before, which a library puts back before it returns.
#[unsafe(no_mangle)]
pub extern "C" fn cdafs_use(connection: *mut cdafs_connection_t) -> *mut cdafs_connection_t {
    ptr::without_provenance_mut(IN_USE.replace(ConnectionId(connection.addr())).0)
}

/// Puts every delayed write on the server's stable storage.
#[unsafe(no_mangle)]
pub extern "C" fn cdafs_flush() -> c_int {
    status("flush", || client()?.flush())
}

/// A counter, such as "requests" or "read_hits". An unknown name gives 0 and sets errno.
#[unsafe(no_mangle)]
pub extern "C" fn cdafs_counter(name: Text) -> u64 {
    let value = attempt("counter", || {
        let name = name.name()?.to_string_lossy();
        client()?.counter(&name).ok_or_else(|| {
            let known = Client::counter_names().collect::<Vec<_>>().join(", ");
            invalid(format!("there is no counter {name:?}: try one of {known}"))
        })
    });
    value.unwrap_or(0)
}

/// Makes a manager: a tenant of the cache with hints of its own. Gives its number.
#[unsafe(no_mangle)]
pub extern "C" fn cdafs_new_manager() -> c_int {
    static LAST: AtomicI32 = AtomicI32::new(0);
    number("new_manager", || {
        let manager = client()?.new_manager()?;
        let last = LAST.fetch_update(Relaxed, Relaxed, |last| last.checked_add(1));
        let id = last.map_err(|_| Error::new(libc::EMFILE, "manager numbers are used up"))? + 1;
        ConnectionId::in_use().with(|it| Ok(it.managers.write().insert(id, manager)))?;
        Ok(id)
    })
}

/// Makes this thread open files and give hints as `manager`; 0 is the default one. A descriptor
/// stays with the manager that opened it, and so does what is opened relative to it.
#[unsafe(no_mangle)]
pub extern "C" fn cdafs_use_manager(manager: c_int) -> c_int {
    status("use_manager", || {
        let exists =
            ConnectionId::in_use().with(|it| Ok(it.managers.read().contains_key(&manager)))?;
        if manager != 0 && !exists {
            return Err(no_manager(manager));
        }
        MANAGER.set(manager);
        Ok(())
    })
}

/// Ends a manager. Threads that use it go back to the default one.
#[unsafe(no_mangle)]
pub extern "C" fn cdafs_free_manager(manager: c_int) -> c_int {
    status("free_manager", || {
        let removed = ConnectionId::in_use().with(|it| Ok(it.managers.write().remove(&manager)))?;
        removed.map(drop).ok_or_else(|| no_manager(manager))
    })
}

fn no_manager(number: c_int) -> Error {
    invalid(format!("there is no manager {number}: cdafs_new_manager makes one"))
}
