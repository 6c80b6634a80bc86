//! Everything derived from the raw journal, and the work that keeps it current, small and sound.

mod ages;
mod condense;
mod costs;
mod export;
mod forget;
mod largest;
mod notes;
mod pipeline;
mod prune;
mod prune_plan;
mod salvage;
mod secrets;
mod selection;
mod survey;
mod thin;
mod verify;

pub(crate) use forget::{ForgetReach, Forgotten};
pub(crate) use largest::{LargePath, largest_paths};
pub(crate) use notes::UpkeepNotes;
pub use pipeline::Pipeline;
pub use prune::{PruneCause, Pruned};
pub(crate) use prune_plan::PrunePreview;
pub(crate) use salvage::salvage_raw;
pub(crate) use selection::ThinnedPath;
pub use verify::Verdict;
pub(crate) use verify::{VerifyMode, beyond_repair};
