//! Asking before something that cannot be undone.

use std::io::IsTerminal;

use crate::{Context, Error, ErrorKind, Result};

/// A script is never asked anything.
pub(super) fn can_ask() -> bool {
    std::io::stdin().is_terminal() && std::io::stdout().is_terminal()
}

/// Fails unless the answer is yes.
pub(super) fn ask(question: &str) -> Result<()> {
    super::output::write(format!("{question} [y/N] ").as_bytes())?;
    let mut answer = String::new();
    std::io::stdin().read_line(&mut answer).context(|| "cannot read the answer")?;
    if matches!(answer.trim().to_lowercase().as_str(), "y" | "yes") {
        return Ok(());
    }
    Err(Error::of(ErrorKind::Unconfirmed, "nothing was changed"))
}
