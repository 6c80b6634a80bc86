//! Which saves make up the history of a path.

use std::collections::{BTreeMap, HashMap, HashSet};

use super::reader::History;
use super::scope::Scope;
use crate::Result;
use crate::opcode::{RelPath, Seq};
use crate::store::index::{HistoryNode, ROOT, Save, SaveKind, SaveOrder};

#[derive(Clone, PartialEq, Eq, Hash)]
struct NameInDir {
    dir: HistoryNode,
    name: Vec<u8>,
}

/// All that a path has stood for, as the directories above it came and went.
struct PathOccupants {
    names: Vec<NameInDir>,
    /// Every directory that was ever at or below the path. For the root, the root alone.
    dirs: HashSet<HistoryNode>,
}

/// The saves of some paths, newest first. For a directory these are the saves of all that it holds.
pub(crate) struct SaveCursor {
    is_of_everything: bool,
    /// Every directory that was ever at or below one of the paths.
    dirs: HashSet<HistoryNode>,
    /// The saves of the paths themselves that are still to come.
    own: BTreeMap<SaveOrder, Save>,
    since: Seq,
    /// What a directory held is found by going through all saves. These are the next of them.
    page: std::vec::IntoIter<Save>,
    before: SaveOrder,
}

impl SaveCursor {
    /// Of the saves after `since`, up to `until`.
    pub(crate) fn new(history: &History, scope: &Scope, since: Seq, until: Seq) -> Result<Self> {
        let mut dirs = HashSet::new();
        let mut own = BTreeMap::new();
        for path in scope.paths() {
            let occupants = history.occupants(path)?;
            own.extend(history.own_saves(&occupants.names)?);
            dirs.extend(occupants.dirs);
        }
        let until = until.min(history.seq);
        own.retain(|_, save| save.seq > since && save.seq <= until);
        let page = Vec::new().into_iter();
        Ok(Self { is_of_everything: scope.is_everything(), dirs, own, since, page, before: SaveOrder::end_of(until) })
    }

    /// Adds the renames that brought something to one of the paths or took it away, of the directories above them too.
    pub(crate) fn add_moves(&mut self, history: &History, scope: &Scope) -> Result<()> {
        let _held = history.index.hold()?;
        for path in scope.paths().filter(|path| !path.is_root()) {
            let ends = history.stays_of(path)?.into_iter().flat_map(|stay| [stay.start, stay.end]);
            for seq in ends.filter(|&seq| seq > self.since) {
                let mut saves = history.index.saves_between(seq.previous(), seq)?;
                saves.retain(|save| save.kind == SaveKind::Rename && save.order() < self.before);
                self.own.extend(saves.into_iter().map(|save| (save.order(), save)));
            }
        }
        Ok(())
    }

    pub(crate) fn next(&mut self, history: &History) -> Result<Option<Save>> {
        if self.dirs.is_empty() {
            return Ok(self.own.pop_last().map(|(_, save)| save));
        }
        loop {
            if self.page.len() == 0 {
                self.page = history.index.page_of_saves(self.since, self.before)?.into_iter();
            }
            let Some(save) = self.page.next() else { return Ok(None) };
            self.before = save.order();
            let is_own = self.own.remove(&save.order()).is_some();
            if is_own || self.is_of_everything || self.holds(&save) {
                return Ok(Some(save));
            }
        }
    }

    /// Whether a save was made in one of the directories, or moved something out of one.
    fn holds(&self, save: &Save) -> bool {
        self.dirs.contains(&save.parent) || save.from.as_ref().is_some_and(|from| self.dirs.contains(&from.parent))
    }

    /// Every directory that was ever at or below one of the paths.
    pub(super) fn dirs(&self) -> &HashSet<HistoryNode> {
        &self.dirs
    }

    /// The nodes that the paths themselves have stood for, before renames too.
    pub(super) fn nodes(&self) -> HashSet<HistoryNode> {
        self.own.values().map(|save| save.node).collect()
    }
}

impl History {
    /// Visits the saves of `path` after `since`, newest first, until `visit` returns `false`. For a
    /// directory these are the saves of all that it holds.
    pub fn log(&self, path: &RelPath, since: Seq, mut visit: impl FnMut(Save) -> Result<bool>) -> Result<()> {
        let mut cursor = SaveCursor::new(self, &Scope::of([path.clone()]), since, self.seq)?;
        while let Some(save) = cursor.next(self)? {
            if !visit(save)? {
                break;
            }
        }
        Ok(())
    }

    /// Whether history has anything of `path`.
    pub fn knows(&self, path: &RelPath) -> Result<bool> {
        for name in self.names_for(path)? {
            let is_linked = self.index.link_up_to(name.dir, &name.name, self.seq)?.is_some();
            if is_linked || !self.index.saves_named(name.dir, &name.name, Seq::ZERO, self.seq)?.is_empty() {
                return Ok(true);
            }
        }
        Ok(path.is_root())
    }

    /// The last name of `path`, in each directory that was ever its parent. The root has none.
    fn names_for(&self, path: &RelPath) -> Result<Vec<NameInDir>> {
        let mut names = Vec::new();
        for name in path.names() {
            let dirs = if names.is_empty() { vec![ROOT] } else { self.dirs_named(&names)? };
            names = dirs.into_iter().map(|dir| NameInDir { dir, name: name.to_vec() }).collect();
            if names.is_empty() {
                break;
            }
        }
        Ok(names)
    }

    fn dirs_named(&self, names: &[NameInDir]) -> Result<Vec<HistoryNode>> {
        let mut dirs = Vec::new();
        for NameInDir { dir, name } in names {
            dirs.extend(self.index.dirs_ever_named(*dir, name)?);
        }
        Ok(dirs)
    }

    fn occupants(&self, path: &RelPath) -> Result<PathOccupants> {
        let names = self.names_for(path)?;
        let mut reached = if path.is_root() { vec![ROOT] } else { self.dirs_named(&names)? };
        let mut dirs = HashSet::new();
        while let Some(dir) = reached.pop() {
            if dirs.insert(dir) && !path.is_root() {
                reached.extend(self.index.dirs_ever_in(dir)?);
            }
        }
        Ok(PathOccupants { names, dirs })
    }

    /// The saves made under these names, under the names that were renamed to them, and
    /// through other hard links.
    fn own_saves(&self, names: &[NameInDir]) -> Result<BTreeMap<SaveOrder, Save>> {
        let mut saves = Vec::new();
        for name in names {
            saves.extend(self.saves_of_nodes_named(name)?);
        }
        saves.extend(self.saves_following_renames(names)?);
        Ok(saves.into_iter().map(|save| (save.order(), save)).collect())
    }

    /// The edits to each node while it had this name, through whichever name they were made.
    fn saves_of_nodes_named(&self, name: &NameInDir) -> Result<Vec<Save>> {
        let links = self.index.links_named(name.dir, &name.name)?;
        let mut saves = Vec::new();
        // Where it went, if it was renamed away and nothing has taken its place.
        if let Some(last) = links.last() {
            saves.extend(self.index.saves_at(last.node, last.died)?);
        }
        for link in links {
            saves.extend(self.index.edits_of(link.node, link.born, link.died.min(self.seq.next()))?);
        }
        Ok(saves)
    }

    /// The saves under these names and, before each rename to one of them, under the old name.
    fn saves_following_renames(&self, names: &[NameInDir]) -> Result<Vec<Save>> {
        let mut saves = Vec::new();
        let mut searched_up_to: HashMap<NameInDir, Seq> = HashMap::new();
        let mut to_search: Vec<_> = names.iter().map(|name| (name.clone(), self.seq)).collect();
        while let Some((name, up_to)) = to_search.pop() {
            let searched = searched_up_to.entry(name.clone()).or_default();
            for save in self.index.saves_named(name.dir, &name.name, *searched, up_to)? {
                if let Some(from) = &save.from {
                    let old_name = NameInDir { dir: from.parent, name: from.path.name().to_vec() };
                    to_search.push((old_name, save.seq.previous()));
                }
                saves.push(save);
            }
            *searched = up_to.max(*searched);
        }
        Ok(saves)
    }

    /// Whether the last thing that happened to `path` was a delete, and not a rename.
    pub fn is_deleted(&self, path: &RelPath) -> Result<bool> {
        let last = self.own_saves(&self.names_for(path)?)?.pop_last();
        Ok(last.is_some_and(|(_, save)| save.kind == SaveKind::Delete))
    }

    /// Whether a delete is what `--deleted` lists: its path is still absent, and this took it last.
    pub fn is_still_deleted(&self, save: &Save, listed: &mut HashSet<RelPath>) -> Result<bool> {
        if save.kind != SaveKind::Delete || save.is_dir || self.index.node_at(&save.path, self.seq)?.is_some() {
            return Ok(false);
        }
        Ok(listed.insert(save.path.clone()))
    }
}
