use std::collections::HashSet;
use std::path::PathBuf;

use everfs::opcode::RelPath;
use everfs::store::index::Save;
use everfs::{Error, Result, text, time};
use serde_json::{Map, Value};

use super::recorded::Recorded;
use super::target::Place;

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

/// What a save was about, for a person.
pub fn subject(save: &Save) -> String {
    let slash = if save.is_dir { "/" } else { "" };
    let from = save.from.as_ref().map(|(_, from)| format!("{from}{slash} -> ")).unwrap_or_default();
    format!("{from}{}{slash}", save.path)
}

fn print(save: &Save, kind: &str, subject: &str) -> Result<()> {
    let run = save.process.run.map(|run| format!(", run {run}")).unwrap_or_default();
    out!(
        "{:>7}  {}  {kind:<8}  {subject}  [{}{run}]",
        save.seq,
        time::local(save.time),
        text::escape(save.process.name.as_bytes())
    )
}

/// Neighbouring saves inside one `.git`, which are shown as a single line.
#[derive(Default)]
struct Fold(Option<(Save, u64)>);

impl Fold {
    fn end(&mut self) -> Result<()> {
        let Some((last, count)) = self.0.take() else { return Ok(()) };
        print(&last, "git", &format!("{}/ ({})", last.path.git_dir().unwrap_or_default(), text::count(count, "change")))
    }
}

pub fn run(place: &Place, args: Args) -> Result<()> {
    let (recorded, path) = Recorded::with_path(place, args.path.as_deref())?;
    let history = recorded.history()?;
    let since = args.since.as_ref().map_or(Ok(0), |rev| history.bound(rev))?;
    let mut marks = if args.json || args.deleted { Vec::new() } else { history.marks()? };
    let (mut left, mut deleted, mut fold) = (args.limit.unwrap_or(u64::MAX), HashSet::new(), Fold::default());
    let existed = history.log(&path, since, |save| {
        if left == 0 || (args.deleted && !history.is_still_deleted(&save, &mut deleted)?) {
            return Ok(left > 0);
        }
        left -= 1;
        let last_seq = args.deleted.then(|| history.kept_at(save.seq - 1)).transpose()?;
        if args.json {
            let mut object = to_json(&save);
            object.extend(last_seq.map(|seq| ("last_seq".into(), seq.into())));
            return out!("{}", Value::from(object)).map(|()| true);
        }
        while let Some(mark) = marks.pop_if(|mark| mark.seq >= save.seq) {
            fold.end()?;
            out!("{:>7}  {}  {:<8}  {}", mark.seq, time::local(mark.time), "mark", text::escape(mark.name.as_bytes()))?;
        }
        let git = save.path.git_dir().filter(|_| path.git_dir().is_none());
        match &mut fold.0 {
            Some((last, count)) if git.is_some() && last.path.git_dir() == git => *count += 1,
            _ => {
                fold.end()?;
                match git {
                    Some(_) => fold.0 = Some((save, 1)),
                    None if let Some(seq) = last_seq => {
                        print(&save, "delete", &format!("{} (restore --at {seq})", save.path))?
                    }
                    None => print(&save, save.kind.name(), &subject(&save))?,
                }
            }
        }
        Ok(true)
    })?;
    fold.end()?;
    if existed { Ok(()) } else { Err(no_history(&path)) }
}

pub fn no_history(path: &RelPath) -> Error {
    Error::new(format!("{path} has no history"))
        .hint("check the spelling and .everfsignore; `everfs log --deleted` lists deleted files")
}
