//! `completions` and `man`, both made from the definitions of the commands.

use std::{io::Write, path::PathBuf};

use anyhow::{Context, Result};
use clap::{Args, CommandFactory};
use clap_complete::Shell;

use crate::{Arguments, Session};

/// Print a script with which a shell completes commands and flags
#[derive(Args)]
pub(crate) struct Completions {
    /// The shell
    shell: Shell,
}

impl Completions {
    pub(super) fn run(self, session: &Session) -> Result<()> {
        let mut script = Vec::new();
        clap_complete::generate(self.shell, &mut Arguments::command(), "packmule", &mut script);
        Ok(session.out.take().write_all(&script)?)
    }
}

/// Print the man page; read it with `packmule man | man -l -`
#[derive(Args)]
pub(crate) struct Man {
    /// Write it into this folder instead, with a page for each command
    dir: Option<PathBuf>,
}

impl Man {
    pub(super) fn run(self, session: &Session) -> Result<()> {
        let command = Arguments::command().disable_help_subcommand(true);
        let Some(dir) = self.dir else {
            return Ok(clap_mangen::Man::new(command).render(&mut session.out.take())?);
        };
        (std::fs::create_dir_all(&dir).and_then(|()| clap_mangen::generate_to(command, &dir)))
            .with_context(|| format!("cannot write man pages into {}", dir.display()))
    }
}
