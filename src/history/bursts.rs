//! Bursts: many paths that one program changes without a pause, as in `rm -rf`, an install or the import.

use std::collections::{HashSet, VecDeque};

use super::acts::{Act, Role};
use super::log::SaveCursor;
use super::reader::History;
use super::scope::Scope;
use crate::Result;
use crate::opcode::{Process, RelPath, Seq};
use crate::store::index::{Save, SaveKind};

/// A burst changes at least this many paths, within its [`WINDOW`] newest saves.
const FEWEST_PATHS: usize = 10;
const WINDOW: usize = 30;
/// In nanoseconds, the longest pause within a burst.
const LONGEST_PAUSE: i64 = 2_000_000_000;

#[derive(Clone, Debug)]
pub(crate) struct Burst {
    pub newest: Act,
    pub oldest: Save,
    pub saves: u64,
    /// The deepest directory that holds them all.
    pub dir: RelPath,
    /// `None` if they are of several kinds.
    pub kind: Option<SaveKind>,
    /// Whether the file of the newest save has an earlier one in the burst.
    pub repeats_newest: bool,
}

impl Burst {
    fn of(newest: Act) -> Self {
        let save = &newest.save;
        let dir = if save.is_dir { save.path.clone() } else { save.path.parent() };
        Self { oldest: save.clone(), saves: 1, dir, kind: Some(newest.kind()), repeats_newest: false, newest }
    }

    fn add(&mut self, act: Act) {
        let kind = act.kind();
        // Unpacking sets modes and times as it goes, and is still a creation.
        self.kind = match self.kind {
            Some(SaveKind::Metadata) => Some(kind),
            same if same == Some(kind) || kind == SaveKind::Metadata => same,
            _ => None,
        };
        let save = act.save;
        while !save.path.starts_with(&self.dir) || save.old_path().is_some_and(|old| !old.starts_with(&self.dir)) {
            self.dir = self.dir.parent();
        }
        self.repeats_newest |= !save.is_dir && save.path == self.newest.save.path;
        self.saves += 1;
        self.oldest = save;
    }
}

impl Act {
    /// What a person would call it.
    pub(crate) fn kind(&self) -> SaveKind {
        if self.is_first_name { SaveKind::Create } else { self.save.kind }
    }
}

/// The name and not the pid, since a loop or an installer starts a program anew for each file.
pub(crate) fn belong_together(older: &Save, newer: &Save) -> bool {
    let is_same_program = older.process.name == newer.process.name && older.process.run == newer.process.run;
    let is_import = older.process.name == Process::IMPORT;
    is_same_program && (is_import || newer.time.saturating_sub(older.time) <= LONGEST_PAUSE)
}

#[expect(clippy::large_enum_variant, reason = "each is passed on at once")]
pub(crate) enum Folded {
    Single(Act),
    Burst(Burst),
}

/// Takes acts, newest first, and gives them back with each burst as one.
#[derive(Default)]
pub(crate) struct BurstFolder {
    /// These may yet turn out to be a burst.
    undecided: VecDeque<Act>,
    /// It may reach further back.
    open: Option<Burst>,
}

impl BurstFolder {
    /// Returns what is complete now.
    pub(crate) fn push(&mut self, act: Act) -> Vec<Folded> {
        let last = self.open.as_ref().map(|burst| &burst.oldest).or(self.undecided.back().map(|act| &act.save));
        let mut complete = match last {
            Some(last) if !belong_together(&act.save, last) => self.finish(),
            _ => Vec::new(),
        };
        if let Some(burst) = &mut self.open {
            burst.add(act);
            return complete;
        }
        self.undecided.push_back(act);
        let paths: HashSet<&RelPath> = self.undecided.iter().map(|act| &act.save.path).collect();
        if paths.len() >= FEWEST_PATHS {
            for act in self.undecided.drain(..) {
                match &mut self.open {
                    Some(burst) => burst.add(act),
                    None => self.open = Some(Burst::of(act)),
                }
            }
        } else if self.undecided.len() >= WINDOW {
            complete.extend(self.undecided.pop_front().map(Folded::Single));
        }
        complete
    }

    /// Returns all that it holds. What is pushed later joins none of that.
    pub(crate) fn finish(&mut self) -> Vec<Folded> {
        let burst = self.open.take().map(Folded::Burst);
        burst.into_iter().chain(self.undecided.drain(..).map(Folded::Single)).collect()
    }

    /// A burst whose beginning has not been reached yet.
    pub(crate) fn open(&self) -> Option<&Burst> {
        self.open.as_ref()
    }
}

impl History {
    /// The burst that a plain `everfs log` lists under the seq of `save`, if it lists one.
    pub(crate) fn burst_ending_with(&self, save: &Save) -> Result<Option<Burst>> {
        let marks = self.marks()?;
        let is_marked = marks.iter().any(|mark| mark.seq == save.seq);
        let next = self.index.first_save_after(save.seq)?;
        let goes_on = next.is_some_and(|next| next.path.git_dir().is_none() && belong_together(save, &next));
        if goes_on && !is_marked {
            return Ok(None);
        }
        let marked = marks.iter().map(|mark| mark.seq).filter(|&seq| seq < save.seq).max().unwrap_or(Seq::ZERO);
        let _held = self.index.hold()?;
        let mut cursor = SaveCursor::new(self, &Scope::of([]), marked, save.seq)?;
        let mut folder = BurstFolder::default();
        let mut complete = Vec::new();
        while complete.is_empty()
            && let Some(older) = cursor.next(self)?.filter(|older| older.path.git_dir().is_none())
        {
            if let Some(act) = self.act(older)?.filter(|act| act.role == Role::Main) {
                complete = folder.push(act);
            }
        }
        Ok(match complete.into_iter().chain(folder.finish()).next() {
            Some(Folded::Burst(burst)) if burst.newest.save.id == save.id => Some(burst),
            _ => None,
        })
    }
}
