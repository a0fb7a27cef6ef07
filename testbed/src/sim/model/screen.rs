//! What a user is shown: `ls -R --deleted /`, with `versions` and `getfacl` of each row.

use crate::sim::plan::{Content, Slot};

const SUFFIX: &str = ".conflict";

#[derive(Clone, Debug, Default)]
pub(in crate::sim) struct Screen {
    /// The hash of the log, as `status` shows it.
    pub(in crate::sim) heads: String,
    /// Where relative paths start.
    pub(in crate::sim) home: String,
    pub(in crate::sim) rows: Vec<Row>,
}

#[derive(Clone, Debug, Default)]
pub(in crate::sim) struct Row {
    pub(in crate::sim) path: String,
    /// `None` for a folder.
    pub(in crate::sim) content: Option<Content>,
    /// All versions of its file, whichever rows show them.
    pub(in crate::sim) versions: Vec<Content>,
    pub(in crate::sim) is_deleted: bool,
    pub(in crate::sim) is_conflict: bool,
    /// `None` if it is deleted.
    pub(in crate::sim) access: Option<Access>,
}

#[derive(Clone, Copy, Debug)]
pub(in crate::sim) struct Access {
    pub(in crate::sim) readers: Audience,
    pub(in crate::sim) is_inherited: bool,
}

impl Screen {
    pub(in crate::sim) fn row(&self, path: &str) -> Option<&Row> {
        self.rows.iter().find(|row| row.path == path)
    }

    pub(in crate::sim) fn live_row(&self, path: &str) -> Option<&Row> {
        self.row(path).filter(|row| !row.is_deleted)
    }

    /// The row at `path` and all below it.
    pub(in crate::sim) fn within(&self, path: &str) -> impl Iterator<Item = &Row> {
        self.rows.iter().filter(move |row| is_within(&row.path, path))
    }

    /// The live files at or below `path`.
    pub(in crate::sim) fn files(&self, path: &str) -> impl Iterator<Item = (&Row, Content)> {
        self.within(path).filter(|row| !row.is_deleted).filter_map(|row| Some((row, row.content?)))
    }

    /// The live row that shows `content`.
    pub(super) fn showing(&self, content: Content) -> Option<&Row> {
        self.files("/").find(|(_, shown)| *shown == content).map(|(row, _)| row)
    }

    /// The row of a file that has `content` among its versions.
    pub(super) fn keeping(&self, content: Content) -> Option<&Row> {
        self.rows.iter().find(|row| row.versions.contains(&content))
    }

    pub(super) fn readers(&self, path: &str) -> Option<Audience> {
        Some(self.row(path)?.access?.readers)
    }
}

/// A set of users.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(in crate::sim) struct Audience(u64);

impl Audience {
    /// Every user, later ones too.
    pub(in crate::sim) const EVERYONE: Self = Self(u64::MAX);

    pub(in crate::sim) fn only(user: Slot) -> Self {
        Self(1 << (user % 63))
    }

    pub(in crate::sim) fn with(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }

    pub(in crate::sim) fn without(self, other: Self) -> Self {
        Self(self.0 & !other.0)
    }

    pub(super) fn includes(self, other: Self) -> bool {
        other.without(self).0 == 0
    }

    pub(super) fn has(self, user: Slot) -> bool {
        self.includes(Self::only(user))
    }
}

pub(in crate::sim) fn is_within(path: &str, folder: &str) -> bool {
    let rest = path.strip_prefix(folder.trim_end_matches('/'));
    rest.is_some_and(|rest| rest.is_empty() || rest.starts_with('/'))
}

pub(in crate::sim) fn parent(path: &str) -> &str {
    path.rsplit_once('/').map(|(parent, _)| parent).filter(|it| !it.is_empty()).unwrap_or("/")
}

/// `a.conflict-1a2b3c4d.txt` as `a.conflict.txt`.
pub(in crate::sim) fn without_suffixes(path: &str) -> String {
    let mut parts = path.split(SUFFIX);
    let start = parts.next().unwrap_or_default().to_owned();
    parts.fold(start, |path, part| {
        path + SUFFIX + part.find(['.', '/']).map_or("", |end| &part[end..])
    })
}

/// The last name of a folder's path, as its maker typed it.
pub(super) fn plain_name(path: &str) -> String {
    let name = path.rsplit('/').next().unwrap_or_default();
    name.split(SUFFIX).next().unwrap_or_default().into()
}
