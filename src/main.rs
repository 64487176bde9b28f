use std::process::ExitCode;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// mimalloc's `mi_option_purge_delay`, which the bindings do not name.
const PURGE_DELAY: libmimalloc_sys::mi_option_t = 15;

fn main() -> ExitCode {
    // By default, freed memory stays resident for a second, which under churn was measured to add 15 MiB.
    // SAFETY: options must not be set while another thread allocates, and there is no other thread yet.
    #[expect(unsafe_code)]
    unsafe {
        libmimalloc_sys::mi_option_set_default(PURGE_DELAY, 25);
    }
    tenure::main(tenure::policy::Catalog::default())
}
