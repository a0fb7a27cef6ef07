//! Multiplying a slice by a factor in GF(256), with the widest instructions that the processor has.
//!
//! A byte's product is the sum of the products of its two halves, and one shuffle looks up the
//! products of a whole vector of halves.

use reed_solomon_erasure::galois_8::{mul, mul_slice_xor};

/// The factor's products with each low half of a byte, and with each high half.
type Tables = [[u8; 16]; 2];
/// Works on as many whole vectors as there are, and says how many bytes that was.
type Kernel = fn(&Tables, &[u8], &mut [u8]) -> usize;

/// Adds `factor` times `slice` to the start of `sum`.
pub(super) fn add_scaled(factor: u8, slice: &[u8], sum: &mut [u8]) {
    add_scaled_with(kernels().next(), factor, slice, &mut sum[..slice.len()]);
}

fn add_scaled_with(kernel: Option<Kernel>, factor: u8, slice: &[u8], sum: &mut [u8]) {
    let tables = [0, 4].map(|shift| std::array::from_fn(|half| mul(factor, (half as u8) << shift)));
    let done = kernel.map_or(0, |kernel| kernel(&tables, slice, sum));
    mul_slice_xor(factor, &slice[done..], &mut sum[done..]);
}

/// Those that this processor can run, the fastest first.
#[allow(unsafe_code, reason = "std has no safe way to choose instructions at run time")]
fn kernels() -> impl Iterator<Item = Kernel> {
    // SAFETY: each is given out only if the processor has the instructions that it is built with.
    let all: [(bool, Kernel); _] = [
        #[cfg(target_arch = "x86_64")]
        (is_x86_feature_detected!("avx2"), |tables, slice, sum| unsafe {
            x86::avx2(tables, slice, sum)
        }),
        #[cfg(target_arch = "x86_64")]
        (is_x86_feature_detected!("ssse3"), |tables, slice, sum| unsafe {
            x86::ssse3(tables, slice, sum)
        }),
        #[cfg(target_arch = "aarch64")]
        (std::arch::is_aarch64_feature_detected!("neon"), |tables, slice, sum| unsafe {
            neon(tables, slice, sum)
        }),
    ];
    all.into_iter().filter_map(|(runs, kernel)| (runs && cfg!(feature = "simd")).then_some(kernel))
}

/// Replaces each whole vector of `sum` by what `step` makes of it and of that of `slice`.
#[inline(always)]
fn by_vectors<const LEN: usize>(
    slice: &[u8],
    sum: &mut [u8],
    step: impl Fn([u8; LEN], [u8; LEN]) -> [u8; LEN],
) -> usize {
    for (from, to) in slice.as_chunks().0.iter().zip(sum.as_chunks_mut().0) {
        *to = step(*from, *to);
    }
    slice.len() / LEN * LEN
}

#[cfg(target_arch = "x86_64")]
mod x86 {
    use std::arch::x86_64::*;

    use bytemuck::must_cast as cast;

    use super::{Tables, by_vectors};

    #[target_feature(enable = "avx2")]
    pub(super) fn avx2(tables: &Tables, slice: &[u8], sum: &mut [u8]) -> usize {
        let [low, high] = tables.map(|table| _mm256_broadcastsi128_si256(cast(table)));
        let look_up = |table, halves| {
            _mm256_shuffle_epi8(table, _mm256_and_si256(halves, _mm256_set1_epi8(15)))
        };
        by_vectors::<32>(slice, sum, |from, to| {
            let (lows, highs) = (cast(from), _mm256_srli_epi64::<4>(cast(from)));
            cast(_mm256_xor_si256(
                cast(to),
                _mm256_xor_si256(look_up(low, lows), look_up(high, highs)),
            ))
        })
    }

    #[target_feature(enable = "ssse3")]
    pub(super) fn ssse3(tables: &Tables, slice: &[u8], sum: &mut [u8]) -> usize {
        let [low, high] = tables.map(cast);
        let look_up =
            |table, halves| _mm_shuffle_epi8(table, _mm_and_si128(halves, _mm_set1_epi8(15)));
        by_vectors::<16>(slice, sum, |from, to| {
            let (lows, highs) = (cast(from), _mm_srli_epi64::<4>(cast(from)));
            cast(_mm_xor_si128(cast(to), _mm_xor_si128(look_up(low, lows), look_up(high, highs))))
        })
    }
}

#[cfg(target_arch = "aarch64")]
#[target_feature(enable = "neon")]
fn neon(tables: &Tables, slice: &[u8], sum: &mut [u8]) -> usize {
    use std::arch::aarch64::*;

    use bytemuck::must_cast as cast;
    let [low, high] = tables.map(cast);
    by_vectors::<16>(slice, sum, |from, to| {
        let (lows, highs) = (vandq_u8(cast(from), vdupq_n_u8(15)), vshrq_n_u8::<4>(cast(from)));
        cast(veorq_u8(cast(to), veorq_u8(vqtbl1q_u8(low, lows), vqtbl1q_u8(high, highs))))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_kernel_gives_the_product_of_any_two_bytes_at_any_length() {
        let bytes = Vec::from_iter((0..=255).chain(0..47));
        for kernel in kernels().map(Some).chain([None]) {
            for (factor, len) in
                (0..=255).flat_map(|factor| [0, 15, 33, 303].map(|len| (factor, len)))
            {
                let mut sum = vec![0x5a; len];
                add_scaled_with(kernel, factor, &bytes[..len], &mut sum);
                let expected = bytes[..len].iter().map(|byte| mul(factor, *byte) ^ 0x5a);
                assert_eq!(sum, Vec::from_iter(expected), "{factor}");
            }
        }
    }
}
