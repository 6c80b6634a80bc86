//! History in the terminal. `page` is one list, `preview` what stands below it, and `going_back` what a key would
//! restore or undo. `browser` has what each key does, and `view` draws it all.

mod browser;
mod going_back;
mod page;
mod preview;
mod view;

use std::cell::RefCell;
use std::io::IsTerminal;
use std::path::PathBuf;
use std::rc::Rc;
use std::time::Duration;

use browser::{AfterKey, Browser};
use nix::sys::signal::{SigSet, Signal};
use ratatui::crossterm::event::{self, Event};
use ratatui::crossterm::{cursor, execute};

use crate::operations::timeline::Timeline;
use crate::operations::{Invocation, Notice};
use crate::{Error, ErrorKind, Result};

/// Browse history in the terminal: search it, see any moment's files, and restore or undo. `?` lists the keys
#[derive(clap::Args)]
pub(super) struct Args {
    /// Files, directories or globs [default: everything]
    #[arg(value_name = "PATH")]
    paths: Vec<PathBuf>,
}

pub(super) fn run(invocation: &Invocation, args: Args) -> Result<()> {
    // Printing would spoil the screen, so the browser shows these itself.
    let warnings = Rc::new(RefCell::new(Vec::new()));
    let heard = warnings.clone();
    let silent = invocation.told_to(move |notice| match notice {
        Notice::Warning(warning) => heard.borrow_mut().push(warning),
        Notice::LatestChangesLeftOut(error) => {
            heard.borrow_mut().push(format!("the latest changes are left out: {error}"));
        }
        Notice::RunUnfinished(run) => heard.borrow_mut().push(format!("run {run} has not been seen to end")),
        _ => {}
    });
    let timeline = Timeline::open(invocation, &args.paths, silent)?;
    if !std::io::stdout().is_terminal() || !std::io::stdin().is_terminal() {
        return Err(Error::of(ErrorKind::Invalid, "browse needs a terminal")
            .hint("`everfs log` and `everfs diff` print the same as text"));
    }
    let mut browser = Browser::new(timeline, warnings)?;
    tidy_up_on_signals()?;
    let outcome = interact(&mut browser);
    let _ = ratatui::try_restore();
    outcome
}

/// Otherwise `kill` would leave the terminal without echo and cursor.
fn tidy_up_on_signals() -> Result<()> {
    let signals = SigSet::from_iter([Signal::SIGINT, Signal::SIGTERM]);
    signals.thread_block()?;
    crate::spawn("signals", move || {
        let Ok(signal) = signals.wait() else { return };
        // While this is held, nothing more is drawn.
        let mut stdout = std::io::stdout().lock();
        let _ = ratatui::try_restore();
        let _ = execute!(stdout, cursor::Show);
        std::process::exit(128 + signal as i32);
    })?;
    Ok(())
}

/// Slow work is done in short turns after drawing, and a key always goes first.
fn interact(browser: &mut Browser) -> Result<()> {
    let mut terminal = ratatui::try_init()?;
    loop {
        terminal.draw(|frame| view::draw(frame, browser))?;
        if browser.run_job() {
            continue;
        }
        if browser.has_work() && !event::poll(Duration::ZERO)? {
            browser.work();
        } else if let Event::Key(key) = event::read()?
            && browser.press(key) == AfterKey::Quit
        {
            return Ok(());
        }
    }
}
