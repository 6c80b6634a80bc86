//! The moments at which a save has just ended, and no other is under way.

use std::collections::HashMap;

use crate::Result;
use crate::history::History;
use crate::opcode::{RelPath, Seq};
use crate::store::index::{Save, SaveKind};

/// A program that takes a file away and puts another in its place within this time has made one save.
const REPLACING_NANOS: i64 = 2_000_000_000;

pub(super) struct WholeMoment {
    pub seq: Seq,
    /// Those since the whole moment before, oldest first. There are several only if they overlap.
    pub saves: Vec<Save>,
}

/// Whether it is Git's or an editor's own, and so nothing that a person saved.
fn is_in_passing(path: &RelPath) -> bool {
    let name = path.name();
    let is_swap_file = matches!(name, [b'.', .., b'.', b's', b'w', _]);
    let is_emacs_file = matches!(name, [b'#', .., b'#'] | [b'.', b'#', ..]);
    // vim makes and deletes a file called 4913 to see whether it may.
    path.git_dir().is_some() || name.ends_with(b"~") || name == b"4913" || is_swap_file || is_emacs_file
}

/// The first opcode of a save, or a later one if that is not after `after`.
fn start_of(history: &History, save: &Save, after: Seq) -> Result<Seq> {
    if save.is_dir || !matches!(save.kind, SaveKind::Create | SaveKind::Modify) {
        return Ok(save.seq);
    }
    let previous = history.index.save_before(save.node, save.seq)?.unwrap_or_default().max(after);
    Ok(history.index.ops_on(save.node, previous, save.seq)?.pop().unwrap_or(save.seq))
}

/// Those after `after` and up to `up_to`, oldest first.
pub(super) fn between(history: &History, after: Seq, up_to: Seq) -> Result<Vec<WholeMoment>> {
    let mut moments: Vec<WholeMoment> = Vec::new();
    let mut taken_away: HashMap<RelPath, Save> = HashMap::new();
    for save in history.index.saves_between(after, up_to)? {
        let replaced = taken_away.remove(&save.path).filter(|gone| {
            gone.process.pid == save.process.pid && save.process.pid != 0 && save.time - gone.time < REPLACING_NANOS
        });
        let freed = if save.kind == SaveKind::Delete { Some(&save.path) } else { save.old_path() };
        if let Some(freed) = freed {
            taken_away.insert(freed.clone(), save.clone());
        }
        if is_in_passing(&save.path) && save.old_path().is_none_or(is_in_passing) {
            continue;
        }
        let start = match &replaced {
            Some(gone) => gone.seq,
            None => start_of(history, &save, after)?,
        };
        let mut saves = Vec::new();
        while let Some(inside) = moments.pop_if(|moment| moment.seq >= start) {
            saves.extend(inside.saves.into_iter().rev());
        }
        saves.reverse();
        saves.retain(|earlier| replaced.as_ref().is_none_or(|gone| gone.id != earlier.id));
        let seq = save.seq;
        saves.push(save);
        moments.push(WholeMoment { seq, saves });
    }
    Ok(moments)
}
