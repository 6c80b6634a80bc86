//! Reading settled history. Any process may, while the directory is mounted or not.

mod content;
mod log;
mod marks;
mod moments;
pub mod past;
mod reader;
mod rev;
mod thinned;

pub use content::Version;
pub(crate) use content::same_metadata;
pub use moments::Moments;
pub use reader::{History, Tree};
pub use rev::{Rev, check_mark_name};

pub use crate::store::index::{Mark, Run};
