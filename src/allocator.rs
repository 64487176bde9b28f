//! The binary's allocator: mimalloc, asked for an alignment only where its blocks may lack it.
//!
//! The `mimalloc` crate asks every time. For most sizes mimalloc then adds padding, which takes a slower path to
//! allocate and to free, and can move the block up a size class.

use std::alloc::{GlobalAlloc, Layout};

use libmimalloc_sys::{mi_free, mi_malloc, mi_malloc_aligned, mi_realloc, mi_realloc_aligned};
use libmimalloc_sys::{mi_zalloc, mi_zalloc_aligned};

/// mimalloc's `MI_MAX_ALIGN_SIZE`: as with `malloc`, every block of at least this size is aligned to it.
const NATURAL_ALIGNMENT: usize = 16;

pub struct Allocator;

fn is_natural(size: usize, alignment: usize) -> bool {
    alignment <= NATURAL_ALIGNMENT && alignment <= size
}

// SAFETY: each call gives null or a block of the size and alignment asked for, and mimalloc frees and resizes blocks of
// either kind alike.
#[expect(unsafe_code)]
unsafe impl GlobalAlloc for Allocator {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        let (size, alignment) = (layout.size(), layout.align());
        unsafe { if is_natural(size, alignment) { mi_malloc(size) } else { mi_malloc_aligned(size, alignment) } }.cast()
    }

    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        let (size, alignment) = (layout.size(), layout.align());
        unsafe { if is_natural(size, alignment) { mi_zalloc(size) } else { mi_zalloc_aligned(size, alignment) } }.cast()
    }

    unsafe fn realloc(&self, block: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        match is_natural(size, layout.align()) {
            true => unsafe { mi_realloc(block.cast(), size) }.cast(),
            false => unsafe { mi_realloc_aligned(block.cast(), size, layout.align()) }.cast(),
        }
    }

    unsafe fn dealloc(&self, block: *mut u8, _: Layout) {
        unsafe { mi_free(block.cast()) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    #[expect(unsafe_code)]
    fn every_block_has_its_alignment_also_once_it_is_resized() {
        for alignment in (0..8).map(|power| 1 << power) {
            let layouts = (1..300).chain([1000, 10_241, 100_000]).map(|size| Layout::from_size_align(size, alignment));
            for layout in layouts.map(Result::unwrap) {
                let larger = Layout::from_size_align(2 * layout.size() + 1, alignment).unwrap();
                // SAFETY: no size is zero, and each block is freed once, with its layout.
                unsafe {
                    // Neighbours, since the first block of a page is aligned by chance.
                    let blocks = [Allocator.alloc(layout), Allocator.alloc_zeroed(layout), Allocator.alloc(layout)];
                    let resized = blocks.map(|block| Allocator.realloc(block, layout, larger.size()));
                    assert!(blocks.iter().chain(&resized).all(|block| block.addr() % alignment == 0), "{layout:?}");
                    resized.into_iter().for_each(|block| Allocator.dealloc(block, larger));
                }
            }
        }
    }
}
