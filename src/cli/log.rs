use std::collections::HashSet;
use std::path::PathBuf;

use everfs::history::Moments;
use everfs::opcode::{RelPath, Seq};
use everfs::store::index::Save;
use everfs::{Error, Result, text, time};
use serde_json::{Map, Value};

use super::recorded::Recorded;
use super::target::Place;
use super::timeline::Row;

/// List saves, newest first, following renames
#[derive(clap::Args)]
pub struct Args {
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

fn to_json(save: &Save) -> Map<String, Value> {
    let mut object = Map::new();
    object.insert("seq".into(), save.seq.into());
    object.insert("time".into(), time::rfc3339(save.time).into());
    object.insert("kind".into(), save.kind.name().into());
    text::put_bytes(&mut object, "path", save.path.as_bytes());
    save.from.iter().for_each(|(_, from)| text::put_bytes(&mut object, "old_path", from.as_bytes()));
    object.insert("process".into(), save.process.name.clone().into());
    object.insert("pid".into(), save.process.pid.into());
    object.extend(save.process.run.map(|run| ("run".into(), run.into())));
    object.insert("is_dir".into(), save.is_dir.into());
    object.insert("size".into(), save.size.into());
    object
}

/// `last_seq` is the moment to which a deleted file can be restored.
fn print(row: Row, last_seq: Option<Seq>) -> Result<()> {
    let (save, (kind, subject)) = (&row.save, row.describe());
    let advice = last_seq.map(|seq| format!(" (restore --at {seq})")).unwrap_or_default();
    let run = save.process.run.map(|run| format!(", run {run}")).unwrap_or_default();
    let process = text::escape(save.process.name.as_bytes());
    out!("{:>7}  {}  {kind:<8}  {subject}{advice}  [{process}{run}]", save.seq, time::local(save.time))
}

/// Prints the row that more saves could have been folded into.
fn end(fold: &mut Option<Row>) -> Result<()> {
    fold.take().map_or(Ok(()), |row| print(row, None))
}

pub fn run(place: &Place, args: Args) -> Result<()> {
    let (recorded, path) = Recorded::with_path(place, args.path.as_deref())?;
    let history = recorded.history()?;
    let since = args.since.as_ref().map_or(Ok(Seq::ZERO), |rev| Moments::of(&history).bound(rev))?;
    let mut marks = if args.json || args.deleted { Vec::new() } else { history.marks()? };
    let (mut left, mut deleted, mut fold) = (args.limit.unwrap_or(u64::MAX), HashSet::new(), None);
    let existed = history.log(&path, since, |save| {
        if left == 0 || (args.deleted && !history.is_still_deleted(&save, &mut deleted)?) {
            return Ok(left > 0);
        }
        left -= 1;
        let last_seq = args.deleted.then(|| Moments::of(&history).kept_at(save.seq.previous())).transpose()?;
        if args.json {
            let mut object = to_json(&save);
            object.extend(last_seq.map(|seq| ("last_seq".into(), seq.into())));
            return out!("{}", Value::from(object)).map(|()| true);
        }
        while let Some(mark) = marks.pop_if(|mark| mark.seq >= save.seq) {
            end(&mut fold)?;
            out!("{:>7}  {}  {:<8}  {}", mark.seq, time::local(mark.time), "mark", text::escape(mark.name.as_bytes()))?;
        }
        if !fold.as_mut().is_some_and(|row| row.absorb(&save)) {
            end(&mut fold)?;
            match Row::new(save, &path) {
                row if row.folded.is_some() => fold = Some(row),
                row => print(row, last_seq)?,
            }
        }
        Ok(true)
    })?;
    end(&mut fold)?;
    if existed { Ok(()) } else { Err(no_history(&path)) }
}

pub fn no_history(path: &RelPath) -> Error {
    Error::new(format!("{path} has no history"))
        .hint("check the spelling and .everfsignore; `everfs log --deleted` lists deleted files")
}
