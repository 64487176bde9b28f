mod allocator;

use std::process::ExitCode;

#[global_allocator]
static ALLOCATOR: allocator::Allocator = allocator::Allocator;

/// mimalloc's `mi_option_purge_delay`, which the bindings do not name.
const PURGE_DELAY: libmimalloc_sys::mi_option_t = 15;

fn main() -> ExitCode {
    // By default, freed memory stays resident for a second, which under churn was measured to add 15 MiB.
    // SAFETY: options must not be set while another thread allocates, and there is no other thread yet.
    #[expect(unsafe_code)]
    unsafe {
        libmimalloc_sys::mi_option_set_default(PURGE_DELAY, 25);
    }
    // zstd uses the C library's allocator, which once it has freed a large block keeps such blocks, in each of its arenas.
    // A threshold that is set stops that. SAFETY: as above.
    #[cfg(all(target_os = "linux", target_env = "gnu"))]
    #[expect(unsafe_code)]
    unsafe {
        libc::mallopt(libc::M_MMAP_THRESHOLD, 128 << 10);
    }
    tenure::main(tenure::policy::Catalog::default())
}
