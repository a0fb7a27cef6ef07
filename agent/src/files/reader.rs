//! Reading one file from its start, for the agent's own use. Unlike a download, it neither waits for
//! holders nor sends for them.

use std::sync::Arc;

use bytes::Bytes;
use packmule_bundle::PackId;
use packmule_vault::{Piece, Step, Walk};

use super::{
    Found,
    reading::{self, ChunkRun},
};
use crate::{api::Result, packs::fetch::Fetcher};

/// The most neighbouring chunks that are fetched together, about 4 MiB.
const RUN: usize = 16;

pub(crate) struct Reader<'a> {
    fetcher: &'a Arc<Fetcher>,
    file: &'a Found,
    steps: Walk,
    /// A piece that did not belong to the last run.
    ahead: Option<(PackId, Piece)>,
    /// With how many pieces are left in it.
    run: Option<(ChunkRun, usize)>,
}

impl<'a> Reader<'a> {
    pub(crate) fn new(fetcher: &'a Arc<Fetcher>, file: &'a Found) -> Result<Self> {
        Ok(Self { fetcher, file, steps: reading::steps(file, 0)?, ahead: None, run: None })
    }

    /// The next bytes, or `None` at the end.
    pub(crate) async fn next(&mut self) -> Result<Option<Bytes>> {
        if self.run.as_ref().is_none_or(|(_, left)| *left == 0) {
            self.run = None;
            self.run = self.next_run().await?;
        }
        let Some((run, left)) = &mut self.run else { return Ok(None) };
        *left -= 1;
        run.next(self.fetcher).await.map(Some)
    }

    async fn next_run(&mut self) -> Result<Option<(ChunkRun, usize)>> {
        let Some((pack, first)) = self.next_piece().await? else { return Ok(None) };
        let (mut end, mut pieces) = (first.chunk().range().end, vec![Arc::new(first)]);
        while pieces.len() < RUN {
            self.ahead = self.next_piece().await?;
            let follows =
                |(of, next): &mut (_, Piece)| *of == pack && next.chunk().range().start == end;
            let Some((_, piece)) = self.ahead.take_if(follows) else { break };
            end = piece.chunk().range().end;
            pieces.push(Arc::new(piece));
        }
        let count = pieces.len();
        Ok(Some((ChunkRun::fetch(self.fetcher, self.file, pack, pieces).await?, count)))
    }

    async fn next_piece(&mut self) -> Result<Option<(PackId, Piece)>> {
        while self.ahead.is_none()
            && let Some(step) = self.steps.next()
        {
            let pack = reading::pack_of(self.file, &step)?;
            match step {
                Step::Data(piece) => self.ahead = Some((pack, piece)),
                Step::Page(page) => {
                    reading::enter(self.fetcher, pack, &mut self.steps, &page).await?
                }
            }
        }
        Ok(self.ahead.take())
    }
}
