//! Decides which saves share a change.

use std::collections::HashSet;

use super::mapping::MAX_FILE;
use crate::Result;
use crate::history::History;
use crate::opcode::{Process, Seq};
use crate::store::index::{Save, SaveKind, int, number};

const MAX_SAVES: usize = 2000;
/// Past this many waiting saves, or bytes to diff, saves of one file share a change too.
const LONG_BACKLOG: (u64, u64) = (20_000, 4 << 30);

/// Saves that become one change. Afterwards Pijul has the tree at `seq`.
pub struct Step {
    pub saves: Vec<Save>,
    pub seq: Seq,
}

fn moves_dir(save: &Save) -> bool {
    save.is_dir && save.kind == SaveKind::Rename
}

/// The steps that come next after `position`. A save made after `ripe` may go on, and has to wait.
pub fn next(history: &History, position: Seq, until: Seq, ripe: i64) -> Result<Vec<Step>> {
    let index = &history.index;
    let sql = "SELECT count(*), total(size) FROM (SELECT iif(size > ?, 0, size) AS size FROM saves WHERE seq > ? AND kind = ? LIMIT ?)";
    let params = (int(MAX_FILE), position, SaveKind::Modify as u8, int(LONG_BACKLOG.0));
    let (waiting, bytes) =
        index.one(sql, params, |row| Ok((number(row, 0)?, row.get::<_, f64>(1)? as u64)))?.unwrap_or_default();
    let merge = waiting >= LONG_BACKLOG.0 || bytes >= LONG_BACKLOG.1;

    let sql = "SELECT seq FROM saves WHERE seq > ? ORDER BY seq LIMIT 1 OFFSET ?";
    let last = index.one(sql, (position, MAX_SAVES as i64), |row| row.get::<_, Seq>(0))?.unwrap_or(until).min(until);
    let range = (position, last);
    let boundaries =
        index.all("SELECT seq FROM boundaries WHERE seq > ? AND seq <= ?", range, |row| row.get::<_, Seq>(0))?;
    let mut steps: Vec<Step> = Vec::new();
    let (mut nodes, mut paths) = (HashSet::new(), HashSet::new());
    for save in index.saves("seq > ? AND seq <= ? ORDER BY seq, id", range)? {
        if save.seq > history.progress.boundary && save.time > ripe {
            return Ok(steps);
        }
        let joins = steps.last().is_some_and(|step| {
            let again = (nodes.contains(&save.node) && save.kind != SaveKind::Link) || paths.contains(&save.path);
            let bounded =
                boundaries.get(boundaries.partition_point(|&seq| seq < step.seq)).is_some_and(|&seq| seq < save.seq);
            // Alone, a directory's move cannot be tangled with changes to what it holds.
            let alone = moves_dir(&save) || step.saves.last().is_some_and(moves_dir);
            step.seq == save.seq || !(alone || bounded || (again && !merge && save.path.git_dir().is_none()))
        });
        if !joins {
            steps.push(Step { saves: Vec::new(), seq: Seq::ZERO });
            (nodes, paths) = Default::default();
        }
        nodes.insert(save.node);
        paths.extend([save.path.clone()].into_iter().chain(save.from.clone().map(|(_, path)| path)));
        if let Some(step) = steps.last_mut() {
            step.seq = save.seq;
            step.saves.push(save);
        }
    }
    // Opcodes that belong to no save, or to one that ends later.
    if last == until && steps.last().map_or(position, |step| step.seq) < until {
        steps.push(Step { saves: Vec::new(), seq: until });
    }
    Ok(steps)
}

impl Step {
    pub fn moves_dir(&self) -> bool {
        self.saves.iter().any(moves_dir)
    }

    pub fn message(&self) -> String {
        let shown: Vec<&Save> = self.saves.iter().filter(|save| save.path.git_dir().is_none()).collect();
        let describe = |save: &&Save| match &save.from {
            Some((_, from)) => format!("rename {from} to {}", save.path),
            None if save.kind == SaveKind::Metadata => format!("change the mode of {}", save.path),
            None => format!("{} {}", save.kind.name(), save.path),
        };
        let Some(first) = shown.first() else { return "save in progress".into() };
        let by_one = shown.iter().all(|save| save.process.name == first.process.name);
        let mut message = shown.iter().take(3).map(describe).collect::<Vec<_>>().join(", ");
        match first.process.name.as_str() {
            Process::IMPORT if by_one => return format!("import {}", crate::text::count(shown.len(), "path")),
            Process::PRUNED if by_one => return format!("the tree at {}, after pruning", self.seq),
            _ if shown.len() > 3 => message += &format!(" and {} more", shown.len() - 3),
            _ => {}
        }
        if by_one {
            message += &format!(" ({})", crate::text::escape(first.process.name.trim_matches(['(', ')']).as_bytes()));
        }
        message
    }
}
