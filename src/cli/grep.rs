use std::path::{Path, PathBuf};

use super::colour::Ink;
use super::output;
use crate::operations::grep::{self, FoundLine, GrepRequest, Wanted};
use crate::operations::{Invocation, RelPath, Seq};
use crate::{Error, ErrorKind, Result, text, time};

/// Of a longer line, only about this many bytes around the first match are printed.
const LONGEST_SHOWN: usize = 400;

/// Search every version of every file, deleted ones too
#[derive(clap::Args)]
pub(super) struct Args {
    /// A regular expression, as for ripgrep. One that starts with a dash goes after `--`
    pattern: String,
    /// Files, directories or globs, which may have been deleted [default: everything]
    #[arg(value_name = "PATH")]
    paths: Vec<PathBuf>,
    /// Only lines that were there at REV or later
    #[arg(long, value_name = "REV")]
    since: Option<String>,
    /// Only lines that were there at REV or earlier
    #[arg(long, value_name = "REV")]
    until: Option<String>,
    /// Only lines that their file does not have now
    #[arg(long)]
    deleted: bool,
    /// Let upper and lower case match each other
    #[arg(short, long)]
    ignore_case: bool,
    /// Take the pattern as plain text
    #[arg(short = 'F', long)]
    fixed_strings: bool,
    /// Match only whole words
    #[arg(short, long)]
    word_regexp: bool,
    /// Print only the paths
    #[arg(short = 'l', long, conflicts_with = "json")]
    files_with_matches: bool,
    /// Also search inside .git, and list all that editors' scratch files have
    #[arg(long)]
    all: bool,
    /// Print one JSON object for each distinct line of a file
    #[arg(long)]
    json: bool,
    /// What fingers add out of habit, and what is always so here.
    #[arg(short = 'r', short_aliases = ['R', 'n', 'E', 'I', 'H'], hide = true, action = clap::ArgAction::Count)]
    _habitual: u8,
}

/// `directory` is what `-C` has given.
pub(super) fn run(invocation: &Invocation, args: Args, directory: Option<&Path>) -> Result<()> {
    let wanted = Wanted {
        pattern: args.pattern,
        is_fixed: args.fixed_strings,
        ignores_case: args.ignore_case,
        is_word: args.word_regexp,
    };
    let request = GrepRequest {
        wanted,
        paths: args.paths,
        since: args.since,
        until: args.until,
        only_gone: args.deleted,
        all: args.all,
        with_repeats: args.all || args.json,
    };
    let mut printer = Printer { directory, last: None };
    let count = grep::grep(invocation, &request, |found| {
        if args.json {
            output::json_line(&found.to_json())
        } else if args.files_with_matches {
            printer.print_path(&found)
        } else {
            printer.print(&found)
        }
    })?;
    if count > 0 {
        return Ok(());
    }
    let mut hint = "binary files and ignored paths, such as node_modules, are not searched".to_owned();
    if !args.fixed_strings && request.wanted.pattern.contains(['(', '[', '*', '+', '?', '$', '^', '\\']) {
        hint += "; -F takes the pattern as plain text";
    }
    Err(Error::of(ErrorKind::NotFound, "no line matches").hint(hint))
}

/// Lines that came and went together stand under one heading.
struct Printer<'a> {
    directory: Option<&'a Path>,
    last: Option<(RelPath, [Seq; 2])>,
}

impl Printer<'_> {
    fn print_path(&mut self, found: &FoundLine) -> Result<()> {
        let last = self.last.replace((found.path.clone(), [found.first_seq, found.last_seq]));
        if last.is_some_and(|(path, _)| path == found.path) {
            return Ok(());
        }
        out!("{}", text::path(&found.argument))
    }

    fn print(&mut self, found: &FoundLine) -> Result<()> {
        let stay = Some((found.path.clone(), [found.first_seq, found.last_seq]));
        if self.last != stay {
            self.last = stay;
            self.print_heading(found)?;
        }
        out!("{}  {}", Ink::Green.on(format!("{:>7}", found.line)), excerpt(found))
    }

    fn print_heading(&self, found: &FoundLine) -> Result<()> {
        let path = Ink::Magenta.on(&found.path);
        let first = time::local(found.first_time);
        let Some(gone) = found.gone_time else { return out!("{path}: there now, since {first}") };
        out!("{path}: {}, there from {first} to {}", Ink::Red.on("gone"), time::local(gone))?;
        let word = |path: &Path| text::shell_word(path.as_os_str().as_encoded_bytes());
        let place = self.directory.map(|directory| format!("-C {} ", word(directory))).unwrap_or_default();
        let command = format!("everfs {place}restore {} --at {}", word(&found.argument), found.last_seq);
        out!("  back with: {}", Ink::Yellow.on(command))
    }
}

/// The line with its matches in colour, safe for a terminal.
fn excerpt(found: &FoundLine) -> String {
    let text = &found.text;
    let is_inside_character = |at: &usize| text.get(*at).is_some_and(|byte| byte & 0xc0 == 0x80);
    let boundary_from = |at: usize| (at..at + 4).find(|at| !is_inside_character(at)).unwrap_or(at).min(text.len());
    let first_match = found.matches.first().map_or(0, |place| place.start);
    let start =
        if text.len() > LONGEST_SHOWN { boundary_from(first_match.saturating_sub(LONGEST_SHOWN / 4)) } else { 0 };
    let end = boundary_from(start + LONGEST_SHOWN);

    let mut shown = String::from(if start > 0 { "…" } else { "" });
    let mut done = start;
    for place in &found.matches {
        let place = place.start.clamp(done, end)..place.end.clamp(done, end);
        if !place.is_empty() {
            shown += &output::safe(&text[done..place.start]);
            shown += &Ink::Red.on(output::safe(&text[place.clone()]));
            done = place.end;
        }
    }
    shown += &output::safe(&text[done..end]);
    shown + if end < text.len() { "…" } else { "" }
}
