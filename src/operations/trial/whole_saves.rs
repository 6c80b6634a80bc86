//! The moments at which a save has just ended, and no other is under way.

use crate::Result;
use crate::history::{Act, History, Role, belong_together};
use crate::opcode::{RelPath, Seq};
use crate::store::index::Save;

pub(super) struct WholeMoment {
    pub seq: Seq,
    /// Those since the whole moment before, oldest first. There are several only if they overlap. There is none
    /// if the last saves were of Git's or an editor's own files.
    pub acts: Vec<Act>,
    /// The moment just before the acts.
    pub before: Seq,
    /// Whether the same program or run went on at once, so that the files may not fit together yet.
    pub is_amid_work: bool,
}

fn is_in_git(path: &RelPath) -> bool {
    path.git_dir().is_some()
}

fn is_one_piece_of_work(older: &Save, newer: &Save) -> bool {
    let is_one_run = older.process.run.is_some() && older.process.run == newer.process.run;
    is_one_run || belong_together(older, newer)
}

/// Those after `after` and up to `up_to`, oldest first.
pub(super) fn between(history: &History, after: Seq, up_to: Seq) -> Result<Vec<WholeMoment>> {
    let _held = history.index.hold()?;
    let mut moments: Vec<WholeMoment> = Vec::new();
    let mut last_unsuspected = None;
    for save in history.index.saves_between(after, up_to)? {
        if is_in_git(&save.path) && save.old_path().is_none_or(is_in_git) {
            last_unsuspected = Some(save.seq);
            continue;
        }
        let act = history.act(save.clone())?;
        last_unsuspected = act.as_ref().is_some_and(|act| act.role == Role::Scratch).then_some(save.seq);
        let Some(act) = act.filter(|act| act.role == Role::Main) else { continue };
        let mut before = if save.is_dir { save.seq.previous() } else { history.moment_before(&save)? };
        let still_whole = moments.partition_point(|moment| moment.seq <= before);
        let mut acts: Vec<Act> = Vec::new();
        for overlapped in moments.drain(still_whole..) {
            before = before.min(overlapped.before);
            acts.extend(overlapped.acts);
        }
        acts.push(act);
        if let Some(previous) = moments.last_mut() {
            previous.is_amid_work =
                previous.acts.last().is_some_and(|last| is_one_piece_of_work(&last.save, &acts[0].save));
        }
        moments.push(WholeMoment { seq: save.seq, acts, before, is_amid_work: false });
    }
    if let Some(seq) = last_unsuspected {
        moments.push(WholeMoment { seq, acts: Vec::new(), before: seq, is_amid_work: false });
    }
    Ok(moments)
}
