use std::path::{Path, PathBuf};

use clap_complete::Shell;

use crate::{Context, Result};

/// Write man pages, shell completions and the command reference
#[derive(clap::Args)]
pub(super) struct Args {
    dir: PathBuf,
}

pub(super) fn run(mut root: clap::Command, args: &Args) -> Result<()> {
    let man = made(&args.dir.join("man"))?;
    clap_mangen::generate_to(root.clone(), &man).cannot("write to", &man)?;

    let completions = made(&args.dir.join("completions"))?;
    for shell in [Shell::Bash, Shell::Zsh, Shell::Fish] {
        clap_complete::generate_to(shell, &mut root.clone(), "everfs", &completions)
            .cannot("write to", &completions)?;
    }

    root.build();
    let page = args.dir.join("commands.md");
    std::fs::write(&page, reference(&mut root)).cannot("write", &page)
}

fn made(dir: &Path) -> Result<PathBuf> {
    std::fs::create_dir_all(dir).cannot("create", dir)?;
    Ok(dir.into())
}

fn reference(root: &mut clap::Command) -> String {
    let mut page = String::from(
        "# Commands\n\n<!-- Written by `everfs generate DIR` from the help; a test keeps it current. -->\n\n",
    );
    page += &format!("```text\n{}\n```\n", root.render_long_help().to_string().trim_end());
    for command in root.get_subcommands_mut().filter(|command| !command.is_hide_set() && command.get_name() != "help") {
        let help = command.render_help().to_string();
        page += &format!("\n## {}\n\n```text\n{}\n```\n", command.get_name(), help.trim_end());
    }
    page
}
