//! Reading settled history. Any process may, while the directory is mounted or not.

mod acts;
mod blame;
mod bursts;
mod content;
mod differing;
mod lifetimes;
mod log;
mod marks;
mod moments;
pub(crate) mod past;
mod reader;
mod rev;
mod scope;
mod scratch;
pub(crate) mod search;
mod spoken;
mod thinned;

pub(crate) use acts::{Act, Role};
pub(crate) use blame::BlamedLine;
pub(crate) use bursts::{Burst, BurstFolder, Folded, belong_together};
pub(crate) use content::Version;
pub(crate) use content::same_metadata;
pub(crate) use log::SaveCursor;
pub use moments::Moments;
pub use reader::History;
pub(crate) use reader::Tree;
pub use rev::{Rev, check_mark_name};
pub(crate) use scope::Scope;
pub(crate) use scratch::is_scratch;

pub(crate) use crate::store::index::{Mark, Run};
