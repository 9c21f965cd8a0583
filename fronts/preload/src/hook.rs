//! Defining a function in the C library's place.

use std::ffi::{CStr, c_void};
use std::sync::atomic::{AtomicPtr, Ordering::Relaxed};

/// Defines `fn NAME | ALIAS (ARGUMENTS) -> TYPE = |next| BODY;`, where `next` is the definition that
/// the program would have had without the shim.
///
/// The body may use its arguments as the function's manual page allows. A variadic function is
/// declared with its optional arguments, which both supported ABIs pass as they pass fixed ones.
/// The ABI is `C-unwind` because thread cancellation unwinds through `read` and its like.
macro_rules! hooks {
    ($(fn $($name:ident)|+ ($($arguments:tt)*) -> $result:ty = |$next:pat_param| $body:expr;)+) => {
        $(hooks!(@names [$($name)+] ($($arguments)*) $result, $next, $body);)+
    };
    (@names [$($name:ident)+] $arguments:tt $result:ty, $next:pat_param, $body:expr) => {
        $(hooks!(@one $name $arguments $result, $next, $body);)+
    };
    (@one $name:ident ($($argument:ident: $type:ty),* $(,)?) $result:ty, $next:pat_param, $body:expr) => {
        #[unsafe(no_mangle)]
        #[allow(unused_unsafe, unused_variables, non_snake_case, clippy::too_many_arguments)]
        unsafe extern "C-unwind" fn $name($($argument: $type),*) -> $result {
            static NEXT: $crate::hook::Next = $crate::hook::Next::new(concat!(stringify!($name), "\0"));
            type Function = unsafe extern "C-unwind" fn($($type),*) -> $result;
            // SAFETY: the next definition has this signature, and the caller keeps its contract.
            unsafe {
                let $next = |$($argument: $type),*| -> $result {
                    std::mem::transmute::<*mut std::ffi::c_void, Function>(NEXT.get())($($argument),*)
                };
                $body
            }
        }
    };
}

/// Before glibc 2.36, `dlsym` gives the oldest version of these, which behaves differently.
const VERSIONS: [(&CStr, &CStr); 5] = [
    (c"realpath", c"GLIBC_2.3"),
    (c"posix_spawn", c"GLIBC_2.15"),
    (c"posix_spawnp", c"GLIBC_2.15"),
    (c"glob", c"GLIBC_2.27"),
    (c"glob64", c"GLIBC_2.27"),
];

/// The definition of a function that follows the shim's.
pub struct Next {
    name: &'static CStr,
    address: AtomicPtr<c_void>,
}

impl Next {
    pub const fn new(name: &'static str) -> Self {
        let Ok(name) = CStr::from_bytes_with_nul(name.as_bytes()) else { panic!("no final NUL") };
        Self { name, address: AtomicPtr::new(std::ptr::null_mut()) }
    }

    #[inline]
    pub fn get(&self) -> *mut c_void {
        let address = self.address.load(Relaxed);
        if address.is_null() { self.find() } else { address }
    }

    #[cold]
    fn find(&self) -> *mut c_void {
        let version = VERSIONS.iter().find(|(name, _)| *name == self.name);
        // SAFETY: the names are C strings.
        let found = unsafe {
            let exact = version.map(|(name, version)| {
                libc::dlvsym(libc::RTLD_NEXT, name.as_ptr(), version.as_ptr())
            });
            let exact = exact.filter(|address| !address.is_null());
            exact.unwrap_or_else(|| libc::dlsym(libc::RTLD_NEXT, self.name.as_ptr()))
        };
        let address = if found.is_null() { missing as *mut c_void } else { found };
        self.address.store(address, Relaxed);
        address
    }
}

/// Stands for a function that is newer than the C library. All of those fail with -1.
extern "C-unwind" fn missing() -> isize {
    crate::inside::failed(libc::ENOSYS)
}
