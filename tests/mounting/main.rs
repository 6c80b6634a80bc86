//! Turning recording on and off: what is refused, what is remembered, what holds a mount, and the shell's hook.

mod claims;
mod holders;
mod login;
mod obstacles;
mod prompt;
mod starting;
mod turns;
