//! Colour, as in Git: on a terminal, unless the user says otherwise.

use std::fmt::Display;
use std::io::IsTerminal;
use std::sync::atomic::{AtomicBool, Ordering};

static IS_ON: AtomicBool = AtomicBool::new(false);

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub(super) enum When {
    Auto,
    Always,
    Never,
}

/// Decides for all that this command prints.
pub(super) fn choose(when: When) {
    let is_declined = std::env::var_os("NO_COLOR").is_some_and(|value| !value.is_empty());
    let is_able = std::io::stdout().is_terminal() && std::env::var_os("TERM").is_some_and(|term| term != "dumb");
    IS_ON.store(when == When::Always || (when == When::Auto && is_able && !is_declined), Ordering::Relaxed);
}

pub(super) fn is_on() -> bool {
    IS_ON.load(Ordering::Relaxed)
}

/// Each is its number in an ANSI sequence.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Ink {
    Plain = 0,
    Bold = 1,
    Faint = 2,
    Red = 31,
    Green = 32,
    Yellow = 33,
    Magenta = 35,
    Cyan = 36,
}

impl Ink {
    /// `text` must be safe for a terminal.
    pub(super) fn on(self, text: impl Display) -> String {
        if is_on() && self != Self::Plain { format!("\x1b[{}m{text}\x1b[m", self as u8) } else { text.to_string() }
    }

    /// For the word that says what happened to a path.
    pub(super) fn of_kind(kind: &str) -> Self {
        match kind {
            "create" | "link" => Self::Green,
            "delete" => Self::Red,
            "rename" => Self::Cyan,
            "mark" | "run" | "turn" => Self::Magenta,
            "git" | "metadata" => Self::Faint,
            _ => Self::Plain,
        }
    }
}
