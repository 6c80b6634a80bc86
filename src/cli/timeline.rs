//! Saves as a person reads them: those inside one `.git` are folded into a single line.

use everfs::opcode::RelPath;
use everfs::store::index::Save;
use everfs::text;

/// The kind and the subject of a line that stands for `count` changes inside `git`.
pub fn git_line(git: &RelPath, count: u64) -> (&'static str, String) {
    ("git", format!("{git}/ ({})", text::count(count, "change")))
}

pub struct Row {
    /// The newest of the saves that it stands for.
    pub save: Save,
    /// Their `.git`, and how many they are.
    pub folded: Option<(RelPath, u64)>,
}

impl Row {
    /// In a timeline of `top`. Nothing is folded for someone who asks about a `.git`.
    pub fn new(save: Save, top: &RelPath) -> Self {
        Self { folded: save.path.git_dir().filter(|_| top.git_dir().is_none()).map(|git| (git, 1)), save }
    }

    /// Takes in the next save if that is inside the same `.git`, and returns whether it did.
    pub fn absorb(&mut self, next: &Save) -> bool {
        let same = self.folded.as_mut().filter(|(git, _)| next.path.git_dir().as_ref() == Some(git));
        same.map(|(_, count)| *count += 1).is_some()
    }

    /// Its kind and its subject.
    pub fn describe(&self) -> (&'static str, String) {
        let Self { save, folded } = self;
        if let Some((git, count)) = folded {
            return git_line(git, *count);
        }
        let slash = if save.is_dir { "/" } else { "" };
        let from = save.from.as_ref().map(|(_, from)| format!("{from}{slash} -> ")).unwrap_or_default();
        (save.kind.name(), format!("{from}{}{slash}", save.path))
    }
}
