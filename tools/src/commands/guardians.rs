//! `guardians`: those who can restore a user who has lost both device and phrase.

use anyhow::Result;
use clap::{Args, Subcommand};

use crate::{Session, output::note, prompt};

/// Split your recovery secret among other users, or hand a share back
#[derive(Args)]
pub(crate) struct Guardians {
    #[command(subcommand)]
    action: Action,
}

#[derive(Subcommand)]
enum Action {
    /// Choose your guardians; reads your recovery phrase from standard input
    Set {
        /// How many of them it takes to restore you
        #[arg(long, value_name = "T", value_parser = clap::value_parser!(u8).range(1..))]
        threshold: u8,
        /// Names, GUIDs or the starts of GUIDs
        #[arg(required = true, value_name = "USER", value_delimiter = ',')]
        users: Vec<String>,
    },
    /// Release your share of a user's secret to one new device of theirs
    ///
    /// Enough shares give that device all of the user's files. Make sure, in person or by voice,
    /// that the code is theirs.
    Release {
        /// Whose guardian you are
        user: String,
        /// What `packmule recover --guardians` showed on their new device
        #[arg(long, visible_alias = "to")]
        code: String,
    },
}

impl Guardians {
    pub(super) async fn run(self, Session { client, out }: &Session) -> Result<()> {
        match self.action {
            Action::Set { threshold, users } => {
                // Nobody should type 24 words to hear that no agent runs.
                client.members().await?;
                let me = client.set_guardians(&prompt::phrase()?, threshold, &users).await?;
                out.show(&me, |text| {
                    let all = me.guardians.len();
                    text.line(format_args!(
                        "Any {threshold} of your {all} guardians can restore you."
                    ));
                })
            }
            Action::Release { user, code } => {
                let released = client.release_share(&user, &code).await?;
                if !out.is_json() {
                    note(format_args!(
                        "Give this to {}. It works only on that device:",
                        released.name
                    ));
                }
                out.show(&released, |text| text.line(&released.share))
            }
        }
    }
}
