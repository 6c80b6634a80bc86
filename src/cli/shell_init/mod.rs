use std::ffi::OsString;
use std::path::{Path, PathBuf};

use crate::Result;
use crate::operations::prompt;

/// What the hooks take for "enter the directory again".
const REENTER: i32 = 10;

/// Print a prompt hook, for your shell's start-up file
///
/// The hook enters the current directory again when it has been mounted or remounted under the shell, and says when
/// an enabled directory is not being recorded.
#[derive(clap::Args)]
#[command(after_help = "\
In ~/.bashrc:                   eval \"$(everfs shell-init bash)\"
In ~/.zshrc:                    eval \"$(everfs shell-init zsh)\"
In ~/.config/fish/config.fish:  everfs shell-init fish | source")]
pub(super) struct Args {
    shell: HookedShell,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
}

#[derive(Clone, Copy, clap::ValueEnum, serde::Serialize)]
#[serde(rename_all = "lowercase")]
enum HookedShell {
    Bash,
    Zsh,
    Fish,
}

pub(super) fn run(args: &Args) -> Result<()> {
    let script = match args.shell {
        HookedShell::Bash => include_str!("hook.bash"),
        HookedShell::Zsh => include_str!("hook.zsh"),
        HookedShell::Fish => include_str!("hook.fish"),
    };
    if args.json {
        return out!("{}", serde_json::json!({ "shell": args.shell, "script": script }));
    }
    super::output::write(script.as_bytes())
}

/// The shell's `$PWD`, if the command line is the hooks' `everfs prompt -- PWD`. It is read by hand,
/// because setting up the parser of every command would be much of a prompt's time.
pub(super) fn path_from_hook() -> Option<PathBuf> {
    let words: Vec<OsString> = std::env::args_os().collect();
    match &words[..] {
        [_, command, dashes, path] if command == "prompt" && dashes == "--" => Some(path.into()),
        _ => None,
    }
}

/// The hook shows what this prints whenever that differs from the time before.
pub(super) fn before_prompt(path: &Path) -> Result<()> {
    let advice = prompt::advise(path);
    if let Some(dir) = advice.unrecorded {
        out!("everfs: {dir} is enabled, but is not being recorded; `everfs mount --all` starts it")?;
    }
    if advice.should_reenter {
        std::process::exit(REENTER);
    }
    Ok(())
}
