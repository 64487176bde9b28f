//! A library that is loaded into the proxy, and holds up its calls on the disk tier's files. It is no module of the
//! tests: `mod.rs` compiles it on its own. Reads that the page cache can answer do not come this way.

use std::ffi::{CStr, c_char, c_int, c_void};
use std::path::Path;
use std::time::Duration;

unsafe extern "C" {
    fn dlsym(handle: *mut c_void, name: *const c_char) -> *mut c_void;
    fn __errno_location() -> *mut c_int;
}

const EMFILE: c_int = 24;
const RTLD_NEXT: *mut c_void = -1_isize as *mut c_void;

/// Each file in the folder that `STALLING_DISK` names turns one fault on.
fn is_on(fault: &str) -> bool {
    std::env::var_os("STALLING_DISK").is_some_and(|folder| Path::new(&folder).join(fault).exists())
}

fn hold_up(path: &str) -> Result<(), c_int> {
    let is_object = path.contains("tenure.objects");
    while (is_object && is_on("objects")) || (path.contains("tenure.purges") && is_on("journal")) {
        std::thread::sleep(Duration::from_millis(10));
    }
    Ok(())
}

fn opening(path: *const c_char) -> Result<(), c_int> {
    // SAFETY: it is the caller's argument to a function that takes a C string.
    let is_object = unsafe { CStr::from_ptr(path) }.to_string_lossy().contains("tenure.objects/");
    if is_object && is_on("short") { Err(EMFILE) } else { by_name(path) }
}

fn by_name(path: *const c_char) -> Result<(), c_int> {
    // SAFETY: it is the caller's argument to a function that takes a C string.
    let path = unsafe { CStr::from_ptr(path) }.to_string_lossy();
    if path.contains("tenure.objects") && is_on("slow") {
        std::thread::sleep(Duration::from_millis(20));
    }
    hold_up(&path)
}

fn by_descriptor(descriptor: c_int) -> Result<(), c_int> {
    hold_up(&std::fs::read_link(format!("/proc/self/fd/{descriptor}")).unwrap_or_default().to_string_lossy())
}

macro_rules! wrap {
    ($($wait:ident $name:ident($first:ident: $first_type:ty $(, $argument:ident: $type:ty)*) -> $result:ty;)+) => {$(
        #[unsafe(no_mangle)]
        unsafe extern "C" fn $name($first: $first_type $(, $argument: $type)*) -> $result {
            if let Err(error) = $wait($first) {
                // SAFETY: the C library gives each thread a valid place for its error.
                unsafe { *__errno_location() = error };
                return -1;
            }
            // SAFETY: the C library has a function of this name and these types, and the arguments are the caller's.
            unsafe {
                let real: unsafe extern "C" fn($first_type $(, $type)*) -> $result =
                    std::mem::transmute(dlsym(RTLD_NEXT, concat!(stringify!($name), "\0").as_ptr().cast()));
                real($first $(, $argument)*)
            }
        }
    )+};
}

wrap! {
    opening open64(path: *const c_char, flags: c_int, mode: c_int) -> c_int;
    by_name rename(from: *const c_char, to: *const c_char) -> c_int;
    by_name unlink(path: *const c_char) -> c_int;
    by_descriptor pread64(descriptor: c_int, bytes: *mut c_void, length: usize, offset: i64) -> isize;
    by_descriptor pwrite64(descriptor: c_int, bytes: *const c_void, length: usize, offset: i64) -> isize;
    by_descriptor fdatasync(descriptor: c_int) -> c_int;
}
