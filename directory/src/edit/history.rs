//! Setting how long history is kept, and forgetting what has been kept that long.

use super::Editor;
use crate::{
    Error, Former, Item, Keep,
    error::Result,
    log::Op,
    tree::{Cause, TreeOp},
};

impl Editor<'_, '_, '_> {
    /// Gives the folder `item` a retention of its own, or with `None` has it follow the one above.
    pub fn set_keep(&mut self, item: &Item, keep: Option<Keep>) -> Result<()> {
        let (view, (_, inherited)) = (self.view(), self.view().keep(item)?);
        if !item.is_folder() {
            return Err(Error::NotAFolder(item.shown()));
        } else if inherited && keep.is_none() {
            return Ok(());
        }
        for &node in item.nodes() {
            if view.rules().shortens_taken(view.me(), node, keep)? {
                return Err(Error::Denied(format!(
                    "{} is yours only because you moved it, so you may only lengthen its retention",
                    item.shown()
                )));
            }
        }
        let mut allowed = !item.nodes().is_empty();
        for &node in item.nodes() {
            self.anchor(node)?;
            allowed &= self.emit(Op::Tree(TreeOp::Keep { node, keep }))?;
        }
        let denied = || {
            Error::Denied(format!(
                "only the owner of {} may set how long it keeps its history",
                item.shown()
            ))
        };
        allowed.then_some(()).ok_or_else(denied)
    }

    /// Purges those of `formers` that are still just so, and returns how many those were.
    pub fn expire(&mut self, formers: &[Former]) -> Result<usize> {
        let mut count = 0;
        for of_one in formers.chunk_by(|one, other| one.node == other.node) {
            let (view, node) = (self.view(), of_one[0].node);
            let Some(row) = view.rules().node(node)? else { continue };
            let now: std::collections::HashSet<_> =
                view.formers_of(node, &row)?.iter().map(|it| (it.mark, it.keep)).collect();
            for former in of_one.iter().filter(|it| now.contains(&(it.mark, it.keep))) {
                let purge = TreeOp::Purge { node, version: former.version };
                count +=
                    usize::from(self.emit_removal(purge, node, Cause::Expired(former.keep))?);
            }
        }
        Ok(count)
    }
}
