use std::path::PathBuf;

use serde_json::{Map, Value};

use super::listing::Row;
use crate::operations::Invocation;
use crate::operations::log::{self, LogItem, LogRequest, LoggedSave, SaveFilter};
use crate::{Result, text, time};

/// List saves, newest first, following renames
#[derive(clap::Args)]
pub(super) struct Args {
    /// A file or directory, which may have been deleted [default: everything]
    path: Option<PathBuf>,
    /// Only those after REV
    #[arg(long, value_name = "REV")]
    since: Option<String>,
    /// Only files that are deleted now, each with the REV that has it last
    #[arg(long)]
    deleted: bool,
    /// Print at most N saves
    #[arg(short = 'n', long, value_name = "N")]
    limit: Option<u64>,
    /// Print one JSON object a line
    #[arg(long)]
    json: bool,
}

pub(super) fn run(invocation: &Invocation, args: Args) -> Result<()> {
    let selection = if args.deleted { SaveFilter::Deleted } else { SaveFilter::Everything };
    let request = LogRequest { path: args.path, since: args.since, selection, limit: args.limit };
    if args.json {
        return log::saves(invocation, &request, |item| match item {
            LogItem::Save(logged) => out!("{}", to_json(&logged)),
            LogItem::Mark(_) => Ok(()),
        });
    }
    let mut printer = Printer::default();
    log::saves(invocation, &request, |item| printer.add(item))?;
    printer.flush()
}

fn to_json(logged: &LoggedSave) -> Value {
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
    object.into()
}

#[derive(Default)]
struct Printer {
    /// A row that more saves may yet be folded into.
    open: Option<Row>,
}

impl Printer {
    fn add(&mut self, item: LogItem) -> Result<()> {
        match item {
            LogItem::Mark(mark) => {
                self.flush()?;
                let name = text::escape(mark.name.as_bytes());
                out!("{:>7}  {}  {:<8}  {name}", mark.seq, time::local(mark.time), "mark")
            }
            LogItem::Save(logged) => {
                if self.open.as_mut().is_some_and(|row| row.absorb(&logged)) {
                    return Ok(());
                }
                self.flush()?;
                let row = Row::new(logged);
                if row.newest.git_dir.is_none() {
                    return print(&row);
                }
                self.open = Some(row);
                Ok(())
            }
        }
    }

    fn flush(&mut self) -> Result<()> {
        match self.open.take() {
            Some(row) => print(&row),
            None => Ok(()),
        }
    }
}

fn print(row: &Row) -> Result<()> {
    let save = &row.newest.save;
    let advice = match row.newest.last_seq {
        Some(seq) if row.newest.git_dir.is_none() => format!(" (restore --at {seq})"),
        _ => String::new(),
    };
    let run = save.process.run.map(|run| format!(", run {run}")).unwrap_or_default();
    let process = text::escape(save.process.name.as_bytes());
    out!("{:>7}  {}  {}{advice}  [{process}{run}]", save.seq, time::local(save.time), row.line())
}
