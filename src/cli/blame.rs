use std::path::PathBuf;

use serde_json::{Map, Value};

use super::colour::Ink;
use super::{listing, output};
use crate::operations::Invocation;
use crate::operations::blame::{self, BlamedLine};
use crate::operations::show::ShowRequest;
use crate::{Result, text, time};

/// Show which save, program and run wrote each line of a file
#[derive(clap::Args)]
pub(super) struct Args {
    /// The file, by its name then or its name now. A moment may follow it, in place of --at
    #[arg(value_name = "PATH", required = true)]
    words: Vec<PathBuf>,
    /// The moment [default: now]
    #[arg(long, value_name = "REV")]
    at: Option<String>,
    /// Print one JSON object for each line
    #[arg(long)]
    json: bool,
}

pub(super) fn run(invocation: &Invocation, args: Args) -> Result<()> {
    let lines = blame::blame(invocation, &ShowRequest::of_words(invocation, &args.words, args.at)?)?;
    let authors: Vec<String> = lines.iter().map(|line| listing::author(&line.save)).collect();
    let author_width = authors.iter().map(|author| author.chars().count()).max().unwrap_or(0);
    let seq_width = lines.iter().map(|line| line.save.seq).max().unwrap_or_default().to_string().len();
    let number_width = lines.len().to_string().len();
    for (number, (line, author)) in (1..).zip(lines.iter().zip(authors)) {
        if args.json {
            output::json_line(&to_json(number, line))?;
            continue;
        }
        let seq = Ink::Yellow.on(format!("{:>seq_width$}", line.save.seq));
        let origin = format!("{}  {author:<author_width$}  {number:>number_width$}", time::local(line.save.time));
        out!("{seq}  {}  {}", Ink::Faint.on(origin), output::safe(&line.text))?;
    }
    Ok(())
}

fn to_json(number: u64, line: &BlamedLine) -> Value {
    let save = &line.save;
    let mut object = Map::new();
    object.insert("line".into(), number.into());
    text::put_bytes(&mut object, "text", &line.text);
    object.insert("seq".into(), save.seq.0.into());
    object.insert("time".into(), time::rfc3339(save.time).into());
    object.insert("process".into(), save.process.name.clone().into());
    object.insert("run".into(), save.process.run.map(|run| run.0).into());
    text::put_bytes(&mut object, "path", save.path.as_bytes());
    object.into()
}
