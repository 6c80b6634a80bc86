//! Flags and values that several commands take.

use crate::operations::{Attachment, Confirmation, Launch};
use crate::text;

#[derive(clap::Args)]
pub(super) struct LaunchFlags {
    /// Stay in the foreground, and log to standard error
    #[arg(long)]
    foreground: bool,
    /// Let other users in, under normal permission checks
    #[arg(long)]
    allow_other: bool,
}

impl LaunchFlags {
    pub(super) fn launch(&self) -> Launch {
        let attachment = if self.foreground { Attachment::Foreground } else { Attachment::Background };
        Launch { attachment, allow_other: self.allow_other }
    }
}

/// What `--yes` means.
pub(super) fn confirmation(yes: bool) -> Confirmation {
    if yes { Confirmation::Given } else { Confirmation::Missing }
}

pub(super) fn size_limit(size: &str) -> Result<u64, &'static str> {
    match text::parse_size(size)? {
        0 => Err("give a size above zero"),
        bytes => Ok(bytes),
    }
}
