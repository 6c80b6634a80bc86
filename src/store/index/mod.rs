//! The index: the tree at every seq, in SQLite. It is derived, so any doubt is met by a rebuild.
//!
//! All SQL is in this directory. `tree`, `versions`, `saves`, `marks`, `moments`, `changes`, `chunks` and
//! `progress` each hold the queries of one subject. `build`, `apply` and `grouping` fill the index
//! from the journal. In a query, `+column` keeps SQLite from using that column's index, which would
//! be the slower one.

mod apply;
mod build;
mod changes;
mod chunks;
mod columns;
mod database;
mod grouping;
mod marks;
mod moments;
mod progress;
mod saves;
mod tree;
mod versions;

pub use columns::{HistoryNode, SaveId};
pub use database::{FILE, Held, Index};
pub use marks::{Mark, Run};
pub use moments::{IndexedOp, PrunedGap};
pub use progress::Progress;
pub use saves::{Backlog, MovedFrom, Save, SaveCounts, SaveKind, SaveOrder, WrittenTo};
pub use tree::{Link, ROOT};
pub use versions::{NodeState, NodeVersion};
