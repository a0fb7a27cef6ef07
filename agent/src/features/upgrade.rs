//! Showing and forcing the team's format level. The directory reports and raises it by itself.

use packmule_directory::{Level, View};

use crate::{
    api::{FormatLevel, Named, Result},
    state::replica::Replica,
};

pub(crate) fn describe(view: &View) -> Result<FormatLevel> {
    let named = |ids: Vec<_>| ids.into_iter().map(|id| Named::new(id, view.roster())).collect();
    Ok(FormatLevel {
        level: view.level().number(),
        newest: Level::NEWEST.number(),
        waits_for: named(view.holding_back_level()?),
        behind: named(view.behind_level()?),
    })
}

/// Raises the level without waiting for any device.
pub(crate) async fn force(replica: &Replica) -> Result<FormatLevel> {
    let raise = replica.edit(|editor| {
        editor.raise_level()?;
        describe(&editor.view())
    });
    raise.await
}
