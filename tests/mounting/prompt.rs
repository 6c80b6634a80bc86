//! The hook of `shell-init`, in real shells on a terminal.

use everfs_testkit::fixtures::sandbox;
use everfs_testkit::{Background, Outcome, Sandbox, eventually};
use rstest::rstest;

use crate::login::enable;

const WARNING: &str = "is enabled, but is not being recorded";

/// An interactive shell with the hook. All that it shows goes to the file `screen`.
struct Terminal<'a> {
    sandbox: &'a Sandbox,
    program: Background<'a>,
    commands: u32,
}

impl<'a> Terminal<'a> {
    fn open(sandbox: &'a Sandbox, shell: &str) -> Self {
        let (command, init) = match shell {
            "bash" => ("bash --norc", r#"eval "$(everfs shell-init bash)""#),
            "zsh" => ("zsh -f", r#"eval "$(everfs shell-init zsh)""#),
            _ => ("fish --no-config", "everfs shell-init fish | source"),
        };
        // Unless this directory exists, fish first makes completions from every man page.
        sandbox.sh("mkdir -p data/fish/generated_completions");
        let program = sandbox.spawn(&format!("HOME=$SCRATCH TERM=dumb exec script -qfc 'exec {command}' screen"));
        let mut terminal = Self { sandbox, program, commands: 0 };
        // Twice, as when a start-up file is read again.
        terminal.type_in(init);
        terminal.type_in(init);
        terminal
    }

    /// Returns once the command has ended and a prompt has followed it.
    fn type_in(&mut self, command: &str) {
        self.commands += 1;
        let done = format!("done-{}", self.commands);
        self.program.send(command);
        self.program.send(&format!("touch $SCRATCH/{done}"));
        eventually(&format!("`{command}` has ended"), || self.sandbox.path(&done).exists());
    }

    /// Presses Enter until `condition` holds. On a busy machine, the hook may give up on one prompt.
    fn prompt_until(&mut self, what: &str, condition: impl Fn() -> bool) {
        eventually(what, || {
            self.type_in("");
            condition()
        });
    }

    fn await_reentry(&mut self) {
        eventually("the shell is in the mount", || {
            self.type_in("stat -f -c %T . > $SCRATCH/type");
            self.sandbox.read("type").starts_with("fuse")
        });
    }
}

#[rstest]
fn a_shell_follows_a_mount_and_a_remount(sandbox: Sandbox, #[values("bash", "zsh", "fish")] shell: &str) {
    sandbox.sh("mkdir -p 'd/a b'; ln -s d link");
    let mut terminal = Terminal::open(&sandbox, shell);
    terminal.type_in("cd 'link/a b'; everfs mount $SCRATCH/d");
    terminal.await_reentry();
    terminal.type_in("cp /dev/null first");

    sandbox.kill("d");
    sandbox.everfs("mount d").succeeds();
    terminal.await_reentry();
    terminal.type_in("cp /dev/null second; echo $PWD > $SCRATCH/pwd");
    assert_eq!(sandbox.logged("", "process")[1..], ["cp", "cp"]);
    assert_eq!(sandbox.read("pwd"), format!("{}/link/a b\n", sandbox.root().display()));
}

#[rstest]
fn a_shell_is_told_once_when_an_enabled_directory_is_not_recorded(
    sandbox: Sandbox,
    #[values("bash", "zsh", "fish")] shell: &str,
) {
    let warnings = || sandbox.read("screen").matches(WARNING).count();
    enable(&sandbox, "d");
    let mut terminal = Terminal::open(&sandbox, shell);
    terminal.type_in("cd d");
    terminal.type_in("cd ..; everfs unmount d");
    assert_eq!(warnings(), 0);
    terminal.type_in("cd d");
    terminal.prompt_until("the shell is told", || warnings() > 0);
    terminal.type_in("true");
    assert_eq!(warnings(), 1);
}

#[rstest]
#[case::bash("bash", "")]
#[case::zsh("zsh", "")]
// fish opens its path for every prompt by itself, so only the hook can be shown not to wait.
#[case::fish("fish", "; __everfs_prompt; xargs -a $SCRATCH/run/everfs/*.pid kill -CONT")]
fn a_suspended_daemon_holds_up_no_prompt(sandbox: Sandbox, #[case] shell: &str, #[case] then: &str) {
    sandbox.sh("mkdir -p d/sub");
    let mut terminal = Terminal::open(&sandbox, shell);
    // One command line, so that the first prompt after the mount finds the daemon suspended.
    terminal.type_in(&format!("cd d/sub; everfs mount ..; xargs -a $SCRATCH/run/everfs/*.pid kill -STOP{then}"));
    terminal.type_in("true");
    sandbox.sh("xargs -a run/everfs/*.pid kill -CONT");
    terminal.await_reentry();
}

#[rstest]
fn the_hook_keeps_what_bash_knows_of_the_last_command(sandbox: Sandbox) {
    let seen = sandbox
        .sh(r#"mkdir d; PROMPT_COMMAND='echo $? $OLDPWD'; eval "$(everfs shell-init bash)"; cd /; cd $SCRATCH/d
        everfs mount >&2; trap - ERR; set +e; (exit 7); eval "$PROMPT_COMMAND""#);
    assert_eq!(seen, "7 /\n");
}
