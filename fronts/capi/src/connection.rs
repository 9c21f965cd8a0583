//! The process's one connection, and its managers.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::ffi::{OsStr, c_int};
use std::sync::atomic::{AtomicI32, Ordering::Relaxed};

use dafs_client::{Client, Error, Result};

use crate::boundary::{Text, attempt, invalid, number, status};
use crate::process::process;

/// 0 on success, or -1 with errno.
#[allow(non_camel_case_types)]
pub type cdafs_err_t = c_int;

pub struct Connection {
    client: Client,
    managers: BTreeMap<c_int, Client>,
}

thread_local! {
    static MANAGER: Cell<c_int> = const { Cell::new(0) };
}

/// The client, as this thread's manager sees it.
#[inline]
pub fn client() -> Result<Client> {
    let connection = process().connection.read();
    let Connection { client, managers } = connection.as_ref().ok_or_else(not_connected)?;
    Ok(managers.get(&MANAGER.get()).unwrap_or(client).clone())
}

#[cold]
fn not_connected() -> Error {
    Error::new(libc::ENOTCONN, "this process is not connected: call cdafs_init")
}

/// Connects to an address such as "rdma://host/volume?cache=1G". NULL reads DAFS_SERVER.
#[unsafe(no_mangle)]
pub extern "C" fn cdafs_init(server: Text) -> cdafs_err_t {
    status("init", || {
        let address = server.get().map(OsStr::to_owned).or_else(|| std::env::var_os("DAFS_SERVER"));
        let address = address.ok_or_else(|| invalid("pass an address, or set DAFS_SERVER"))?;
        let address = address.to_str().ok_or_else(|| invalid("the address is not UTF-8"))?;
        let _alone = process().connecting.lock();
        if process().connection.read().is_some() {
            return Err(Error::new(
                libc::EISCONN,
                "already connected: call cdafs_disconnect first",
            ));
        }
        let client = Client::connect(address)?;
        *process().connection.write() = Some(Connection { client, managers: BTreeMap::new() });
        Ok(())
    })
}

/// Flushes, closes every descriptor and ends the session. It fails if a write was lost; the
/// session ends all the same. A normal exit does this too.
#[unsafe(no_mangle)]
pub extern "C" fn cdafs_disconnect() -> cdafs_err_t {
    status("disconnect", || {
        let _alone = process().connecting.lock();
        let connection = process().connection.write().take().ok_or_else(not_connected)?;
        let flushed = connection.client.disconnect();
        process().locked.clear();
        process().files.drain().for_each(drop);
        flushed
    })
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
        let mut connection = process().connection.write();
        connection.as_mut().ok_or_else(not_connected)?.managers.insert(id, manager);
        Ok(id)
    })
}

/// Makes this thread open files and give hints as `manager`; 0 is the default one. A descriptor
/// stays with the manager that opened it.
#[unsafe(no_mangle)]
pub extern "C" fn cdafs_use_manager(manager: c_int) -> c_int {
    status("use_manager", || {
        let connection = process().connection.read();
        let managers = &connection.as_ref().ok_or_else(not_connected)?.managers;
        if manager != 0 && !managers.contains_key(&manager) {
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
        let mut connection = process().connection.write();
        let managers = &mut connection.as_mut().ok_or_else(not_connected)?.managers;
        managers.remove(&manager).map(drop).ok_or_else(|| no_manager(manager))
    })
}

fn no_manager(number: c_int) -> Error {
    invalid(format!("there is no manager {number}: cdafs_new_manager makes one"))
}
