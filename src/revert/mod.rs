//! Taking a directory back: restore, undo and replay. A [`Planner`] works out a [`Plan`] from
//! history, and changes nothing. [`Plan::apply`] then carries it out.

pub mod compound;
mod ignored;
mod plan;
mod undo;
mod write;

pub use plan::{Action, Plan, Planner, Step};
pub use undo::{Stretch, Touched, Undo};
pub use write::Destination;
