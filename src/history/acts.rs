//! Saves as the person at the keyboard knows them.
//!
//! Many programs save by putting a new file in an old one's place, in several steps that the index has as saves
//! of different nodes. Git deletes and creates. vim and Emacs move the old file aside, and create. JetBrains and
//! `sed -i.bak` write a temporary file, move the old one aside, and move the new one in. Each is one act.

use super::reader::History;
use super::scratch::{is_scratch, is_scratch_file};
use crate::Result;
use crate::opcode::{Process, RelPath, Seq};
use crate::store::index::{HistoryNode, Link, NodeVersion, Save, SaveKind};

/// In nanoseconds, the longest pause between two steps of one act.
const LONGEST_PAUSE: i64 = 5_000_000_000;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Role {
    /// What a person would say was done.
    Main,
    /// It moves the old file aside, or writes the temporary file, for a main save that follows.
    Preparation,
    /// It changes only an editor's own file.
    Scratch,
}

#[derive(Clone, Debug)]
pub(crate) struct Act {
    /// Where it replaced a file, its kind is `Modify`.
    pub save: Save,
    pub role: Role,
    /// The name under which the replaced file was kept, unless that is an editor's backup.
    pub kept_as: Option<RelPath>,
    /// It is a rename that gives a temporary file its name, and so creates the file.
    pub is_first_name: bool,
}

/// A file just before a save, and just after it. `None` where there is none.
pub(crate) struct SavedVersions {
    pub old: Option<NodeVersion>,
    pub new: Option<NodeVersion>,
}

/// The earlier steps of the act that a save completes.
#[derive(Default)]
struct Steps {
    /// The delete or the rename that freed the name.
    departure: Option<Save>,
    /// The creation of the temporary file.
    draft: Option<Save>,
}

impl History {
    /// `None` for a step that the act's main save stands for wholly.
    pub(crate) fn act(&self, mut save: Save) -> Result<Option<Act>> {
        let mut role = Role::Main;
        let steps = self.steps_before(&save)?;
        let kept_as = steps.departure.as_ref().filter(|departure| departure.kind == SaveKind::Rename);
        let kept_as = kept_as.map(|departure| departure.path.clone()).filter(|path| !is_scratch(path));
        if steps.departure.is_some() {
            save.kind = SaveKind::Modify;
            save.from = None;
        } else if self.makes_way(&save)? {
            if save.kind == SaveKind::Delete {
                return Ok(None);
            }
            role = Role::Preparation;
        } else if let Some(steps) = self.steps_with_draft(&save)? {
            if steps.departure.is_some() {
                return Ok(None);
            }
            role = Role::Preparation;
        }
        let is_first_name = steps.draft.is_some() && steps.departure.is_none();
        let is_from_scratch = is_first_name || save.old_path().is_none_or(is_scratch);
        if !save.is_dir && is_scratch_file(&save.path, save.size) && is_from_scratch && role == Role::Main {
            role = Role::Scratch;
        }
        Ok(Some(Act { save, role, kept_as, is_first_name }))
    }

    /// The moment just before the whole act that `save` completes. It may have been pruned.
    pub(crate) fn moment_before(&self, save: &Save) -> Result<Seq> {
        let mut first = self.first_op_of(save)?;
        for step in self.earlier_steps(save)? {
            first = first.min(self.first_op_of(&step)?);
        }
        Ok(first.previous())
    }

    /// The other saves of the act that `save` completes.
    pub(crate) fn earlier_steps(&self, save: &Save) -> Result<Vec<Save>> {
        let steps = self.steps_before(save)?;
        Ok(steps.departure.into_iter().chain(steps.draft).collect())
    }

    pub(crate) fn versions_around(&self, save: &Save) -> Result<SavedVersions> {
        let entry = self.index.entry(save.node, save.seq)?;
        if save.kind == SaveKind::Delete {
            return Ok(SavedVersions { old: Some(entry), new: None });
        }
        let steps = self.steps_before(save)?;
        let old = if let Some(departure) = steps.departure {
            Some(self.index.entry(departure.node, departure.seq)?)
        } else if let Some(displaced) = self.displaced_by(save)? {
            Some(self.index.entry(displaced.node, displaced.died)?)
        } else if steps.draft.is_some() || save.kind == SaveKind::Link {
            None
        } else if let Some(previous) = self.index.previous_save(save)? {
            Some(self.index.entry(save.node, previous.seq)?)
        } else {
            None
        };
        Ok(SavedVersions { old, new: Some(entry) })
    }

    /// If `node` was only a temporary file until a rename at `seq`, the path that this gave it.
    pub(super) fn path_after_draft(&self, node: HistoryNode, seq: Seq) -> Result<Option<RelPath>> {
        let saves = self.index.first_saves_of(node)?;
        let [draft, rename] = &saves[..] else { return Ok(None) };
        let is_draft = rename.seq == seq && self.steps_with_draft(draft)?.is_some();
        Ok(is_draft.then(|| rename.path.clone()))
    }

    fn first_op_of(&self, save: &Save) -> Result<Seq> {
        let earlier = self.index.previous_save(save)?.map_or(Seq::ZERO, |previous| previous.seq);
        Ok(self.index.first_op_on(save.node, earlier)?.map_or(save.seq, |first| first.min(save.seq)))
    }

    /// The link that ended because `save` moved another node over it.
    fn displaced_by(&self, save: &Save) -> Result<Option<Link>> {
        let earlier = self.index.link_up_to(save.parent, save.path.name(), save.seq.previous())?;
        Ok(earlier.filter(|link| link.died == save.seq && link.node != save.node))
    }

    fn steps_before(&self, save: &Save) -> Result<Steps> {
        let may_replace = matches!(save.kind, SaveKind::Create | SaveKind::Modify | SaveKind::Rename);
        if !may_replace || !is_of_a_program(save) {
            return Ok(Steps::default());
        }
        let draft = match self.index.previous_save(save)? {
            None => None,
            Some(previous) if self.is_draft_for(&previous, save)? => Some(previous),
            Some(_) => return Ok(Steps::default()),
        };
        Ok(Steps { departure: self.departure_for(save)?, draft })
    }

    /// Whether `rename` gives its name to the file that `draft`, the node's save before it, has only just made.
    fn is_draft_for(&self, draft: &Save, rename: &Save) -> Result<bool> {
        let is_prompt = draft.process == rename.process && rename.time.saturating_sub(draft.time) <= LONGEST_PAUSE;
        // Only the first save of a node is a `Create`.
        let fits = draft.kind == SaveKind::Create && draft.from.is_none() && is_prompt;
        if !fits || !self.gives_name(rename)? {
            return Ok(false);
        }
        Ok(self.index.boundaries_between(draft.seq.previous(), rename.seq.previous())?.is_empty())
    }

    /// Whether `save` is a rename, even if it has been taken for a `Modify` since.
    fn gives_name(&self, save: &Save) -> Result<bool> {
        let link = self.index.link_up_to(save.parent, save.path.name(), save.seq)?;
        Ok(link.is_some_and(|link| link.born == save.seq && link.node == save.node))
    }

    /// The save that freed the name which `arrival` gives to a new node.
    fn departure_for(&self, arrival: &Save) -> Result<Option<Save>> {
        let name = arrival.path.name();
        let Some(new) = self.index.link_up_to(arrival.parent, name, arrival.seq)? else { return Ok(None) };
        let Some(old) = self.index.link_up_to(arrival.parent, name, new.born.previous())? else { return Ok(None) };
        if new.node != arrival.node || old.died >= new.born {
            return Ok(None);
        }
        let Some(departure) = self.index.saves_at(old.node, old.died)?.pop() else { return Ok(None) };
        let frees_name = matches!(departure.kind, SaveKind::Delete | SaveKind::Rename) && !departure.is_dir;
        if !frees_name || departure.process != arrival.process {
            return Ok(None);
        }
        let arrived = self.last_op(new.born)?.map_or(arrival.time, |op| op.time);
        let is_prompt = arrived.saturating_sub(departure.time) <= LONGEST_PAUSE;
        let is_unbroken = self.index.boundaries_between(old.died.previous(), new.born.previous())?.is_empty();
        Ok((is_prompt && is_unbroken).then_some(departure))
    }

    /// Whether `save` frees a name for a new file that follows at once.
    fn makes_way(&self, save: &Save) -> Result<bool> {
        let freed = match &save.from {
            _ if !is_of_a_program(save) => None,
            Some(from) => self.index.link_after(from.parent, from.path.name(), save.seq)?,
            None if save.kind == SaveKind::Delete => self.index.link_after(save.parent, save.path.name(), save.seq)?,
            None => None,
        };
        let Some(new) = freed else { return Ok(false) };
        let first_saves = self.index.first_saves_of(new.node)?;
        let Some(arrival) = first_saves.iter().find(|arrival| arrival.seq >= new.born) else { return Ok(false) };
        let departure = self.steps_before(arrival)?.departure;
        Ok(arrival.seq <= self.seq && departure.is_some_and(|departure| departure.id == save.id))
    }

    /// If `save` creates a temporary file, the steps of the act that it belongs to.
    fn steps_with_draft(&self, save: &Save) -> Result<Option<Steps>> {
        if save.kind != SaveKind::Create || !is_of_a_program(save) {
            return Ok(None);
        }
        let Some(next) = self.index.first_saves_of(save.node)?.pop() else { return Ok(None) };
        if next.kind != SaveKind::Rename || next.seq > self.seq {
            return Ok(None);
        }
        let steps = self.steps_before(&next)?;
        Ok(steps.draft.is_some().then_some(steps))
    }
}

/// Only a file that a known program changes is saved in steps. What bypassed the mount is recorded as it was found.
fn is_of_a_program(save: &Save) -> bool {
    !save.is_dir && save.process.pid != 0 && save.process.name != Process::PRUNED
}
