//! Colour, the pager, progress, and what else only a terminal gets.

use everfs_testkit::fixtures::recorded;
use everfs_testkit::{Outcome, eventually};
use rstest::rstest;

use crate::screen::Screen;

#[rstest]
#[case::terminal("everfs COMMAND", true)]
#[case::own_options_for_less("LESS=FX everfs COMMAND", true)]
#[case::declined("NO_COLOR=1 everfs COMMAND", false)]
#[case::never("everfs COMMAND --color=never", false)]
#[case::pipe("everfs COMMAND | cat", false)]
#[case::forced_into_a_pipe("NO_COLOR=1 everfs COMMAND --color=always | cat", true)]
fn colour_is_as_in_git(#[case] line: &str, #[case] is_coloured: bool) {
    let sandbox = recorded("echo one > f");
    sandbox.in_dir("echo two > f");
    let commands = ["log", "diff", "grep one", "blame f", "status"];
    let script: Vec<String> = commands
        .iter()
        .map(|command| format!("clear; {}; echo 'ran {command}'; read", line.replace("COMMAND", command)))
        .collect();
    let screen = Screen::running(&sandbox, &script.join("; "));
    for command in commands {
        screen.shows(&[&format!("ran {command}"), "!ESC"]);
        assert_eq!(screen.with_colours().contains('\x1b'), is_coloured, "{command}");
        screen.press("Enter", &[]);
    }
}

#[test]
fn long_output_waits_in_the_pager_which_an_interrupt_does_not_end() {
    let sandbox = recorded("seq -f 'line %g' 50000 > f");
    let screen = Screen::running(&sandbox, "trap : INT; everfs show f");
    screen.shows(&["line 1\n", "line 23\n", "!exit"]).press("C-c", &[]);
    // The pager may drop keys that come with the interrupt.
    eventually("the pager goes on", || screen.press("200g", &["!exit"]).text().contains("line 210"));
    screen.press("q", &["exit 0"]);
}

#[rstest]
#[case::chosen("PAGER='sed s/^/paged:/' everfs show f", "paged:one")]
#[case::own_first("PAGER=false EVERFS_PAGER='sed s/^/own:/' everfs show f", "own:one")]
#[case::declined("PAGER=false everfs --no-pager show f", "one")]
#[case::empty("PAGER= everfs show f", "one")]
#[case::not_installed("PAGER=no-such-pager everfs show f", "one")]
#[case::pipe("PAGER=false everfs show f | cat", "one")]
fn the_pager_is_the_users_choice(#[case] script: &str, #[case] expected: &str) {
    let sandbox = recorded("echo one > f");
    assert_eq!(
        Screen::running(&sandbox, script)
            .shows(&["exit"])
            .text()
            .lines()
            .take(2)
            .map(str::trim_end)
            .collect::<Vec<_>>(),
        [expected, "exit 0"]
    );
}

#[rstest]
fn a_pager_that_fails_fails_the_command(#[values("false", "cat > /dev/null; exit 1")] pager: &str) {
    let sandbox = recorded("echo one > f");
    Screen::running(&sandbox, &format!("PAGER='{pager}' everfs show f")).shows(&["failed with status 1", "\nexit 1"]);
}

#[test]
fn content_cannot_command_the_terminal() {
    let sandbox = recorded(r"printf 'evil \e]2;taken\a\n' > f");
    let script = "export PAGER=cat; everfs show f; everfs diff; everfs log -p; everfs grep evil; everfs blame f";
    let screen = Screen::running(&sandbox, script);
    screen.shows(&["exit 0"]);
    assert_eq!(screen.text().matches(r"\u{1b}]2;taken\u{7}").count(), 5);
    assert!(!screen.title().contains("taken"));
}

#[test]
fn a_time_is_echoed_as_it_was_understood() {
    let sandbox = recorded("echo one > f");
    Screen::running(&sandbox, "everfs log --since 24.3.2020; everfs diff 25.3.2020")
        .shows(&["24.3.2020 is Tuesday 2020-03-24 00:00:00 UTC", "25.3.2020 is Wednesday"]);
    assert_eq!(sandbox.everfs("-C d log --since 24.3.2020").remarks(), "");
}

#[test]
fn a_wait_for_the_index_shows_progress_and_leaves_no_trace() {
    let sandbox = recorded("echo one > f");
    let store = sandbox.store();
    sandbox.everfs("unmount d").succeeds();
    // The command waits for the store for as long as this holds it.
    let holder = sandbox.spawn(&format!("exec 9< {store}; flock 9; echo held; read"));
    holder.await_line("held");
    let screen = Screen::running(&sandbox, "everfs log");
    screen.shows(&["indexing the latest changes"]);
    drop(holder);
    screen.shows(&["create f", "exit 0", "!indexing"]);
}

#[test]
fn status_is_a_summary_that_warns_when_the_keeper_is_gone() {
    let sandbox = recorded("echo one > f");
    let script = "for i in 1 2 3; do clear; everfs status; read; done";
    let screen = Screen::running(&sandbox, script);
    screen.shows(&["Recording /", "History up to seq 2, in", "--json has the detail", "!keeper", "!pijul_seq"]);

    sandbox.sh(&format!("kill -9 {}", sandbox.status("d")["keeper_pid"]));
    eventually("the keeper has gone", || sandbox.status("d")["keeper_pid"].is_null());
    screen.press("Enter", &["warning: the keeper is gone"]);
    assert!(sandbox.everfs("status d").succeeds().contains("\nwarnings       the keeper is gone"));
    assert!(sandbox.everfs("status d --json").remarks().contains("the keeper is gone"));

    sandbox.everfs("upgrade d").succeeds();
    screen.press("Enter", &["--json has the detail", "!keeper"]);
}

#[test]
fn status_says_how_the_backup_is_doing() {
    let sandbox = recorded("echo one > f");
    let summary = || sandbox.everfs("status d --color=always").succeeds().replace("\x1b[m", "");
    assert!(summary().contains("Backup   none; `everfs backup URL`"), "{}", summary());

    sandbox.sh("mkdir disk; everfs -C d backup file://$PWD/disk --key-file $PWD/key --wait");
    eventually("the backup is up to date", || summary().contains("Backup   up to date, at file:///"));

    sandbox.sh("mv disk unplugged; touch disk; echo two > d/f");
    eventually("the backup fails", || summary().contains("failing, at file:///"));
    let failing = summary();
    assert!(failing.contains("it lacks") && failing.matches("warning:").count() == 1, "{failing}");

    sandbox.everfs("unmount d").succeeds();
    assert!(summary().contains("behind, at file:///"), "{}", summary());
}
