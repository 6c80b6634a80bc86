//! Everything derived from the raw journal, and the work that keeps it current, small and sound.

mod condense;
mod export;
mod forget;
mod pipeline;
mod prune;
mod salvage;
mod verify;

pub use forget::Forgotten;
pub use pipeline::Pipeline;
pub use prune::{PruneCause, Pruned};
pub use salvage::salvage_raw;
pub use verify::{Verdict, VerifyMode};
