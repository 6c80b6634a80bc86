use std::cell::LazyCell;
use std::path::PathBuf;

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

use crate::Result;
use crate::operations::{Invocation, sync};

/// Return once everything so far is durable, indexed and in Pijul
#[derive(clap::Args)]
pub(super) struct Args {
    /// A path in the directory or mount [default: the current directory]
    path: Option<PathBuf>,
}

pub(super) fn run(invocation: &Invocation, args: Args) -> Result<()> {
    // Made at its first use, so that a quick sync draws nothing.
    let bar = LazyCell::new(progress_bar);
    sync::sync(invocation, args.path.as_deref(), &|progress| {
        bar.set_length(progress.total);
        bar.set_position(progress.done);
    })
}

fn progress_bar() -> ProgressBar {
    let bar = ProgressBar::no_length().with_finish(ProgressFinish::AndClear);
    if let Ok(style) = ProgressStyle::with_template("Pijul {wide_bar} {human_pos}/{human_len} opcodes, {elapsed}") {
        bar.set_style(style);
    }
    bar
}
