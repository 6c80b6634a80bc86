//! Undo, redo and restore: on real mounts with real programs, and against a model.

mod identity;
mod interrupted;
mod model;
mod programs;
mod restore;
mod selections;
mod undo;
