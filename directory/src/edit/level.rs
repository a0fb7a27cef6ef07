//! Reporting, raising and following the team's [format level](crate::level).

use super::Editor;
use crate::{Level, Record, error::Result, log::Op};

impl Editor<'_, '_, '_> {
    /// Raises the team to [`Level::NEWEST`] without waiting for any device. It takes an admin,
    /// unless the team is there already.
    pub fn raise_level(&mut self) -> Result<()> {
        if self.view().level() >= Level::NEWEST {
            return Ok(());
        }
        self.as_admin("raise the team's format level")?;
        self.declare(Level::NEWEST)
    }

    /// Reports the level that this device supports, and declares the one that it now works at:
    /// the team's, or the newest once no device holds that back.
    pub(crate) fn keep_up_with_level(&mut self) -> Result<()> {
        let (me, supported) = (self.writer.state.author, self.writer.supported);
        if self.view().supported_by(me.device)? < supported {
            self.record(Record::Supports(supported))?;
        }
        let view = self.view();
        let declared = view.declared_by(me.device)?;
        if declared >= supported {
            return Ok(());
        }
        // Until it has joined, a device takes itself for the whole team.
        let is_in_team = view.roster().joined && view.roster().is_current(me);
        let level = match is_in_team && view.holding_back_level()?.is_empty() {
            true => supported,
            false => view.level().min(supported),
        };
        if level > declared { self.declare(level) } else { Ok(()) }
    }

    /// The declaration gets an entry of its own, since an entry has one level throughout.
    fn declare(&mut self, level: Level) -> Result<()> {
        self.finish()?;
        self.entry()?.context.level = level;
        self.emit(Op::Level(level))?;
        self.finish()
    }
}
