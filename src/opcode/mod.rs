//! What is recorded. These types are the journal's format: add variants at the end, change none.

mod coalesce;
mod ids;
mod json;
mod operation;
mod path;
mod record;
pub(crate) mod rules;
mod turn;

pub use coalesce::absorb;
pub(crate) use ids::RunId;
pub use ids::Seq;
pub(crate) use ids::number_id;
pub(crate) use operation::Hash;
pub use operation::{Content, Operation};
pub(crate) use path::RESERVED;
pub use path::RelPath;
pub(crate) use record::Stamp;
pub use record::{Event, Process, Record};
pub use turn::Turn;
