//! Undo, redo and restore: on real mounts with real programs, and against a model.

mod databases;
mod identity;
mod ignore_rules;
mod interrupted;
mod model;
mod programs;
mod repeated;
mod restore;
mod selections;
mod undo;
