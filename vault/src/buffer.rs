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
/// Spare buffers are kept only while they and those in use come to no more than the most that has
/// been in use since the stream began, taken to lie in this range.
const BUDGET: (usize, usize) = (24 << 20, 32 << 20);
static POOL: Mutex<Pool> = Mutex::new(Pool::new());

struct Pool {
    /// The bytes of the buffers in use.
    lent: usize,
    most_lent: usize,
    spare: Vec<Vec<u8>>,
}

impl Pool {
    const fn new() -> Self {
        Self { lent: 0, most_lent: 0, spare: Vec::new() }
    }

    fn lend(&mut self, capacity: usize) -> Vec<u8> {
        self.lent += capacity;
        let fitting = self.spare.iter().rposition(|spare| spare.capacity() == capacity);
        let bytes = fitting.map(|at| self.spare.remove(at));
        self.trim();
        bytes.unwrap_or_else(|| Vec::with_capacity(capacity))
    }

    fn take_back(&mut self, mut bytes: Vec<u8>, capacity: usize) {
        self.lent -= capacity;
        bytes.clear();
        self.spare.push(bytes);
        self.trim();
    }

    fn trim(&mut self) {
        self.most_lent = if self.lent == 0 { 0 } else { self.most_lent.max(self.lent) };
        let budget = if self.lent == 0 { 0 } else { self.most_lent.clamp(BUDGET.0, BUDGET.1) };
        let room = budget.saturating_sub(self.lent);
        while self.spare.iter().map(Vec::capacity).sum::<usize>() > room {
            self.spare.remove(0);
        }
    }
}

fn pool() -> MutexGuard<'static, Pool> {
    POOL.lock().unwrap_or_else(PoisonError::into_inner)
}

/// A vector of bytes whose memory may have served another, and may serve the next.
#[derive(Debug, Default)]
pub struct Buffer {
    bytes: Vec<u8>,
    /// The capacity that it was lent with, or 0.
    lent: usize,
}

impl Buffer {
    /// An empty one with room for at least `capacity` bytes.
    pub fn with_capacity(capacity: usize) -> Self {
        if capacity < STEP {
            return Vec::with_capacity(capacity).into();
        }
        let lent = capacity.next_multiple_of(STEP);
        Self { bytes: pool().lend(lent), lent }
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
        if self.lent > 0 {
            pool().take_back(std::mem::take(&mut self.bytes), self.lent);
        }
    }
}

impl From<Vec<u8>> for Buffer {
    fn from(bytes: Vec<u8>) -> Self {
        Self { bytes, lent: 0 }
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
        let (last, mut first) = (pool.lend(STEP), pool.lend(3 * STEP));
        first.push(7);
        let address = first.as_ptr();
        pool.take_back(first, 3 * STEP);
        let again = pool.lend(3 * STEP);
        assert_eq!((again.as_ptr(), again.len()), (address, 0));
        pool.take_back(again, 3 * STEP);

        let many: Vec<_> = (0..9).map(|_| pool.lend(8 * STEP)).collect();
        assert!(pool.spare.is_empty());
        many.into_iter().for_each(|bytes| pool.take_back(bytes, 8 * STEP));
        assert_eq!(pool.spare.len(), 3);
        pool.take_back(last, STEP);
        assert!(pool.spare.is_empty());
    }
}
