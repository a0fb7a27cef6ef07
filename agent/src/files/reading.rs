//! From a manifest's references to checked plaintext.

use std::{
    collections::{BTreeSet, VecDeque},
    ops::Range,
    sync::Arc,
    time::Duration,
};

use bytes::Bytes;
use packmule_bundle::PackId;
use packmule_directory::{Version, View};
use packmule_vault::{self as vault, Page, Piece, Step};

use super::{Found, description::Form, small_writes};
use crate::{
    api::{Named, Result},
    packs::fetch::{self, Fetcher},
    state::{pack_state::PackState, tasks::blocking},
};

/// How long a read waits if nobody says: enough for a contact that is being made.
pub(super) const DEFAULT_WAIT: Duration = Duration::from_secs(5);
/// The pause between tries. A try that fails sends nothing, so it is cheap.
pub(super) const RETRY: Duration = Duration::from_millis(100);
/// Plaintext that is opened in one go.
const OPEN_AT_ONCE: u64 = 1 << 20;

/// The chunks of `file` from byte `from` on.
pub(super) fn steps(file: &Found, from: u64) -> Result<vault::Walk> {
    match &file.description.as_ref().map_err(Clone::clone)?.form {
        Form::File { manifest, .. }
            if file.version.as_ref().is_some_and(|it| it.size == manifest.size()) =>
        {
            Ok(manifest.clone().walk(from)?)
        }
        _ => Err(vault::Error::Chunk.into()),
    }
}

pub(super) fn pack_of(file: &Found, step: &Step) -> Result<PackId> {
    let chunk = match step {
        Step::Page(page) => page.chunk(),
        Step::Data(piece) => piece.chunk(),
    };
    let pack = file.slots().get(chunk.slot()).map(|(pack, _)| *pack);
    Ok(pack.filter(|pack| chunk.range().end <= pack.size()).ok_or(vault::Error::Chunk)?)
}

/// Fetches the manifest page `page`, and makes `steps` continue inside it.
pub(super) async fn enter(
    fetcher: &Arc<Fetcher>,
    pack: PackId,
    steps: &mut vault::Walk,
    page: &Page,
) -> Result<()> {
    let range = page.chunk().range();
    if steps.enter(page, fetch::read(fetcher, pack, range.clone()).await?.into()).is_err() {
        let whole = fetch::whole(fetcher, pack).await?;
        steps.enter(page, whole.bytes().get(range).unwrap_or_default().to_vec())?;
    }
    Ok(())
}

/// Where the one `piece` of a small `file` is now, if that has left `pack` since it was looked up.
async fn moved(
    fetcher: &Fetcher,
    file: &Found,
    pack: PackId,
    piece: &Piece,
) -> Result<Option<(PackId, Piece)>> {
    let is_small = |version: &&Version| version.size <= small_writes::MAX_SIZE;
    let Some(old) = file.version.as_ref().filter(is_small).cloned() else { return Ok(None) };
    let (item, from) = (file.item.clone(), old.size.saturating_sub(piece.size()));
    let look = move |view: &View| Ok(Found::of_version(view, item, view.refreshed(&old)?));
    let now = fetcher.local.replica.read(look).await?;
    let Some(step) = steps(&now, from).ok().and_then(|mut steps| steps.next()) else {
        return Ok(None);
    };
    Ok(match (pack_of(&now, &step)?, step) {
        (new, Step::Data(same))
            if new != pack && (same.hash(), same.size()) == (piece.hash(), piece.size()) =>
        {
            Some((new, same))
        }
        _ => None,
    })
}

/// Neighbouring pieces of one pack, fetched together and opened as they are wanted.
pub(super) struct ChunkRun {
    pack: PackId,
    /// Where in the pack `sealed` starts.
    start: usize,
    sealed: Bytes,
    /// The outcome of fetching the pack again with every check, once a piece did not open.
    checked: Option<Result<()>>,
    pieces: VecDeque<Arc<Piece>>,
    opened: VecDeque<(Arc<Piece>, Plain)>,
}

type Plain = Result<Vec<u8>, vault::Error>;

impl ChunkRun {
    /// `pieces` are in the order in which they lie in `pack`, and the first is of `file`.
    pub(super) async fn fetch(
        fetcher: &Arc<Fetcher>,
        file: &Found,
        pack: PackId,
        pieces: Vec<Arc<Piece>>,
    ) -> Result<Self> {
        let run = Self::fetch_from(fetcher, pack, pieces.clone()).await;
        if let (Err(_), [piece]) = (&run, &pieces[..])
            && let Some((pack, piece)) = moved(fetcher, file, pack, piece).await?
        {
            return Self::fetch_from(fetcher, pack, vec![Arc::new(piece)]).await;
        }
        run
    }

    async fn fetch_from(
        fetcher: &Arc<Fetcher>,
        pack: PackId,
        pieces: Vec<Arc<Piece>>,
    ) -> Result<Self> {
        let range = |piece: Option<&Arc<Piece>>| piece.map_or(0..0, |piece| piece.chunk().range());
        let (start, end) = (range(pieces.first()).start, range(pieces.last()).end);
        let sealed = fetch::read(fetcher, pack, start..end).await?;
        Ok(Self {
            pack,
            start,
            sealed,
            checked: None,
            pieces: pieces.into(),
            opened: VecDeque::new(),
        })
    }

    /// The content of the next piece.
    pub(super) async fn next(&mut self, fetcher: &Arc<Fetcher>) -> Result<Bytes> {
        loop {
            if self.opened.is_empty() {
                self.open_some().await?;
            }
            match (self.opened.pop_front(), &self.checked) {
                (Some((_, Ok(plain))), _) => return Ok(plain.into()),
                (Some((piece, Err(vault::Error::Chunk))), None) => {
                    self.opened
                        .drain(..)
                        .rev()
                        .for_each(|(later, _)| self.pieces.push_front(later));
                    self.pieces.push_front(piece);
                    let whole = fetch::whole(fetcher, self.pack).await;
                    self.checked = Some(whole.map(|whole| {
                        (self.start, self.sealed) = (0, Bytes::copy_from_slice(whole.bytes()));
                    }));
                }
                (_, Some(Err(error))) => return Err(error.clone()),
                (Some((_, Err(error))), _) => return Err(error.into()),
                (None, _) => return Err(vault::Error::Chunk.into()),
            }
        }
    }

    async fn open_some(&mut self) -> Result<()> {
        let (mut batch, mut bytes) = (Vec::new(), 0u64);
        while let Some(piece) = self.pieces.pop_front_if(|_| bytes < OPEN_AT_ONCE) {
            bytes = bytes.saturating_add(piece.size());
            batch.push(piece);
        }
        let (sealed, offset) = (self.sealed.clone(), self.start);
        let open = move |piece: Arc<Piece>| {
            let Range { start, end } = piece.chunk().range();
            let chunk = sealed.get(start - offset..end - offset);
            let plain = chunk.map_or(Err(vault::Error::Chunk), |chunk| piece.open(chunk.to_vec()));
            (piece, plain)
        };
        self.opened = blocking(move || Ok(batch.into_iter().map(open).collect())).await?;
        if self.pieces.is_empty() && self.opened.iter().all(|(_, plain)| plain.is_ok()) {
            self.sealed = Bytes::new();
        }
        Ok(())
    }
}

/// The devices out of reach that reads of `packs` wait for.
pub(super) async fn holders_away(
    fetcher: &Arc<Fetcher>,
    packs: BTreeSet<PackId>,
) -> Result<Vec<Named>> {
    let shared = fetcher.clone();
    let look = move |view: &View| {
        let mut away = BTreeSet::new();
        for pack in packs {
            away.extend(
                fetch::waits_for(&shared, PackState::read(view, pack)?).unwrap_or_default(),
            );
        }
        let mut named: Vec<_> = away.into_iter().map(|id| Named::new(id, view.roster())).collect();
        named.sort_by(|one, other| one.name.cmp(&other.name));
        Ok(named)
    };
    fetcher.local.replica.read(look).await
}
