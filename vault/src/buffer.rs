//! Memory for packs and fragments, which is used again while a stream of them lasts.
//!
//! Fresh memory of that size costs a page fault for every 4 KiB, which is more than it costs to
//! seal. The spare buffers are freed with the last one in use, so an idle process keeps none.

use std::{
    ops::{Deref, DerefMut},
    sync::{Mutex, MutexGuard, PoisonError},
};

/// Capacities are multiples of this. For less, the allocator does well enough.
const STEP: usize = 1 << 20;
/// The most bytes that wait to be used again.
const MAX_SPARE: usize = 16 << 20;

static POOL: Mutex<Pool> = Mutex::new(Pool::new());

struct Pool {
    lent: usize,
    spare: Vec<Vec<u8>>,
}

impl Pool {
    const fn new() -> Self {
        Self { lent: 0, spare: Vec::new() }
    }

    fn lend(&mut self, capacity: usize) -> Vec<u8> {
        self.lent += 1;
        let capacity = capacity.next_multiple_of(STEP);
        match self.spare.iter().rposition(|spare| spare.capacity() == capacity) {
            Some(at) => self.spare.remove(at),
            None => Vec::with_capacity(capacity),
        }
    }

    /// Gives what is to be freed, which is slow enough to do outside the lock.
    fn take_back(&mut self, mut bytes: Vec<u8>) -> Vec<Vec<u8>> {
        self.lent -= 1;
        bytes.clear();
        self.spare.push(bytes);
        let limit = if self.lent == 0 { 0 } else { MAX_SPARE };
        let mut freed = Vec::new();
        while self.spare.iter().map(Vec::capacity).sum::<usize>() > limit {
            freed.push(self.spare.remove(0));
        }
        freed
    }
}

fn pool() -> MutexGuard<'static, Pool> {
    POOL.lock().unwrap_or_else(PoisonError::into_inner)
}

/// A vector of bytes whose memory may have served another, and may serve the next.
#[derive(Debug, Default)]
pub struct Buffer {
    bytes: Vec<u8>,
    is_lent: bool,
}

impl Buffer {
    /// An empty one with room for at least `capacity` bytes.
    pub fn with_capacity(capacity: usize) -> Self {
        match capacity {
            ..STEP => Vec::with_capacity(capacity).into(),
            _ => Self { bytes: pool().lend(capacity), is_lent: true },
        }
    }

    /// One that holds `len` zeros.
    pub fn zeroed(len: usize) -> Self {
        let mut buffer = Self::with_capacity(len);
        buffer.resize(len, 0);
        buffer
    }
}

impl Drop for Buffer {
    fn drop(&mut self) {
        if self.is_lent {
            let _freed = pool().take_back(std::mem::take(&mut self.bytes));
        }
    }
}

impl From<Vec<u8>> for Buffer {
    fn from(bytes: Vec<u8>) -> Self {
        Self { bytes, is_lent: false }
    }
}

impl From<Buffer> for bytes::Bytes {
    fn from(buffer: Buffer) -> Self {
        Self::from_owner(buffer)
    }
}

impl Deref for Buffer {
    type Target = Vec<u8>;

    fn deref(&self) -> &Vec<u8> {
        &self.bytes
    }
}

impl DerefMut for Buffer {
    fn deref_mut(&mut self) -> &mut Vec<u8> {
        &mut self.bytes
    }
}

impl AsRef<[u8]> for Buffer {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn memory_is_used_again_empty_within_a_limit_and_freed_with_the_last_buffer() {
        let mut pool = Pool::new();
        let (last, mut first) = (pool.lend(STEP), pool.lend(2 * STEP + 1));
        first.push(7);
        let address = first.as_ptr();
        assert!(pool.take_back(first).is_empty());
        let again = pool.lend(3 * STEP - 5);
        assert_eq!((again.as_ptr(), again.len()), (address, 0));

        let many: Vec<_> = (0..9).map(|_| pool.lend(8 * STEP)).chain([again]).collect();
        many.into_iter().for_each(|bytes| drop(pool.take_back(bytes)));
        assert!(pool.spare.iter().map(Vec::capacity).sum::<usize>() <= MAX_SPARE);
        pool.take_back(last);
        assert!(pool.spare.is_empty());
    }
}
