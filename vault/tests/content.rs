//! Files through the packer and back.

use std::{cell::RefCell, collections::HashMap, io::Read};

use packmule_bundle::PackId;
use packmule_vault::{ChunkRef, Manifest, Pack, Packer, Piece, Reusable, Step};
use rand::{Rng, SeedableRng};

#[derive(Default)]
struct Packs(RefCell<HashMap<PackId, Pack>>);

type Version = (Manifest, Vec<(PackId, u32)>);

impl Packs {
    fn store(&self, files: Vec<impl Read>, reusable: &Reusable) -> Vec<Version> {
        let sink = |pack: Pack| {
            self.0.borrow_mut().insert(pack.id(), pack);
            Ok(())
        };
        let mut packer = Packer::new(sink).expect("packer");
        let drafts: Vec<_> =
            files.into_iter().map(|file| packer.add(file, reusable).expect("add")).collect();
        packer.flush().expect("flush");
        drafts
            .iter()
            .map(|draft| (draft.manifest().clone(), packer.packs(draft).expect("closed")))
            .collect()
    }

    fn sealed(&self, version: &Version, chunk: &ChunkRef) -> Vec<u8> {
        self.0.borrow()[&version.1[chunk.slot()].0].bytes()[chunk.range()].to_vec()
    }

    fn pieces(&self, version: &Version, from: u64) -> Vec<Piece> {
        let (mut walk, mut pieces) = (version.0.clone().walk(from).expect("walk"), Vec::new());
        while let Some(step) = walk.next() {
            match step {
                Step::Page(page) => {
                    walk.enter(&page, self.sealed(version, page.chunk())).expect("page")
                }
                Step::Data(piece) => pieces.push(piece),
            }
        }
        pieces
    }

    fn read(&self, version: &Version, from: u64) -> Vec<u8> {
        let open = |piece: &Piece| piece.open(self.sealed(version, piece.chunk())).expect("chunk");
        self.pieces(version, from).iter().map(open).collect::<Vec<_>>().concat()
    }

    fn size(&self) -> usize {
        self.0.borrow().values().map(|pack| pack.bytes().len()).sum()
    }
}

fn noise(len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    rand_chacha::ChaCha8Rng::seed_from_u64(len as u64).fill_bytes(&mut bytes);
    bytes
}

#[test]
fn files_of_every_shape_read_back_from_any_offset() {
    let files = [Vec::new(), noise(1), b"text ".repeat(400_000), noise(1 << 20), noise(20 << 20)];
    let packs = Packs::default();
    let versions = packs.store(files.iter().map(Vec::as_slice).collect(), &Reusable::default());
    assert_eq!(packs.0.borrow().len(), 3);
    for (file, version) in files.iter().zip(&versions) {
        for from in [0, file.len() / 3, file.len()] {
            assert!(packs.read(version, from as u64) == file[from..], "{} from {from}", file.len());
        }
    }
}

#[test]
fn a_manifest_of_several_pages_seeks_to_its_end() {
    let (packs, len) = (Packs::default(), 1030 << 20);
    let file = std::io::repeat(0).take(len).chain(&b"end"[..]);
    let versions = packs.store(vec![file], &Reusable::default());
    assert_eq!(packs.read(&versions[0], len - 1), b"\0end");
    assert!(packs.size() < 1 << 20);
}

#[test]
fn an_inserted_byte_costs_a_chunk_or_two() {
    let (packs, mut file) = (Packs::default(), noise(24 << 20));
    let first = packs.store(vec![&file[..]], &Reusable::default()).remove(0);
    let (before, mut reusable) = (packs.size(), Reusable::default());
    for piece in packs.pieces(&first, 0) {
        reusable.offer(first.1[piece.chunk().slot()].0, &piece);
    }
    file.insert(5 << 20, 42);
    let second = packs.store(vec![&file[..]], &reusable).remove(0);
    assert!(packs.size() - before < 1 << 20);
    assert!(packs.read(&second, 0) == file);
}
