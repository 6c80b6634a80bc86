//! What is recorded. These types are the journal's format: add variants at the end, change none.

mod coalesce;
mod ids;
mod json;
mod operation;
mod path;
mod record;
pub mod rules;

pub use coalesce::absorb;
pub(crate) use ids::number_id;
pub use ids::{RunId, Seq};
pub use operation::{Content, Hash, Operation};
pub use path::{RESERVED, RelPath};
pub use record::{Event, Process, Record, Stamp};
