//! An allocator under which thousands of clients fit in one process.
//!
//! quinn gives each client a zeroed receive buffer of 17 MiB, and touches a few pages of it. mimalloc backs
//! that with huge pages, and clears all of it when it is used again, so 2,000 clients would take 35 GiB.
//! Blocks so large come straight from the kernel instead, which supplies only the pages that are touched.

#![expect(unsafe_code, reason = "an allocator has no safe interface")]

use std::{
    alloc::{GlobalAlloc, Layout},
    ptr,
    sync::OnceLock,
};

use mimalloc::MiMalloc;

/// Larger than any frame, so that no operation pays for a mapping.
const LARGE: usize = 16 << 20;
/// The least that a mapping is aligned to.
const PAGE: usize = 4096;

/// It is settled by the first large block at the latest, and never changes.
static MAPS_LARGE_BLOCKS: OnceLock<bool> = OnceLock::new();

/// mimalloc, but for the largest blocks of a process that generates load. In a node it is mimalloc alone, as in
/// `loggos`.
pub struct Allocator;

/// Makes this a process that generates load, unless it has allocated a large block already.
pub(crate) fn map_large_blocks() {
    MAPS_LARGE_BLOCKS.get_or_init(|| true);
}

fn is_mapped(size: usize, align: usize) -> bool {
    size >= LARGE && align <= PAGE && *MAPS_LARGE_BLOCKS.get_or_init(|| false)
}

/// Zeroed pages, or null.
fn map(size: usize) -> *mut u8 {
    let (access, kind) = (libc::PROT_READ | libc::PROT_WRITE, libc::MAP_PRIVATE | libc::MAP_ANONYMOUS);
    // SAFETY: the kernel picks an address that is free, and the advice changes no contents.
    unsafe {
        let block = libc::mmap(ptr::null_mut(), size, access, kind, -1, 0);
        if block == libc::MAP_FAILED {
            return ptr::null_mut();
        }
        libc::madvise(block, size, libc::MADV_NOHUGEPAGE);
        block.cast()
    }
}

// SAFETY: `is_mapped` says the same of a layout for as long as its block lives, so each block goes back to
// where it came from. A mapping is zeroed, and aligned to a page.
unsafe impl GlobalAlloc for Allocator {
    #[inline]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        if is_mapped(layout.size(), layout.align()) {
            return map(layout.size());
        }
        // SAFETY: the caller's promises are passed on.
        unsafe { MiMalloc.alloc(layout) }
    }

    #[inline]
    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        if is_mapped(layout.size(), layout.align()) {
            return map(layout.size());
        }
        // SAFETY: the caller's promises are passed on.
        unsafe { MiMalloc.alloc_zeroed(layout) }
    }

    #[inline]
    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        // SAFETY: the caller promises that the block was allocated with this layout.
        unsafe {
            if is_mapped(layout.size(), layout.align()) {
                libc::munmap(block.cast(), layout.size());
            } else {
                MiMalloc.dealloc(block, layout);
            }
        }
    }

    #[inline]
    unsafe fn realloc(&self, block: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        // SAFETY: the caller promises that the block has this layout, and that the new size makes a valid one.
        // The copy is between two live blocks, and no longer than either.
        unsafe {
            if !is_mapped(layout.size().max(size), layout.align()) {
                return MiMalloc.realloc(block, layout, size);
            }
            let moved = self.alloc(Layout::from_size_align_unchecked(size, layout.align()));
            if !moved.is_null() {
                ptr::copy_nonoverlapping(block, moved, layout.size().min(size));
                self.dealloc(block, layout);
            }
            moved
        }
    }
}
