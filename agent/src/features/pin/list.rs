//! What is pinned. It has a file of its own, since `agent.redb` may be thrown away.

use std::{
    io,
    path::{Path, PathBuf},
};

use packmule_bundle::Format;
use packmule_directory::{Item, NodeId, View, When};
use packmule_env::fs;
use serde::{Deserialize, Serialize};

use crate::api::{Error, ErrorKind, RawPath, Result};

const FILE: &str = "pins";
const MAX_PINS: usize = 4096;

/// One pin. It follows its rnode, and takes whatever has its first path once that is gone.
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Mark {
    node: Option<NodeId>,
    path: Vec<u8>,
}

impl Mark {
    pub(super) fn of(item: &Item) -> Self {
        Self { node: item.nodes().first().copied(), path: item.path().to_vec() }
    }

    /// The path that it was made with.
    pub(super) fn path(&self) -> RawPath {
        self.path.clone().into()
    }

    /// What it stands for now.
    pub(super) fn find(&self, view: &View) -> Result<Option<Item>> {
        if let Some(item) = self.node.map(|node| view.follow(node)).transpose()?.flatten() {
            return Ok(Some(item));
        }
        match view.resolve(&self.path, When::Now) {
            Ok(item) => Ok(Some(item)),
            Err(error) => match Error::from(error) {
                error if matches!(error.kind, ErrorKind::Damaged | ErrorKind::Failed) => Err(error),
                _ => Ok(None),
            },
        }
    }

    fn current_path(&self, view: &View) -> Result<Vec<u8>> {
        Ok(self.find(view)?.map_or_else(|| self.path.clone(), |item| item.path().to_vec()))
    }
}

#[derive(Serialize, Deserialize)]
struct Saved(Vec<Mark>);

impl Format for Saved {
    const NAME: &'static str = "list of pins";
    const LIMIT: usize = 32 << 20;
}

/// Changing it blocks.
pub(super) struct List {
    home: PathBuf,
    marks: Vec<Mark>,
    edition: u64,
}

impl List {
    pub(super) fn load(home: &Path) -> Result<Self> {
        let marks = match fs::read(home.join(FILE)).map(|bytes| Saved::decode(&bytes)) {
            Ok(Ok(Saved(marks))) => marks,
            // It has no checksum, so a newer version may be a flipped bit.
            Ok(Err(_)) => {
                tracing::warn!("the list of pins is damaged; pin your files again");
                Vec::new()
            }
            Err(error) if error.kind() == io::ErrorKind::NotFound => Vec::new(),
            Err(error) => return Err(Error::from(error).during("cannot read the list of pins")),
        };
        Ok(Self { home: home.into(), marks, edition: 0 })
    }

    pub(super) fn marks(&self) -> (u64, Vec<Mark>) {
        (self.edition, self.marks.clone())
    }

    /// Starts a new edition, by which to tell that a round began after now.
    pub(super) fn renew(&mut self) -> u64 {
        self.edition += 1;
        self.edition
    }

    /// Gives the pin that there now is on `mark`'s path, and whether it is new.
    pub(super) fn add(&mut self, view: &View, mark: Mark) -> Result<(Mark, bool)> {
        for known in &self.marks {
            if known.current_path(view)? == mark.path {
                return Ok((known.clone(), false));
            }
        }
        if self.marks.len() >= MAX_PINS {
            let message = format!("there are {MAX_PINS} pins already; pin their folders instead");
            return Err(Error::failed(message));
        }
        self.save([&self.marks[..], std::slice::from_ref(&mark)].concat())?;
        Ok((mark, true))
    }

    pub(super) fn remove(&mut self, view: &View, path: &RawPath) -> Result<RawPath> {
        let path = [&b"/"[..], &view.absolute(path.as_bytes())?.join(&b'/')].concat();
        let (mut kept, mut advice) = (Vec::new(), "`packmule pin` lists what is".to_owned());
        for mark in &self.marks {
            let pinned = mark.current_path(view)?;
            if pinned != path {
                kept.push(mark.clone());
                if pinned == b"/" || path.starts_with(&[&pinned[..], b"/"].concat()) {
                    advice = format!("it is kept by the pin on {}", RawPath::from(pinned));
                }
            }
        }
        let path = RawPath::from(path);
        if kept.len() == self.marks.len() {
            return Err(Error::new(ErrorKind::NotFound, format!("{path} is not pinned; {advice}")));
        }
        self.save(kept).map(|()| path)
    }

    fn save(&mut self, marks: Vec<Mark>) -> Result<()> {
        let saved = Saved(marks);
        fs::replace(&self.home, FILE, 0o600, &saved.encode())
            .map_err(|error| Error::from(error).during("cannot save the list of pins"))?;
        self.marks = saved.0;
        Ok(())
    }
}
