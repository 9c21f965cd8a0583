//! Memory that crosses between Python and the client with no copy.

use std::ffi::c_int;
use std::ptr::{NonNull, null};
use std::sync::Arc;

use dafs_client::View;
use dafs_client::direct::Buffer;
use pyo3::exceptions::PyBufferError;
use pyo3::ffi;
use pyo3::prelude::*;
use pyo3::types::PyBytes;

use crate::convert::Object;
use crate::process;

/// The bytes of a Python object, which stay in place for as long as this lives, on any thread.
///
/// As with Python's own files, nothing keeps the program from using them during a call.
pub struct Lent {
    bytes: NonNull<[u8]>,
    owner: Owner,
}

enum Owner {
    /// No Python code has seen it yet.
    New(Py<PyBytes>),
    Exported {
        view: Box<ffi::Py_buffer>,
        is_writable: bool,
    },
}

// SAFETY: the bytes belong to no thread, and the export is given back under the GIL.
unsafe impl Send for Lent {}

impl Lent {
    /// Any contiguous buffer, of any item type.
    pub fn of(object: &Object<'_>, is_writable: bool) -> PyResult<Self> {
        let mut view = Box::new(ffi::Py_buffer::new());
        let flags = if is_writable { ffi::PyBUF_WRITABLE } else { ffi::PyBUF_SIMPLE };
        // SAFETY: the GIL is held, and the box keeps the view in place until it is released.
        if unsafe { ffi::PyObject_GetBuffer(object.as_ptr(), &raw mut *view, flags) } != 0 {
            return Err(PyErr::fetch(object.py()));
        }
        let bytes = slice(view.buf.cast(), view.len as usize);
        Ok(Self { bytes, owner: Owner::Exported { view, is_writable } })
    }

    /// A new `bytes` object, to fill.
    pub fn new_bytes(py: Python<'_>, len: u64) -> PyResult<Self> {
        let len = isize::try_from(len).unwrap_or(isize::MAX);
        // SAFETY: the GIL is held. With no source, the call gives a new `bytes` of that length, or
        // sets an error.
        unsafe {
            let object = ffi::PyBytes_FromStringAndSize(null(), len);
            let object = Bound::from_owned_ptr_or_err(py, object)?.cast_into_unchecked::<PyBytes>();
            let bytes = slice(ffi::PyBytes_AsString(object.as_ptr()).cast(), len as usize);
            Ok(Self { bytes, owner: Owner::New(object.unbind()) })
        }
    }

    pub fn len(&self) -> usize {
        self.bytes.len()
    }

    pub fn address(&self) -> usize {
        self.bytes.addr().get()
    }

    pub fn bytes(&self) -> &[u8] {
        // SAFETY: the owner keeps them in place.
        unsafe { self.bytes.as_ref() }
    }

    pub fn room(&mut self) -> &mut [u8] {
        assert!(!matches!(self.owner, Owner::Exported { is_writable: false, .. }));
        // SAFETY: the owner keeps them in place, and allows writing.
        unsafe { self.bytes.as_mut() }
    }

    /// The first `count` bytes, which must have been filled.
    pub fn into_bytes(self, py: Python<'_>, count: usize) -> Bound<'_, PyBytes> {
        match &self.owner {
            Owner::New(whole) if count == self.len() => whole.bind(py).clone(),
            _ => PyBytes::new(py, &self.bytes()[..count]),
        }
    }
}

fn slice(start: *mut u8, len: usize) -> NonNull<[u8]> {
    NonNull::slice_from_raw_parts(NonNull::new(start).unwrap_or(NonNull::dangling()), len)
}

impl Drop for Lent {
    fn drop(&mut self) {
        if let Owner::Exported { view, .. } = &mut self.owner {
            // SAFETY: the view was filled by `of`, and is released only here, under the GIL.
            Python::try_attach(|_| unsafe { ffi::PyBuffer_Release(&raw mut **view) });
        }
    }
}

/// The client's memory, for a `memoryview`.
#[pyclass(frozen, module = "dafs._native")]
pub struct Memory {
    source: Source,
    forks: u32,
}

enum Source {
    Block(View),
    Registered { buffer: Arc<Buffer>, address: usize },
}

impl Memory {
    pub fn of_block(view: View) -> Self {
        Self { source: Source::Block(view), forks: process::forks() }
    }

    /// The same buffer comes back, for finding it by an address.
    pub fn registered(mut buffer: Buffer) -> (Self, Arc<Buffer>) {
        let (address, buffer) = (buffer.as_mut_ptr().expose_provenance(), Arc::new(buffer));
        let source = Source::Registered { buffer: Arc::clone(&buffer), address };
        (Self { source, forks: process::forks() }, buffer)
    }
}

#[pymethods]
impl Memory {
    unsafe fn __getbuffer__(
        this: Bound<'_, Self>,
        view: *mut ffi::Py_buffer,
        flags: c_int,
    ) -> PyResult<()> {
        if this.get().forks != process::forks() {
            return Err(PyBufferError::new_err("this memory has stayed with the parent process"));
        }
        let (start, len, read_only) = match &this.get().source {
            Source::Block(block) => (block.as_ptr().cast_mut(), block.len(), 1),
            Source::Registered { buffer, address } => {
                (std::ptr::with_exposed_provenance_mut(*address), buffer.capacity(), 0)
            }
        };
        // SAFETY: Python passes a valid view, which then keeps this object and so the memory alive.
        let filled = unsafe {
            ffi::PyBuffer_FillInfo(
                view,
                this.as_ptr(),
                start.cast(),
                len as isize,
                read_only,
                flags,
            )
        };
        if filled == 0 { Ok(()) } else { Err(PyErr::fetch(this.py())) }
    }
}
