use std::path::PathBuf;

use crate::operations::{Invocation, maintain};
use crate::{Error, Result, text};

/// Check the journal, content, index and Pijul against each other
#[derive(clap::Args)]
pub(super) struct Args {
    /// A path in the directory [default: the current directory]
    path: Option<PathBuf>,
    /// Mend the store from its backup, rebuild what is derived and wrong, and record damaged files anew
    #[arg(long)]
    repair: bool,
}

pub(super) fn run(invocation: &Invocation, args: Args) -> Result<()> {
    let path = args.path.as_deref();
    let verdict = if args.repair { maintain::repair(invocation, path) } else { maintain::verify(invocation, path) }?;
    for repair in &verdict.repairs {
        out!("repaired: {repair}")?;
    }
    if verdict.problems.is_empty() {
        let opcodes = text::count(verdict.opcodes, "opcode");
        let chunks = text::count(verdict.chunks, "chunk");
        return out!("ok: {opcodes}, {chunks}, {}", text::count(verdict.changes, "Pijul change"));
    }
    let problems: String = verdict.problems.iter().map(|problem| format!("\n  {problem}")).collect();
    let error = Error::damaged(problems);
    if args.repair {
        return Err(error.hint("those versions cannot be brought back; `everfs prune --before REV` drops them"));
    }
    Err(error)
}
