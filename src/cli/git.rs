use everfs::{Error, Result};

use super::target::Place;

#[derive(clap::Args)]
pub struct Args {}

pub fn run(_: &Place, _: Args) -> Result<()> {
    Err(Error::new("not built yet"))
}
