//! Which saves make up the history of a path.

use std::collections::{BTreeMap, HashMap, HashSet};

use super::History;
use crate::Result;
use crate::opcode::{RelPath, Seq};
use crate::store::index::{HistoryNode, ROOT, Save, SaveKind, int, number};

const PAGE: usize = 1000;

/// A directory's node, and a name in it.
type Name = (HistoryNode, Vec<u8>);

impl History {
    /// Visits the saves of `path` after `since`, newest first, until `visit` returns `false`. For a
    /// directory these are the saves of all that it holds. Returns whether the path ever existed.
    pub fn log(&self, path: &RelPath, since: Seq, mut visit: impl FnMut(Save) -> Result<bool>) -> Result<bool> {
        let (slots, dirs) = self.occupants(path)?;
        let own = self.saves_of(slots)?;
        let existed = path.is_root() || !own.is_empty();
        let mut own = own.into_values().rev().filter(|save| save.seq > since).peekable();
        let mut before = (self.seq, i64::MAX);
        while !dirs.is_empty() {
            let condition = format!("seq > ? AND (seq, id) < (?, ?) ORDER BY seq DESC, id DESC LIMIT {PAGE}");
            let page = self.index.saves(&condition, (since, before.0, before.1))?;
            let Some(last) = page.last() else { break };
            before = (last.seq, int(last.id));
            for save in page {
                let inside = |dir| path.is_root() || dirs.contains(&dir);
                let wanted = inside(save.parent) || save.from.as_ref().is_some_and(|(dir, _)| inside(*dir));
                if (own.next_if(|own| own.id == save.id).is_some() || wanted) && !visit(save)? {
                    return Ok(existed);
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

    /// Every (directory, name) that `path` has stood for, and every directory that was ever at or
    /// below it.
    fn occupants(&self, path: &RelPath) -> Result<(Vec<Name>, HashSet<HistoryNode>)> {
        let dirs_among = |condition: &str, params: &[&dyn rusqlite::ToSql]| {
            let sql = format!("SELECT DISTINCT node FROM saves WHERE is_dir AND {condition}");
            self.index.all(&sql, params, |row| row.get::<_, HistoryNode>(0))
        };
        let (mut slots, mut dirs) = (Vec::new(), vec![ROOT]);
        for name in path.names() {
            slots = dirs.drain(..).map(|dir| (dir, name.to_vec())).collect();
            for (dir, _) in &slots {
                dirs.extend(dirs_among("parent = ? AND name = ?", &[dir, &name])?);
            }
        }
        let mut below = HashSet::new();
        while let Some(dir) = dirs.pop() {
            if below.insert(dir) && !path.is_root() {
                dirs.extend(dirs_among("parent = ?", &[&dir])?);
            }
        }
        Ok((slots, below))
    }

    /// The saves made under these names, under the names that were renamed to them, and
    /// through other hard links.
    fn saves_of(&self, slots: Vec<Name>) -> Result<BTreeMap<(Seq, u64), Save>> {
        let mut found = BTreeMap::new();
        let mut add = |saves: Vec<Save>| found.extend(saves.into_iter().map(|save| ((save.seq, save.id), save)));
        let mut covered = HashMap::new();
        let mut stack = Vec::new();
        for (dir, name) in slots {
            let links = self.index.links("parent = ? AND name = ? ORDER BY born", (dir, &name))?;
            // Where it went, if it was renamed away and nothing has taken its place.
            if let Some(last) = links.last() {
                add(self.index.saves("seq = ? AND +node = ?", (last.died, last.node))?);
            }
            for link in links {
                let edits = "node = ? AND +seq > ? AND +seq < ? AND kind IN (?, ?)";
                add(self.index.saves(
                    edits,
                    (
                        link.node,
                        link.born,
                        link.died.min(self.seq.next()),
                        SaveKind::Modify as u8,
                        SaveKind::Metadata as u8,
                    ),
                )?);
            }
            stack.push((dir, name, self.seq));
        }
        while let Some((dir, name, until)) = stack.pop() {
            let done: &mut Seq = covered.entry((dir, name.clone())).or_default();
            let saves =
                self.index.saves("parent = ? AND name = ? AND +seq > ? AND +seq <= ?", (dir, name, *done, until))?;
            *done = until.max(*done);
            let earlier = saves.iter().filter_map(|save| {
                save.from.as_ref().map(|(dir, path)| (*dir, path.name().to_vec(), save.seq.previous()))
            });
            stack.extend(earlier);
            add(saves);
        }
        Ok(found)
    }

    /// Whether a delete is what `--deleted` lists: its path is still absent, and this took it last.
    pub fn is_still_deleted(&self, save: &Save, listed: &mut HashSet<RelPath>) -> Result<bool> {
        Ok(save.kind == SaveKind::Delete
            && !save.is_dir
            && self.index.node_at(&save.path, self.seq)?.is_none()
            && listed.insert(save.path.clone()))
    }

    /// What has written the most, with the bytes, largest first.
    pub fn heaviest(&self) -> Result<Vec<(RelPath, u64)>> {
        let sql = "SELECT path, sum(min(written, 1 << 40) + 200) AS bytes FROM saves GROUP BY path ORDER BY bytes DESC LIMIT 3";
        self.index
            .all(sql, [], |row| Ok((RelPath::new(row.get::<_, Vec<u8>>(0)?).unwrap_or_default(), number(row, 1)?)))
    }
}
