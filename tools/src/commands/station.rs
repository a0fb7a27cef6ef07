//! `folder-id`, and the cache levels in `status`.

use std::ffi::OsString;

use anyhow::Result;
use clap::Args;
use packmule_agent::api::CacheLevel;

use crate::{Session, output::Text, units};

/// Print the id of a folder, for `run --upload-folder` on a station that cannot read its name
#[derive(Args)]
pub(crate) struct FolderId {
    /// The folder; its id stays the same when it is moved
    path: OsString,
}

impl FolderId {
    pub(super) async fn run(self, Session { client, out }: &Session) -> Result<()> {
        let folder = client.folder_id(self.path).await?;
        out.show(&folder, |text| text.line(&folder.id))
    }
}

pub(super) fn summarize(text: &mut Text, levels: &[CacheLevel]) {
    for level in levels {
        let mut line = level.name.clone();
        match &level.upstream {
            Some(upstream) => line += &format!(", below {upstream}"),
            None if level.has_bucket => line += ", with the bucket",
            None => {}
        }
        if !level.pool.is_empty() {
            line += &format!(", pooled with {}", level.pool.join(" and "));
        }
        if let Some(counts) = level.counts {
            line += &format!(": {}, {} missed; ", units::count(counts.hits, "hit"), counts.misses);
            line += &match counts.packs_waiting {
                0 => "nothing is waiting".into(),
                packs => {
                    let size = units::size(counts.bytes_waiting);
                    format!("waiting to go up: {} ({size})", units::count(packs, "pack"))
                }
            };
        }
        if !level.in_reach {
            line += " (out of reach now)";
        }
        text.field("Level", line);
        if let Some(trouble) = &level.trouble {
            text.field("Trouble", format_args!("{}: {trouble}", level.name));
        }
    }
}
