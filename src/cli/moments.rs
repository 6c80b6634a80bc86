//! Says how each age or time on the command line was understood.

use std::io::IsTerminal;

use clap::ArgMatches;

use crate::operations::{Invocation, instant_of};
use crate::{text, time};

/// Only on a terminal. It covers every argument of the chosen command that the help calls REV.
pub(super) fn echo(invocation: &Invocation, root: &clap::Command, matches: &ArgMatches) {
    let Some((name, matches)) = matches.subcommand().filter(|_| std::io::stderr().is_terminal()) else { return };
    let arguments = root.find_subcommand(name).into_iter().flat_map(clap::Command::get_arguments);
    let is_rev = |argument: &&clap::Arg| argument.get_value_names().is_some_and(|names| names[0] == "REV");
    for argument in arguments.filter(is_rev) {
        for rev in matches.get_raw(argument.get_id().as_str()).into_iter().flatten().filter_map(|rev| rev.to_str()) {
            if let Some(nanos) = instant_of(invocation, rev) {
                echo_time(rev, nanos);
            }
        }
    }
}

/// Only on a terminal.
pub(super) fn echo_time(word: &str, nanos: i64) {
    if std::io::stderr().is_terminal() {
        note!("{} is {}", text::escape(word.as_bytes()), time::with_weekday_and_zone(nanos));
    }
}
