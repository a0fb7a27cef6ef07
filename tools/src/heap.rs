//! Has glibc's allocator give freed memory back to the system.

#![allow(unsafe_code, reason = "no safe interface reaches the allocator's settings")]

use std::{thread, time::Duration};

/// Long enough that a busy agent loses nothing by asking for the same pages again.
const TRIM_EVERY: Duration = Duration::from_secs(15);

/// Left alone, glibc keeps freed packs in a heap for each thread, so that an agent which uses a few
/// at a time grows to several times their size. It also keeps every free page below one in use.
pub(crate) fn keep_small() {
    // SAFETY: mallopt takes plain numbers and the allocator's lock, and changes no memory in use.
    unsafe {
        // Just above the largest chunk, so that only packs and fragments cost a system call.
        libc::mallopt(libc::M_MMAP_THRESHOLD, (1 << 20) + (64 << 10));
        libc::mallopt(libc::M_TRIM_THRESHOLD, 2 << 20);
        libc::mallopt(libc::M_ARENA_MAX, 2);
    }
    _ = thread::Builder::new().name("trim".into()).spawn(|| {
        loop {
            thread::sleep(TRIM_EVERY);
            // SAFETY: malloc_trim takes the allocator's locks, and releases only free pages.
            unsafe { libc::malloc_trim(0) };
        }
    });
}
