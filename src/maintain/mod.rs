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

pub use forget::{ForgetReach, Forgotten};
pub use largest::{LargePath, largest_paths};
pub use notes::UpkeepNotes;
pub use pipeline::Pipeline;
pub use prune::{PruneCause, Pruned};
pub use prune_plan::PrunePreview;
pub use salvage::salvage_raw;
pub use selection::ThinnedPath;
pub use verify::{Verdict, VerifyMode};
