//! A timeline in the terminal. `browser` has what it shows and does, and `view` draws that.

mod browser;
mod view;

use std::io::IsTerminal;
use std::path::PathBuf;

use browser::{AfterKey, Browser};
use ratatui::crossterm::event::{self, Event};

use crate::operations::Invocation;
use crate::operations::timeline::Timeline;
use crate::{Error, ErrorKind, Result};

/// Browse history in the terminal: a timeline, each save's diff, deleted files, and restoring
#[derive(clap::Args)]
pub(super) struct Args {
    /// A file or directory [default: everything]
    path: Option<PathBuf>,
}

pub(super) fn run(invocation: &Invocation, args: Args) -> Result<()> {
    let timeline = Timeline::open(invocation, args.path.as_deref())?;
    if !std::io::stdout().is_terminal() || !std::io::stdin().is_terminal() {
        return Err(Error::of(ErrorKind::Invalid, "browse needs a terminal")
            .hint("`everfs log` and `everfs diff` print the same as text"));
    }
    let mut browser = Browser::new(timeline)?;
    let outcome = interact(&mut browser);
    let _ = ratatui::try_restore();
    outcome
}

fn interact(browser: &mut Browser) -> Result<()> {
    let mut terminal = ratatui::try_init()?;
    loop {
        terminal.draw(|frame| view::draw(frame, browser))?;
        if let Event::Key(key) = event::read()?
            && browser.press(key) == AfterKey::Quit
        {
            return Ok(());
        }
    }
}
