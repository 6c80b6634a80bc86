use std::ffi::OsString;

use crate::Result;
use crate::operations::Invocation;
use crate::operations::trial::{self, ExecRequest};

/// Run a command in a throwaway copy of a moment, and exit with its status
#[derive(clap::Args)]
pub(super) struct Args {
    /// The moment. The copy also has what is not recorded, such as dependencies, as it is now
    #[arg(long, value_name = "REV")]
    at: String,
    /// Afterwards, print one JSON object with the seq and the status
    #[arg(long)]
    json: bool,
    /// The command and its arguments
    #[arg(required = true, trailing_var_arg = true, value_name = "CMD")]
    command: Vec<OsString>,
}

pub(super) fn run(invocation: &Invocation, args: Args) -> Result<()> {
    let executed = trial::exec(invocation, &ExecRequest { at: args.at, command: args.command })?;
    if args.json {
        out!("{}", serde_json::to_string(&executed)?)?;
    }
    std::process::exit(executed.status)
}
