//! The MCP server: `server` names the tools, `reading` and `changing` call the operations, and `bounds` keeps answers small.

mod bounds;
mod changing;
mod reading;
mod server;

use rmcp::ServiceExt;
use rmcp::service::ServerInitializeError;

use crate::operations::{Invocation, enclosure};
use crate::{Error, Result, text};

/// Serve this directory's history to a coding agent, by the Model Context Protocol on standard input and output
///
/// Its tools are status, runs, log, search, show, diff, mark, undo, redo and restore. None erases history, or reaches
/// outside the recorded directory.
#[derive(clap::Args)]
pub(super) struct Args {
    /// Has no effect, since the protocol is JSON
    #[arg(long)]
    json: bool,
}

pub(super) fn run(invocation: &Invocation, _args: &Args) -> Result<()> {
    let server = server::McpServer::new(enclosure::step_outside(invocation)?);
    let calls = server.calls();
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let outcome = runtime.block_on(async {
        match server.serve(rmcp::transport::stdio()).await {
            Ok(running) => running.waiting().await.map(drop).map_err(failure),
            Err(ServerInitializeError::ConnectionClosed(_)) => Ok(()),
            Err(error) => Err(failure(error)),
        }
    });
    // An undo that has begun is finished. The thread that reads the input is not waited for.
    std::mem::forget(calls.lock());
    runtime.shutdown_background();
    outcome
}

fn failure(error: impl std::fmt::Display) -> Error {
    let cause = text::escape(bounds::shortened(&error.to_string()).as_bytes());
    Error::new(format!("the conversation with the client has failed: {cause}"))
        .hint("an agent starts this command, and speaks MCP on its standard input")
}
