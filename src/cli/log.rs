use std::io::IsTerminal;
use std::path::PathBuf;

use serde_json::{Map, Value};

use super::colour::Ink;
use super::{listing, output, patches};
use crate::operations::log::{self, Folding, LogItem, LogRequest, LoggedSave, Marks, SaveFilter};
use crate::operations::{Invocation, RunId, Seq};
use crate::{Result, text, time};

/// List saves, newest first, following renames
#[derive(clap::Args)]
pub(super) struct Args {
    /// Files, directories or globs, which may have been deleted. A moment here means --since [default: everything]
    #[arg(value_name = "PATH")]
    paths: Vec<PathBuf>,
    /// Only those after REV
    #[arg(long, value_name = "REV")]
    since: Option<String>,
    /// Only those up to REV
    #[arg(long, value_name = "REV")]
    until: Option<String>,
    /// Only those by programs of this name
    #[arg(long, value_name = "NAME")]
    process: Option<String>,
    /// Only those of this run
    #[arg(long, value_name = "N")]
    run: Option<RunId>,
    /// Only those that change how often a file has TEXT
    #[arg(short = 'S', value_name = "TEXT", allow_hyphen_values = true)]
    changing: Option<String>,
    /// Only files that are deleted now, each with the REV that has it last
    #[arg(long)]
    deleted: bool,
    /// Show what each save changed
    #[arg(short, long)]
    patch: bool,
    /// Fold nothing: list editors' scratch files, and each save of a burst or inside .git
    #[arg(long)]
    all: bool,
    /// Print at most N entries
    #[arg(short = 'n', long, value_name = "N")]
    limit: Option<u64>,
    /// Print one JSON object for each save, with nothing folded
    #[arg(long)]
    json: bool,
}

pub(super) fn run(invocation: &Invocation, args: Args) -> Result<()> {
    let request = LogRequest {
        paths: args.paths,
        since: args.since,
        until: args.until,
        selection: if args.deleted { SaveFilter::Deleted } else { SaveFilter::Everything },
        process: args.process,
        run: args.run,
        changing: args.changing,
        with_patches: args.patch,
        // A script takes each row for a version of the file.
        with_moves: !args.json && (args.all || std::io::stdout().is_terminal()),
        folding: if args.all || args.json { Folding::Nothing } else { Folding::Bursts },
        limit: args.limit,
        marks: if args.json { Marks::LeftOut } else { Marks::Listed },
    };
    let reply = log::saves(invocation, &request, |item| match item {
        LogItem::Save(logged) if args.json => output::json_line(&to_json(&logged)),
        LogItem::Save(logged) => print(&logged),
        LogItem::Mark(mark) => out!("{}{}", lead(mark.seq, mark.time, "mark"), text::escape(mark.name.as_bytes())),
    })?;
    if reply.listed == 0 && !args.json && args.limit != Some(0) {
        note!("note: no saves to list");
    }
    if reply.scratch_saves > 0 && (reply.listed == 0 || std::io::stdout().is_terminal()) {
        let count = text::count(reply.scratch_saves, "save");
        note!("note: {count} of editors' scratch files not shown; --all lists them");
    }
    Ok(())
}

/// Prints saves that another command has found, newest first.
pub(super) fn print_saves(saves: Vec<LoggedSave>, as_json: bool) -> Result<()> {
    for logged in saves {
        if as_json {
            output::json_line(&to_json(&logged))?;
        } else {
            print(&logged)?;
        }
    }
    Ok(())
}

pub(super) fn to_json(logged: &LoggedSave) -> Value {
    let save = &logged.save;
    let mut object = Map::new();
    object.insert("seq".into(), save.seq.0.into());
    object.insert("time".into(), time::rfc3339(save.time).into());
    object.insert("kind".into(), save.kind.name().into());
    text::put_bytes(&mut object, "path", save.path.as_bytes());
    if let Some(old_path) = save.old_path() {
        text::put_bytes(&mut object, "old_path", old_path.as_bytes());
    }
    object.insert("process".into(), save.process.name.clone().into());
    object.insert("pid".into(), save.process.pid.into());
    if let Some(run) = save.process.run {
        object.insert("run".into(), run.0.into());
    }
    object.insert("is_dir".into(), save.is_dir.into());
    object.insert("size".into(), save.size.into());
    if save.is_thinned() {
        object.insert("thinned".into(), true.into());
    }
    if let Some(last_seq) = logged.last_seq {
        object.insert("last_seq".into(), last_seq.0.into());
    }
    if let Some(patch) = &logged.patch {
        text::put_bytes(&mut object, "patch", &patch.text);
    }
    object.into()
}

pub(super) fn print(logged: &LoggedSave) -> Result<()> {
    let save = &logged.save;
    let line = listing::of_save(logged);
    let advice = logged.last_seq.map(|seq| format!(" (restore --at {seq})")).unwrap_or_default();
    let turn = logged.turn.as_ref().map(|turn| format!(", {}", turn.short_title())).unwrap_or_default();
    let author = Ink::Faint.on(format!("[{}{turn}]", listing::author(save)));
    out!("{}{}{advice}  {author}", lead(save.seq, save.time, line.kind), line.subject)?;
    let Some(patch) = &logged.patch else { return Ok(()) };
    patches::print(patch)?;
    out!("")
}

/// The columns with which every entry starts.
fn lead(seq: Seq, time: i64, kind: &str) -> String {
    let kind = Ink::of_kind(kind).on(format!("{kind:<8}"));
    format!("{}  {}  {kind}  ", Ink::Yellow.on(format!("{seq:>7}")), time::local(time))
}
