//! Systematic Reed-Solomon over GF(256). The only module that knows the coding library.
//!
//! A pack is padded with zeros and cut into `k` equal slices, which are fragments `0..k`. Every
//! later fragment is a fixed combination of those, whatever n is, so a layout can grow without
//! coding again, and any byte range of a fragment can be made or mended on its own.

mod vector;

use std::ops::Range;

use packmule_bundle::{Hash, Payload};
use reed_solomon_erasure::galois_8::ReedSolomon;

use self::vector::add_scaled;
use crate::{Buffer, Error};

/// Small enough that a block of every slice stays in the processor's cache.
const BLOCK: usize = 64 << 10;
/// No layout has more fragments. A peer may name any, and a code costs its cube to set up.
const MAX_N: usize = crate::placement::Code::MAX_N;

/// Always succeeds: the vector code is chosen to suit the processor.
pub fn check_processor() -> Result<(), Error> {
    Ok(())
}

/// How one pack is cut into fragments, of which any `k` rebuild it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Coding {
    k: u8,
    pack_len: usize,
}

impl Coding {
    /// The coding of a pack of `pack_len` bytes.
    pub fn new(k: u8, pack_len: usize) -> Result<Self, Error> {
        if k == 0 || usize::from(k) > MAX_N || pack_len == 0 || pack_len > Payload::MAX_LEN as usize
        {
            Err(Error::Coding)
        } else {
            Ok(Self { k, pack_len })
        }
    }

    /// How many fragments rebuild the pack.
    pub fn k(&self) -> u8 {
        self.k
    }

    /// The length of every fragment.
    pub fn fragment_len(&self) -> usize {
        self.pack_len.div_ceil(self.k.into())
    }

    /// The pieces of fragments `0..k` that make up `range` of the pack, in order.
    pub fn slices(&self, range: Range<usize>) -> impl Iterator<Item = (u8, Range<usize>)> + use<> {
        let len = self.fragment_len();
        (0..self.k).filter_map(move |index| {
            let base = usize::from(index) * len;
            let (start, end) = (range.start.max(base), range.end.min(base + len));
            (start < end).then(|| (index, start - base..end - base))
        })
    }

    /// Where `range` of fragment `index`, one of the first `k`, lies in the pack. What is left out
    /// is padding.
    pub fn in_pack(&self, index: u8, range: Range<usize>) -> Range<usize> {
        let base = usize::from(index) * self.fragment_len();
        (base + range.start).min(self.pack_len)..(base + range.end).min(self.pack_len)
    }

    /// Makes `range` of fragment `index`. `read` fills a buffer from an offset of the pack.
    pub fn make_range(
        &self,
        index: u8,
        range: Range<usize>,
        mut read: impl FnMut(usize, &mut [u8]) -> std::io::Result<()>,
    ) -> Result<Buffer, Error> {
        let mut out = Buffer::zeroed(range.len());
        if index < self.k || self.k == 1 {
            let part = self.in_pack(index % self.k, range);
            read(part.start, &mut out[..part.len()])?;
            return Ok(out);
        }
        let mut slice = Buffer::zeroed(range.len());
        for (from, factor) in (0..self.k).zip(self.row(index)?) {
            let part = self.in_pack(from, range.clone());
            read(part.start, &mut slice[..part.len()])?;
            add_scaled(factor, &slice[..part.len()], &mut out);
        }
        Ok(out)
    }

    /// Fragment `index` of `pack`.
    pub fn fragment(&self, pack: &[u8], index: u8) -> Result<Vec<u8>, Error> {
        let mut fragment = Vec::with_capacity(self.fragment_len());
        self.each_block(pack, index, |block| fragment.extend_from_slice(block))?;
        Ok(fragment)
    }

    /// The hashes of fragments `0..n`, made without holding any fragment whole.
    pub fn hashes(&self, pack: &[u8], n: u8) -> Result<Vec<Hash>, Error> {
        (0..n)
            .map(|index| {
                let mut hasher = blake3::Hasher::new();
                self.each_block(pack, index, |block| _ = hasher.update(block))?;
                Ok(Hash::from_bytes(*hasher.finalize().as_bytes()))
            })
            .collect()
    }

    fn each_block(&self, pack: &[u8], index: u8, mut take: impl FnMut(&[u8])) -> Result<(), Error> {
        if pack.len() != self.pack_len {
            return Err(Error::Coding);
        }
        if index < self.k {
            let slice = &pack[self.in_pack(index, 0..self.fragment_len())];
            take(slice);
            take(&vec![0; self.fragment_len() - slice.len()]);
            return Ok(());
        }
        let row = self.row(index)?;
        let mut block = vec![0; BLOCK.min(self.fragment_len())];
        for start in (0..self.fragment_len()).step_by(BLOCK) {
            let range = start..(start + BLOCK).min(self.fragment_len());
            let block = &mut block[..range.len()];
            block.fill(0);
            for (from, &factor) in (0..self.k).zip(&row).filter(|(_, factor)| **factor != 0) {
                add_scaled(factor, &pack[self.in_pack(from, range.clone())], block);
            }
            take(block);
        }
        Ok(())
    }

    /// Adds `range` of fragment `index`, one of the first `k`, to `out`. `parts` are that fragment or
    /// any `k` others, or the same stretch of each, within which `range` counts.
    pub fn decode_onto(
        &self,
        parts: &[(u8, impl AsRef<[u8]>)],
        (index, range): (u8, Range<usize>),
        out: &mut Vec<u8>,
    ) -> Result<(), Error> {
        let cut = |at: usize| parts[at].1.as_ref().get(range.clone()).ok_or(Error::Coding);
        if let Some(at) = parts.iter().position(|(has, _)| *has == index) {
            out.extend_from_slice(cut(at)?);
            return Ok(());
        }
        let factors = self.inverse_row(parts.iter().map(|(has, _)| *has), index)?;
        let terms = (0..parts.len()).map(cut).collect::<Result<Vec<_>, _>>()?;
        for start in (0..range.len()).step_by(BLOCK) {
            let (block, end) = (start..range.len().min(start + BLOCK), out.len());
            out.resize(end + block.len(), 0);
            for (&factor, term) in factors.iter().zip(&terms) {
                add_scaled(factor, &term[block.clone()], &mut out[end..]);
            }
        }
        Ok(())
    }

    /// The pack, from any `k` different whole fragments.
    pub fn rebuild(&self, fragments: &[(u8, impl AsRef<[u8]>)]) -> Result<Buffer, Error> {
        let are_whole = fragments.iter().all(|(_, it)| it.as_ref().len() == self.fragment_len());
        if fragments.len() < self.k.into() || !are_whole {
            return Err(Error::Coding);
        }
        let mut pack = Buffer::with_capacity(self.pack_len);
        for slice in self.slices(0..self.pack_len) {
            self.decode_onto(fragments, slice, &mut pack)?;
        }
        Ok(pack)
    }

    /// The factor of each of the fragments `from` in slice `index`, found as in [`Self::row`].
    fn inverse_row(
        &self,
        from: impl ExactSizeIterator<Item = u8>,
        index: u8,
    ) -> Result<Vec<u8>, Error> {
        let (k, count) = (usize::from(self.k), from.len());
        let mut rows = vec![None; k + 1];
        for (at, fragment) in from.map(usize::from).enumerate() {
            if fragment >= MAX_N {
                return Err(Error::Coding);
            }
            rows.resize(rows.len().max(fragment + 1), None);
            rows[fragment] = Some(Vec::from_iter((0..count).map(|column| u8::from(column == at))));
        }
        let coder = ReedSolomon::new(k, rows.len() - k).map_err(|_| Error::Coding)?;
        coder.reconstruct_data(&mut rows).map_err(|_| Error::Coding)?;
        rows.into_iter().take(k).nth(index.into()).flatten().ok_or(Error::Coding)
    }

    /// The factor of each slice in fragment `index`. The library keeps its matrix private, but
    /// coding the identity matrix gives it back.
    fn row(&self, index: u8) -> Result<Vec<u8>, Error> {
        let (k, index) = (usize::from(self.k), usize::from(index));
        if index >= MAX_N {
            return Err(Error::Coding);
        }
        let mut rows: Vec<Vec<u8>> =
            (0..=index).map(|row| (0..k).map(|column| u8::from(row == column)).collect()).collect();
        if index >= k {
            let coder = ReedSolomon::new(k, index + 1 - k).map_err(|_| Error::Coding)?;
            coder.encode(&mut rows).map_err(|_| Error::Coding)?;
        }
        Ok(rows.swap_remove(index))
    }
}

#[cfg(test)]
mod tests {
    use proptest::{collection::vec, prelude::*, sample::subsequence};

    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig { cases: 64, rng_seed: proptest::test_runner::RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn any_k_fragments_rebuild_the_pack(
            pack in vec(any::<u8>(), 1..3000),
            kept in subsequence((0..16u8).collect::<Vec<_>>(), 1..10),
        ) {
            let coding = Coding::new(kept.len() as u8, pack.len()).unwrap();
            let hashes = coding.hashes(&pack, 16).unwrap();
            let mut fragments = Vec::new();
            for index in kept {
                let fragment = coding.fragment(&pack, index).unwrap();
                prop_assert_eq!(Hash::of(&fragment), hashes[usize::from(index)]);
                let from = fragment.len() / 3;
                let tail = coding.make_range(index, from..fragment.len(), |at, out| {
                    out.copy_from_slice(&pack[at..at + out.len()]);
                    Ok(())
                });
                prop_assert_eq!(&tail.unwrap()[..], &fragment[from..]);
                fragments.push((index, fragment));
            }
            prop_assert!(coding.rebuild(&fragments[1..]).is_err());
            prop_assert_eq!(&*coding.rebuild(&fragments).unwrap(), &pack);
        }
    }

    /// Stored fragments outlive any one version of the coding library.
    #[test]
    fn parity_bytes_are_those_of_the_vandermonde_code() {
        let coding = Coding::new(2, 2).unwrap();
        let parity: Vec<_> =
            (2..5).flat_map(|index| coding.fragment(&[1, 0], index).unwrap()).collect();
        assert_eq!(parity, [3, 2, 5]);
    }
}
