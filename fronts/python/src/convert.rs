//! Paths, errors and attributes, as Python's `os` has them.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use dafs_client::{Error, Metadata};
use pyo3::IntoPyObjectExt;
use pyo3::exceptions::{PyOSError, PyValueError};
use pyo3::prelude::*;
use pyo3::sync::PyOnceLock;
use pyo3::types::{PyBytes, PyString, PyType};

/// Any Python object.
pub type Object<'py> = Bound<'py, PyAny>;

/// As `os.fsencode`.
pub fn path_of(name: &Object<'_>) -> PyResult<PathBuf> {
    let encoded = if name.is_instance_of::<PyString>() {
        name.extract::<OsString>()?
    } else {
        static FSENCODE: PyOnceLock<Py<PyAny>> = PyOnceLock::new();
        let bytes = FSENCODE.import(name.py(), "os", "fsencode")?.call1((name,))?;
        OsStr::from_bytes(bytes.cast::<PyBytes>()?.as_bytes()).to_owned()
    };
    if encoded.as_bytes().contains(&0) {
        return Err(PyValueError::new_err("a path cannot hold a null byte"));
    }
    Ok(encoded.into())
}

/// The subclass of `OSError` for the errno, with the sentence and with up to two paths.
#[cold]
pub fn os_error(py: Python<'_>, error: &Error, names: &[&Object<'_>]) -> PyErr {
    crate::process::halt_if_terminating(py);
    let (class, errno, sentence) = (py.get_type::<PyOSError>(), error.errno(), error.to_string());
    let made = match names {
        [] => class.call1((errno, sentence)),
        [name] => class.call1((errno, sentence, name)),
        [name, other, ..] => class.call1((errno, sentence, name, py.None(), other)),
    };
    made.map_or_else(|failure| failure, PyErr::from_value)
}

/// An `os.stat_result`.
pub fn stat_result<'py>(py: Python<'py>, metadata: &Metadata) -> PyResult<Object<'py>> {
    static CLASS: PyOnceLock<Py<PyType>> = PyOnceLock::new();
    let stat = metadata.to_stat();
    let times = [
        (stat.st_atime, stat.st_atime_nsec),
        (stat.st_mtime, stat.st_mtime_nsec),
        (stat.st_ctime, stat.st_ctime_nsec),
    ];
    let mut fields = Vec::with_capacity(19);
    let (mode, uid, gid) = (stat.st_mode.into(), stat.st_uid.into(), stat.st_gid.into());
    for number in [mode, stat.st_ino, stat.st_dev, metadata.links(), uid, gid, metadata.len()] {
        fields.push(number.into_bound_py_any(py)?);
    }
    for (seconds, _) in times {
        fields.push(seconds.into_bound_py_any(py)?);
    }
    for (seconds, nanos) in times {
        fields.push((seconds as f64 + nanos as f64 * 1e-9).into_bound_py_any(py)?);
    }
    for (seconds, nanos) in times {
        let total = i128::from(seconds) * 1_000_000_000 + i128::from(nanos);
        fields.push(match i64::try_from(total) {
            Ok(small) => small.into_bound_py_any(py)?,
            Err(_) => total.into_bound_py_any(py)?,
        });
    }
    for number in [stat.st_blksize as u64, stat.st_blocks as u64, stat.st_rdev] {
        fields.push(number.into_bound_py_any(py)?);
    }
    CLASS.import(py, "os", "stat_result")?.call1((fields,))
}

/// An offset or a length.
pub fn unsigned(what: &str, value: i64) -> PyResult<u64> {
    value.try_into().map_err(|_| PyValueError::new_err(format!("the {what} is negative: {value}")))
}
