//! The lines by which the guest tells the host what is being written.

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Phase {
    /// Announced after each step of the load, which acknowledges that step.
    Writes,
    Compaction,
    Pijul,
}

impl Phase {
    pub(crate) const ALL: [Self; 3] = [Self::Writes, Self::Compaction, Self::Pijul];

    pub(crate) fn line(self) -> &'static str {
        match self {
            Self::Writes => "writes",
            Self::Compaction => "compaction",
            Self::Pijul => "pijul",
        }
    }

    pub(crate) fn announced_by(line: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|phase| phase.line() == line)
    }
}
