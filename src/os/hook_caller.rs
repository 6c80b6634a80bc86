//! Which of this process's ancestors is the agent that has called it as a hook.
//!
//! An agent starts its hook through a shell, and perhaps a wrapper such as `timeout`. Those end along with the hook,
//! so they have to be passed over. Passing over one too many would take the user's own shell for the agent.

use std::fs::File;
use std::os::unix::fs::FileTypeExt;
use std::path::Path;

use super::mount_table::FileId;
use super::processes::ProcessId;

/// These adopt a hook whose agent has gone. Everything else on the machine may descend from them too.
const ADOPTERS: [&str; 7] = ["systemd", "init", "tini", "docker-init", "dumb-init", "catatonit", "everfs-run"];
const SHELLS: [&str; 7] = ["sh", "dash", "bash", "zsh", "fish", "ksh", "ash"];

pub(crate) struct HookCaller {
    pub process: ProcessId,
    /// 1 for the parent.
    pub generations: usize,
}

impl HookCaller {
    /// `input` is what the hook's message came through.
    pub(crate) fn find(input: &File) -> Option<Self> {
        let input = FileId::at(input, "".as_ref())?;
        // By `/proc`, whose numbers may be those of another pid namespace.
        let mut process = ProcessId(std::fs::read_link("/proc/self").ok()?.to_str()?.parse().ok()?);
        let mut generations = 0;
        loop {
            process = process.parent()?;
            generations += 1;
            // The agent has made the hook's input, and what it started for the hook has inherited that.
            let shares_input = FileId::of(&process.file("fd/0")) == Some(input);
            if !shares_input && !is_shell_for_hook(process) && !is_substitution(process) {
                let is_adopter = ADOPTERS.contains(&process.program().name.as_str());
                return (!is_adopter).then_some(Self { process, generations });
            }
        }
    }
}

/// A shell that is given the message inside its script, and does nothing after the hook.
fn is_shell_for_hook(process: ProcessId) -> bool {
    if !SHELLS.contains(&process.program().name.as_str()) {
        return false;
    }
    let words = process.read("cmdline");
    let words = String::from_utf8_lossy(&words);
    let is_script_flag = |word: &&str| word.starts_with('-') && !word.starts_with("--") && word.ends_with('c');
    words.split('\0').skip_while(|word| !is_script_flag(word)).nth(1).is_some_and(ends_with_hook)
}

fn ends_with_hook(script: &str) -> bool {
    let mut calls = script.match_indices(" hook ").filter(|(at, _)| names_everfs(&script[..*at]));
    let Some((at, call)) = calls.next() else { return false };
    let after_agent = script[at + call.len()..].trim_start_matches(|c: char| c.is_ascii_alphabetic()).trim();
    let Some(document) = after_agent.strip_prefix("<<").filter(|rest| !rest.starts_with('<')) else {
        return after_agent.trim_matches([')', '}', ';', ' ', '\n']).is_empty();
    };
    let mut lines = document.lines();
    let delimiter = lines.next().unwrap_or_default().trim_matches([' ', '-', '\'', '"']);
    lines.any(|line| line == delimiter) && lines.next().is_none()
}

fn names_everfs(before_call: &str) -> bool {
    before_call.rsplit(['/', ' ', '\n', '(', '|', ';']).next().is_some_and(|program| program.contains("everfs"))
}

/// The copy of itself that a shell script makes for `$(…)`: its parent reads what it prints.
fn is_substitution(process: ProcessId) -> bool {
    let Some(parent) = process.parent() else { return false };
    let output = process.file("fd/1");
    if process.has_run_a_program() || !is_pipe(&output) {
        return false;
    }
    let pipe = FileId::of(&output);
    FileId::of(&parent.file("fd/1")) != pipe && parent.descriptors().any(|link| FileId::of(&link) == pipe)
}

fn is_pipe(link: &Path) -> bool {
    link.metadata().is_ok_and(|meta| meta.file_type().is_fifo())
}

#[cfg(test)]
mod tests {
    use rstest::rstest;

    use super::*;

    #[rstest]
    #[case::alone("everfs hook claude", true)]
    #[case::quoted("'/my tools/everfs' hook claude\n", true)]
    #[case::piped("printf %s e30= | base64 -d | (everfs hook cursor)", true)]
    #[case::with_a_document("everfs hook cursor <<'END'\n{\"prompt\": \"run everfs hook cursor\"}\nEND\n", true)]
    #[case::work_after_it("echo {} | everfs hook claude; touch a", false)]
    #[case::work_after_a_document("everfs hook claude <<END\n{}\nEND\ncat > a <<END\nb\nEND", false)]
    #[case::work_after_a_string("everfs hook claude <<< {}; touch a", false)]
    #[case::no_hook("my-agent", false)]
    fn a_script_is_the_hooks_own_only_if_nothing_follows_the_hook(#[case] script: &str, #[case] expected: bool) {
        assert_eq!(ends_with_hook(script), expected);
    }
}
