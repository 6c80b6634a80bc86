use std::path::{Path, PathBuf};

use clap_complete::Shell;
use everfs::{Context, Result};

/// Write man pages, shell completions and the command reference
#[derive(clap::Args)]
pub struct Args {
    dir: PathBuf,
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

pub fn run(mut root: clap::Command, args: Args) -> Result<()> {
    let made = |name: &str| {
        let dir = args.dir.join(name);
        std::fs::create_dir_all(&dir).cannot("create", &dir).map(|()| dir)
    };
    let (man, completions) = (made("man")?, made("completions")?);
    clap_mangen::generate_to(root.clone(), &man).cannot("write to", &man)?;
    for shell in [Shell::Bash, Shell::Zsh, Shell::Fish] {
        clap_complete::generate_to(shell, &mut root.clone(), "everfs", &completions)
            .cannot("write to", &completions)?;
    }
    root.build();
    let page = Path::join(&args.dir, "commands.md");
    std::fs::write(&page, reference(&mut root)).cannot("write", &page)
}
