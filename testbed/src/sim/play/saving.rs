//! The steps in which editors save a file, through the calls that the mount and WebDAV make.

use packmule_agent::{
    Client,
    api::{Attributes, Error, ErrorKind, Taken},
};

use super::{Answer, Player, tree::cut_short};
use crate::sim::plan::{Content, SaveMethod, Slot};

enum Step<'a> {
    Write(&'a str),
    Rename(&'a str, &'a str),
    Delete(&'a str),
}

impl Player {
    pub(super) async fn save(
        &self,
        on: Slot,
        path: &str,
        content: Content,
        by: SaveMethod,
    ) -> Answer<()> {
        use Step::{Delete, Rename, Write};
        let folder = path.rsplit_once('/').unwrap_or_default().0;
        let [new, old] = ["~WRD", "~WRL"].map(|name| format!("{folder}/{name}{}.tmp", content.0));
        let backup = format!("{path}~");
        let steps = match by {
            SaveMethod::MovingAside => vec![Rename(path, &backup), Write(path), Delete(&backup)],
            SaveMethod::TemporaryFile => {
                vec![Write(&new), Rename(path, &old), Rename(&new, path), Delete(&old)]
            }
            SaveMethod::Deleting => vec![Delete(path), Write(path)],
        };
        for (done, step) in steps.iter().enumerate() {
            match self.call(on, async |client| cut_short(take(client, step, content)).await).await {
                // The earlier steps took effect, so this is no refusal.
                Err(error) if done > 0 => return Err(Error::new(ErrorKind::Failed, error.message)),
                outcome => outcome?,
            }
        }
        Ok(())
    }
}

async fn take(client: &Client, step: &Step<'_>, content: Content) -> Answer<()> {
    match *step {
        Step::Write(path) => {
            let put = client.prepare_save(path, &[]).await?;
            let mut file = client.create(put, Attributes::default()).await?;
            file.write(content.bytes().into()).await?;
            file.finish().await.map(drop)
        }
        Step::Rename(from, to) => client.mv_in_save(from, to, Taken::Refuse).await.map(drop),
        Step::Delete(path) => client.rm_in_save(path).await.map(drop),
    }
}
