//! The folders that a station passes up, and the packs that their files use.
//!
//! The shape of the tree and the packs of each version are open to the team. So this needs a key only
//! to turn a path into an id, and a keeper is given the id. Every method may block.

use std::collections::{BTreeSet, HashSet};

use packmule_bundle::PackId;
use packmule_directory::{Changes, NodeId, View, When};

use super::packs::short;
use crate::api::{Error, FolderId, RawPath, Result};

/// If more packs than this are newly selected at once, the backlog is counted afresh.
const MAX_GAINED: usize = 4096;

pub(super) struct Folders {
    /// As the operator gave them. With none, everything is selected.
    named: Vec<String>,
    nodes: BTreeSet<NodeId>,
    /// The start of each pack's id. A pack that has left the folders stays until the next recount.
    packs: HashSet<u64>,
    /// Why one of them selects nothing.
    pub(super) trouble: Option<String>,
}

impl Folders {
    pub(super) fn new(named: Vec<String>) -> Self {
        Self { named, nodes: BTreeSet::new(), packs: HashSet::new(), trouble: None }
    }

    pub(super) fn is_everything(&self) -> bool {
        self.named.is_empty()
    }

    pub(super) fn selects(&self, pack: PackId) -> bool {
        self.is_everything() || self.packs.contains(&short(pack))
    }

    /// Looks the folders up, and says whether they are others than before.
    pub(super) fn resolve(&mut self, view: &View) -> bool {
        let mut nodes = BTreeSet::new();
        self.trouble = None;
        for name in &self.named {
            match find(view, name.trim()) {
                Ok(found) => nodes.extend(found),
                Err(error) => self.trouble = Some(format!("nothing of {name} goes up: {error}")),
            }
        }
        std::mem::replace(&mut self.nodes, nodes) != self.nodes
    }

    /// Finds all their packs afresh.
    pub(super) fn recount(&mut self, view: &View) -> Result<()> {
        self.resolve(view);
        let mut packs = HashSet::new();
        for &node in &self.nodes {
            view.each_pack_under(node, |pack| _ = packs.insert(short(pack)))?;
        }
        self.packs = packs;
        Ok(())
    }

    /// The packs that `changes` have brought into the folders, or `None` if it takes a recount.
    pub(super) fn follow(&mut self, view: &View, changes: &Changes) -> Result<Option<Vec<PackId>>> {
        let mut gained = Vec::new();
        if self.nodes.is_empty() {
            return Ok(Some(gained));
        }
        for &node in &changes.nodes {
            if view.ancestry(node)?.iter().any(|(above, _)| self.nodes.contains(above)) {
                view.each_pack_under(node, |pack| {
                    if self.packs.insert(short(pack)) && gained.len() < MAX_GAINED {
                        gained.push(pack);
                    }
                })?;
            }
        }
        Ok(Some(gained).filter(|gained| gained.len() < MAX_GAINED && !changes.more_nodes))
    }
}

fn find(view: &View, name: &str) -> Result<Vec<NodeId>> {
    if let Ok(ids) = name.split(',').map(str::parse).collect::<Result<Vec<NodeId>, _>>() {
        for &id in &ids {
            if view.ancestry(id)?.is_empty() {
                return Err(Error::invalid("this device knows of no folder with that id"));
            }
        }
        return Ok(ids);
    }
    if view.roster().member(view.me()).is_some_and(|me| !me.role.uses_files()) {
        return Err(Error::invalid(
            "a keeper cannot read names; give the id that `packmule folder-id PATH` prints on a member's device",
        ));
    }
    nodes_at(view, name.as_bytes())
}

fn nodes_at(view: &View, path: &[u8]) -> Result<Vec<NodeId>> {
    let item = view.resolve(path, When::Now)?;
    let why = match item.nodes() {
        _ if !item.is_folder() => "is not a folder",
        [] => "only lists other folders; name those",
        nodes => return Ok(nodes.to_vec()),
    };
    Err(Error::invalid(format!("{} {why}", item.shown())))
}

/// What names the folder at `path` to any station. Folders that show as one have an id each.
pub(crate) fn folder_id(view: &View, path: &RawPath) -> Result<FolderId> {
    let ids = Vec::from_iter(nodes_at(view, path.as_bytes())?.iter().map(NodeId::to_string));
    Ok(FolderId { id: ids.join(",") })
}
