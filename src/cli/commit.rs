use std::path::PathBuf;

use everfs::git::Repository;
use everfs::workspace::{Capture, Request};
use everfs::{Context, Result};

use super::target::Place;

/// Capture a workspace as a Git commit, and print its id
#[derive(clap::Args)]
pub struct Args {
    /// The commit message
    #[arg(short, long, value_name = "MSG", allow_hyphen_values = true)]
    message: String,
    /// Create this branch at the commit, or move it forward to it
    #[arg(long, value_name = "B")]
    branch: Option<String>,
    /// The repository to commit to, for a workspace on a past moment
    #[arg(long, value_name = "R")]
    repo: Option<PathBuf>,
}

pub fn run(place: &Place, args: Args) -> Result<()> {
    let mount = super::workspace::find(place)?;
    let repository = args.repo.map(|path| Repository::open(&place.resolve(&path)?)).transpose()?;
    let capture =
        Capture { mountpoint: &mount.mountpoint, message: &args.message, branch: args.branch.as_deref(), repository };
    let Some(commit) = capture.run(&mount.client.service(&Request::Describe)?)? else {
        note!("nothing to commit");
        return Ok(());
    };
    let noted: Result<()> = mount.client.service(&Request::Committed(commit.clone()));
    out!("{commit}")?;
    noted.context(|| "the commit was made, but the workspace could not note it")
}
