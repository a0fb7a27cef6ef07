//! Seeds the randomness that libraries take from the system: the keys of every `HashMap`, the order
//! of `select!`, and quinn's packet numbers, connection ids and pacing.
//!
//! They all call libc's `getrandom`, so this program defines that symbol itself. On any thread but
//! a simulation's it does what libc's does.

use std::{
    cell::Cell,
    ffi::{c_uint, c_void},
    mem::MaybeUninit,
};

use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

thread_local! {
    /// The seed, and how many calls it has served.
    static SEEDED: Cell<Option<(u64, u64)>> = const { Cell::new(None) };
}

pub(super) fn seed_this_thread(seed: u64) {
    SEEDED.set(Some((seed, 0)));
}

/// # Safety
///
/// `buffer` must be valid for writing `len` bytes, as for libc's function.
#[allow(unsafe_code, reason = "no library offers another way to seed it")]
#[unsafe(no_mangle)]
unsafe extern "C" fn getrandom(buffer: *mut c_void, len: usize, flags: c_uint) -> isize {
    let Some((seed, calls)) = SEEDED.get().filter(|_| len > 0) else {
        // SAFETY: this is the system call that libc makes, with the caller's arguments.
        return unsafe { libc::syscall(libc::SYS_getrandom, buffer, len, flags) } as isize;
    };
    SEEDED.set(Some((seed, calls + 1)));
    let mut random = ChaCha8Rng::seed_from_u64(seed);
    random.set_stream(calls);
    // SAFETY: the caller vouches for the range, and it is only written.
    let bytes = unsafe { std::slice::from_raw_parts_mut(buffer.cast::<MaybeUninit<u8>>(), len) };
    bytes.fill_with(|| MaybeUninit::new(random.random()));
    len as isize
}
