use std::io::IsTerminal;
use std::path::PathBuf;

use super::output;
use crate::Result;
use crate::operations::Invocation;
use crate::operations::show::{self, ShowRequest};
use crate::text::decoding::{Decoding, without_ending};
use crate::text::lines;

/// On a terminal, a longer line is broken.
const LONGEST_LINE: usize = 1 << 20;

/// Print a file as it was at some moment
#[derive(clap::Args)]
pub(super) struct Args {
    /// The file, by its name then or its name now. For a symlink, its target is printed. A moment may follow it, in
    /// place of --at; a seq alone means the file of that save
    #[arg(value_name = "PATH", required = true)]
    words: Vec<PathBuf>,
    /// The moment [default: now]
    #[arg(long, value_name = "REV")]
    at: Option<String>,
}

pub(super) fn run(invocation: &Invocation, args: Args) -> Result<()> {
    let request = ShowRequest::of_words(invocation, &args.words, args.at)?;
    if !std::io::stdout().is_terminal() {
        return show::show(invocation, &request, output::write);
    }
    let mut decoding = Decoding::new();
    let mut text = Vec::new();
    show::show(invocation, &request, |bytes| {
        decoding.push(bytes, &mut text);
        // An unended line waits for its end, unless it is long.
        let ended = text.iter().rposition(|&byte| byte == b'\n').map_or(0, |newline| newline + 1);
        let length = if text.len() - ended > LONGEST_LINE { text.len() } else { ended };
        print_safely(text.drain(..length).as_slice())
    })?;
    decoding.decide(&mut text);
    print_safely(&text)
}

fn print_safely(text: &[u8]) -> Result<()> {
    let safe: String = lines::split(text).iter().map(|line| output::safe(without_ending(line)) + "\n").collect();
    if safe.is_empty() { Ok(()) } else { output::write(safe.as_bytes()) }
}
