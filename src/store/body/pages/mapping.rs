//! Address space for blocks. On Linux it is backed by files in memory, so that `sendfile` can send from it.
//!
//! The kernel keeps the pages that it is lent until the client has acknowledged them, long after the
//! call has returned. So a slot that was lent is never written again before its pages have been cut
//! out of the file, which leaves the kernel the old ones and gives us new ones.

use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::ptr::null_mut;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicU8, Ordering::Relaxed};

use parking_lot::Mutex;
use rustix::mm::{Advice, MapFlags, ProtFlags, madvise, mmap_anonymous};

/// Address space is handed out this much at a time, and kept.
pub(super) const MAPPING: usize = 32 << 20;
/// The smallest slot. What has been sent is noted for each stretch of this length.
const STRETCH: usize = 16 << 10;

const UNSENT: u8 = 0;
const COPIED: u8 = 1;
const LENT: u8 = 2;

/// Each is twice as large as the one before, so that an address is found among few.
static FILES: [OnceLock<MemoryFile>; 16] = [const { OnceLock::new() }; _];
static UNUSED: Mutex<&mut [u8]> = Mutex::new(&mut []);

struct MemoryFile {
    file: OwnedFd,
    address: usize,
    /// For each stretch, what has become of the writes that began in it.
    sent: Box<[AtomicU8]>,
}

impl MemoryFile {
    #[cfg(target_os = "linux")]
    #[expect(unsafe_code)]
    fn create(length: usize) -> Option<(Self, &'static mut [u8])> {
        use std::sync::atomic::AtomicBool;

        use rustix::fs::{MemfdFlags, ftruncate, memfd_create};
        use rustix::process::{Resource, getrlimit};

        /// gVisor cannot cut pages out of a file, so they would never be freed.
        static CANNOT_CUT: AtomicBool = AtomicBool::new(false);

        // Passing the limit would raise a signal.
        if CANNOT_CUT.load(Relaxed) || getrlimit(Resource::Fsize).current.is_some_and(|limit| limit < length as u64) {
            return None;
        }
        let file = memfd_create("tenure-bodies", MemfdFlags::CLOEXEC).ok()?;
        ftruncate(&file, length as u64).ok()?;
        let (access, flags) = (ProtFlags::READ | ProtFlags::WRITE, MapFlags::SHARED | MapFlags::NORESERVE);
        // SAFETY: the kernel picks unused addresses. They are never unmapped once there is a slice of them, and nothing
        // writes to the file but through that.
        let space = unsafe {
            let start = rustix::mm::mmap(null_mut(), length, access, flags, &file, 0).ok()?;
            if madvise(start, length, Advice::LinuxRemove).is_err() {
                CANNOT_CUT.store(true, Relaxed);
                let _ = rustix::mm::munmap(start, length);
                return None;
            }
            // Cutting out part of a huge page zeroes it in place. This fails only where there are none.
            let _ = madvise(start, length, Advice::LinuxNoHugepage);
            // A core dump would fill in every hole.
            let _ = madvise(start, length, Advice::LinuxDontDump);
            std::slice::from_raw_parts_mut(start.cast::<u8>(), length)
        };
        let sent = (0..length / STRETCH).map(|_| AtomicU8::new(UNSENT)).collect();
        Some((Self { file, address: space.as_ptr().addr(), sent }, space))
    }

    #[cfg(not(target_os = "linux"))]
    fn create(_: usize) -> Option<(Self, &'static mut [u8])> {
        None
    }

    /// The file that `bytes` are in, and their offset.
    fn holding(bytes: &[u8]) -> Option<(&'static Self, usize)> {
        FILES.iter().map_while(OnceLock::get).find_map(|file| {
            let offset = bytes.as_ptr().addr().wrapping_sub(file.address);
            (offset / STRETCH < file.sent.len()).then_some((file, offset))
        })
    }
}

/// [`MAPPING`] bytes of zeros, none of them resident.
pub(super) fn map() -> Option<&'static mut [u8]> {
    let mut unused = UNUSED.lock();
    if unused.is_empty()
        && let Some(number) = FILES.iter().position(|file| file.get().is_none())
        && let Some((file, space)) = MAPPING.checked_mul(1 << number).and_then(MemoryFile::create)
    {
        FILES[number].get_or_init(|| file);
        *unused = space;
    }
    unused.split_off_mut(..MAPPING).or_else(map_privately)
}

#[expect(unsafe_code)]
fn map_privately() -> Option<&'static mut [u8]> {
    let (access, flags) = (ProtFlags::READ | ProtFlags::WRITE, MapFlags::PRIVATE | MapFlags::NORESERVE);
    // SAFETY: the kernel picks unused addresses. They are never unmapped, and this slice is the only way to them.
    unsafe {
        let start = mmap_anonymous(null_mut(), MAPPING, access, flags).ok()?;
        #[cfg(target_os = "linux")]
        let _ = madvise(start, MAPPING, Advice::LinuxNoHugepage);
        Some(std::slice::from_raw_parts_mut(start.cast::<u8>(), MAPPING))
    }
}

/// Gives whole pages back to the system. Returns whether it took them.
#[expect(unsafe_code)]
pub(super) fn release(pages: &mut [u8]) -> bool {
    #[cfg(target_os = "linux")]
    let advice = if MemoryFile::holding(pages).is_some() { Advice::LinuxRemove } else { Advice::LinuxDontNeed };
    #[cfg(not(target_os = "linux"))]
    let advice = Advice::DontNeed;
    // SAFETY: at most this sets whole pages to zero, and we have the only reference to them.
    unsafe { madvise(pages.as_mut_ptr().cast(), pages.len(), advice) }.is_ok()
}

/// A file and an offset from which `bytes` may be sent without a copy.
///
/// The first time, they are better copied: most bodies are sent once, and a slot that was lent needs new pages.
pub(crate) fn lend(bytes: &[u8]) -> Option<(BorrowedFd<'static>, u64)> {
    let (file, offset) = MemoryFile::holding(bytes)?;
    let sent = &file.sent[offset / STRETCH];
    // Only a load, once it is popular: every thread comes by here.
    match sent.load(Relaxed) {
        UNSENT => {
            sent.fetch_max(COPIED, Relaxed);
            return None;
        }
        COPIED => sent.store(LENT, Relaxed),
        _ => {}
    }
    Some((file.file.as_fd(), offset as u64))
}

/// Forgets what was sent from a slot that nobody holds any more. Returns whether any of it was lent.
pub(super) fn take_back(slot: &[u8]) -> bool {
    MemoryFile::holding(slot).is_some_and(|(file, offset)| {
        let stretches = &file.sent[offset / STRETCH..][..slot.len() / STRETCH];
        stretches.iter().map(|sent| sent.swap(UNSENT, Relaxed)).max() == Some(LENT)
    })
}
