//! How far the guest has come. It writes that to a sector past the filesystem, so the log has it in order with the rest.

use super::log::Write;

/// The filesystem ends here.
pub(super) const OFFSET: u64 = 2 << 30;

/// In the order in which the guest goes through them. Each starts with all earlier work durable.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Stage {
    Recording,
    Workspace,
    Undo,
    Prune,
    /// Between two stages, and after the last.
    End,
}

impl Stage {
    pub(super) const TESTED: [Self; 4] = [Self::Recording, Self::Workspace, Self::Undo, Self::Prune];

    pub(super) fn name(self) -> &'static str {
        match self {
            Self::Recording => "recording",
            Self::Workspace => "workspace",
            Self::Undo => "undo",
            Self::Prune => "prune",
            Self::End => "end",
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Progress {
    pub stage: Stage,
    /// How many of the stage's steps have returned.
    pub steps: usize,
}

impl Progress {
    pub(super) fn line(self) -> String {
        format!("{} {}\n", self.stage.name(), self.steps)
    }

    /// `None` for a write to the filesystem.
    pub(super) fn told_by(write: Write<'_>) -> Option<Self> {
        if write.offset != OFFSET {
            return None;
        }
        let (name, steps) = str::from_utf8(write.data).ok()?.lines().next()?.split_once(' ')?;
        let stage = Stage::TESTED.into_iter().chain([Stage::End]).find(|stage| stage.name() == name)?;
        Some(Self { stage, steps: steps.parse().ok()? })
    }
}
