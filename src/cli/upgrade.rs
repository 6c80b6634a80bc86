use std::io::Read;
use std::path::PathBuf;

use everfs::Result;
use everfs::daemon::control::Request;

use super::target::{Mount, Place};

/// Replace a mount's daemon by a new binary, without unmounting
#[derive(clap::Args)]
pub struct Args {
    /// A path in the mount [default: the current directory]
    path: Option<PathBuf>,
    /// The new binary [default: what is now at the path that the daemon was started from]
    #[arg(long, value_name = "B")]
    binary: Option<PathBuf>,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
}

pub fn run(place: &Place, args: Args) -> Result<()> {
    let mount = Mount::require(&place.or(args.path.as_deref())?)?;
    let binary = args.binary.map(|binary| place.resolve(&binary)).transpose()?;
    let reply = mount.client.call(&Request::Upgrade(binary.unwrap_or_default()))?;
    if args.json {
        return out!("{reply}");
    }
    let pause = reply["pause_us"].as_f64().unwrap_or_default() / 1000.0;
    out!("everfs {} is serving, after a pause of {pause:.1} ms", reply["version"].as_str().unwrap_or("?"))
}

/// The running daemon asks its successor this before it lets go.
pub fn check() -> Result<()> {
    let mut state = Vec::new();
    std::io::stdin().read_to_end(&mut state)?;
    out!("{}", everfs::daemon::check_state(&state)?)
}
