//! Reading settled history. Any process may, while the directory is mounted or not.

mod content;
mod differing;
mod log;
mod marks;
mod moments;
pub(crate) mod past;
mod reader;
mod rev;
mod thinned;

pub(crate) use content::Version;
pub(crate) use content::same_metadata;
pub use moments::Moments;
pub use reader::History;
pub(crate) use reader::Tree;
pub use rev::{Rev, check_mark_name};

pub(crate) use crate::store::index::{Mark, Run};
