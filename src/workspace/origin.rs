//! What a workspace is a copy of, and keeping that from being collected.

use std::path::PathBuf;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::base::Base;
use super::checkout::Checkout;
use super::worktree::Worktree;
use crate::disk::Disk;
use crate::history::past::Past;
use crate::opcode::Seq;
use crate::{Context, Result, text};

/// Part of the on-disk format.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) enum Origin {
    Commit(Worktree),
    Moment {
        #[serde(with = "text::any_path")]
        store: PathBuf,
        seq: Seq,
        /// The name of its pin in the store.
        pin: String,
    },
}

impl Origin {
    pub(crate) fn open(&self) -> Result<Base> {
        let base = match self {
            Self::Commit(worktree) => {
                Checkout::open(worktree.clone()).and_then(|checkout| Base::new(Arc::new(checkout)))
            }
            Self::Moment { store, seq, .. } => {
                let past = Past::of_moment(store, *seq)?;
                Base::new(Arc::new(past))
            }
        };
        base.context(|| "cannot read the base of the workspace")
    }

    /// Keeps the base from `git gc` or `everfs prune`. It can be repeated.
    pub(super) fn hold(&self, disk: &Disk) -> Result<()> {
        match self {
            Self::Commit(worktree) => worktree.hold(),
            Self::Moment { store, seq, pin } => crate::store::pin(disk, store, pin, *seq),
        }
    }

    pub(super) fn let_go(&self, disk: &Disk) -> Result<()> {
        match self {
            Self::Commit(worktree) => worktree.remove(),
            Self::Moment { store, pin, .. } if store.exists() => crate::store::unpin(disk, store, pin),
            Self::Moment { .. } => Ok(()),
        }
    }
}
