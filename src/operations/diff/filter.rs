//! Which changed files a difference shows.

use crate::history::{Scope, is_scratch};
use crate::opcode::RelPath;

/// How many changed files were left out.
#[derive(Debug, Default)]
pub(crate) struct DiffReply {
    pub hidden_in_git: u64,
    pub hidden_scratch: u64,
}

pub(super) struct Filter {
    pub scope: Scope,
    pub shows_all: bool,
    pub left_out: DiffReply,
}

impl Filter {
    /// What is inside a `.git`, or is an editor's scratch file, is left out and counted, unless it was named.
    pub(super) fn admits(&mut self, path: &RelPath) -> bool {
        if !self.scope.holds(path) {
            return false;
        }
        if self.shows_all {
            return true;
        }
        if self.scope.unasked_git_dir(path).is_some() {
            self.left_out.hidden_in_git += 1;
            return false;
        }
        if is_scratch(path) && !self.scope.names(path) {
            self.left_out.hidden_scratch += 1;
            return false;
        }
        true
    }
}
