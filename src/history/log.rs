//! Which saves make up the history of a path.

use std::collections::{BTreeMap, HashMap, HashSet};

use super::reader::History;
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

impl PathOccupants {
    /// Whether a save was made in one of the directories, or moved something out of one.
    fn hold(&self, save: &Save) -> bool {
        self.dirs.contains(&save.parent) || save.from.as_ref().is_some_and(|from| self.dirs.contains(&from.parent))
    }
}

impl History {
    /// Visits the saves of `path` after `since`, newest first, until `visit` returns `false`. For a
    /// directory these are the saves of all that it holds. Returns whether the path ever existed.
    pub fn log(&self, path: &RelPath, since: Seq, mut visit: impl FnMut(Save) -> Result<bool>) -> Result<bool> {
        let occupants = self.occupants(path)?;
        let own = self.own_saves(&occupants.names)?;
        let existed = path.is_root() || !own.is_empty();
        let mut own = own.into_values().rev().filter(|save| save.seq > since).peekable();
        // What a directory held is found by going through all saves. Its own are met on the way.
        if !occupants.dirs.is_empty() {
            let mut before = SaveOrder::end_of(self.seq);
            loop {
                let page = self.index.page_of_saves(since, before)?;
                let Some(oldest) = page.last() else { break };
                before = oldest.order();
                for save in page {
                    let is_own = own.next_if(|own| own.id == save.id).is_some();
                    let is_wanted = is_own || path.is_root() || occupants.hold(&save);
                    if is_wanted && !visit(save)? {
                        return Ok(existed);
                    }
                }
            }
        }
        for save in own {
            if !visit(save)? {
                break;
            }
        }
        Ok(existed)
    }

    fn occupants(&self, path: &RelPath) -> Result<PathOccupants> {
        let mut names = Vec::new();
        let mut reached = vec![ROOT];
        for name in path.names() {
            names = reached.drain(..).map(|dir| NameInDir { dir, name: name.to_vec() }).collect();
            for NameInDir { dir, name } in &names {
                reached.extend(self.index.dirs_ever_named(*dir, name)?);
            }
        }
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

    /// Whether a delete is what `--deleted` lists: its path is still absent, and this took it last.
    pub fn is_still_deleted(&self, save: &Save, listed: &mut HashSet<RelPath>) -> Result<bool> {
        if save.kind != SaveKind::Delete || save.is_dir || self.index.node_at(&save.path, self.seq)?.is_some() {
            return Ok(false);
        }
        Ok(listed.insert(save.path.clone()))
    }
}
