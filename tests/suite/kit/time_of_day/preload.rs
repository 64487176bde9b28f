//! A library that is loaded into the proxy, and adds to the time of day the seconds in the file that `CLOCK_OFFSET`
//! names. It is no module of the tests: `mod.rs` compiles it on its own.

use std::ffi::{c_char, c_int, c_long, c_void};
use std::fs::File;
use std::os::unix::fs::FileExt;
use std::sync::LazyLock;

unsafe extern "C" {
    fn dlsym(handle: *mut c_void, name: *const c_char) -> *mut c_void;
}

const RTLD_NEXT: *mut c_void = -1_isize as *mut c_void;
const CLOCK_REALTIME: c_int = 0;

type GetTime = unsafe extern "C" fn(c_int, *mut c_long) -> c_int;

// SAFETY: the C library has a function of this name and type.
static REAL: LazyLock<GetTime> =
    LazyLock::new(|| unsafe { std::mem::transmute(dlsym(RTLD_NEXT, c"clock_gettime".as_ptr())) });
static OFFSET: LazyLock<File> = LazyLock::new(|| File::open(std::env::var_os("CLOCK_OFFSET").unwrap()).unwrap());

#[unsafe(no_mangle)]
unsafe extern "C" fn clock_gettime(clock: c_int, seconds: *mut c_long) -> c_int {
    let mut offset = [0; 8];
    if clock == CLOCK_REALTIME {
        OFFSET.read_exact_at(&mut offset, 0).unwrap();
    }
    // SAFETY: the arguments are the caller's, and a `timespec` begins with its seconds.
    unsafe {
        let outcome = REAL(clock, seconds);
        *seconds += i64::from_ne_bytes(offset) as c_long;
        outcome
    }
}
