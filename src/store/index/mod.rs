//! The index: the tree at every seq, in SQLite. It is derived, so any doubt is met by a rebuild.
//!
//! All SQL is in this directory. `tree`, `versions`, `saves`, `marks`, `moments`, `changes`, `lifetimes`, `chunks`
//! and `progress` each hold the queries of one subject. `build`, `apply` and `grouping` fill the index
//! from the journal. In a query, `+column` keeps SQLite from using that column's index, which would
//! be the slower one.

mod apply;
mod build;
mod changes;
mod chunks;
mod columns;
mod database;
mod grouping;
mod lifetimes;
mod marks;
mod moments;
mod progress;
mod saves;
mod tree;
mod versions;

pub(crate) use columns::HistoryNode;
pub(crate) use database::FILE;
pub use database::Index;
pub(crate) use lifetimes::ContentEdit;
pub(crate) use marks::{Mark, Run};
pub(crate) use moments::{IndexedOp, PrunedGap};
pub(crate) use progress::Progress;
pub(crate) use saves::{Save, SaveKind, SaveOrder, WrittenTo};
pub(crate) use tree::{Link, ROOT};
pub(crate) use versions::{NodeState, NodeVersion};
