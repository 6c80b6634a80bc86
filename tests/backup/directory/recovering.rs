//! What `recover` gives.

use everfs_testkit::fixtures::recorded;
use everfs_testkit::{Outcome, assert_output, assert_same};

use crate::common::{self, recovered};
use crate::kit::{backed_up, objects, plain_text};

#[test]
fn everything_comes_back_and_goes_on() {
    let sandbox = recorded("");
    common::lose_everything_and_recover(&sandbox, &format!("file://{}", sandbox.path("disk").display()));
}

#[test]
fn an_earlier_moment_comes_with_all_of_history() {
    let sandbox = backed_up("echo one > file; echo same > other; ln other twin");
    sandbox.in_dir("everfs mark early; echo two > file; echo new > new; everfs backup --wait");
    assert_output!(sandbox.everfs("recover ./disk r --key-file key --at soon").fails(), @"
    error: there is no mark named soon, nor is that a seq, an age or a time
    hint: the latest marks are early; a REV is a seq from `everfs log`, a mark, an age (10m, 2 hours ago), a local time (14:05, 2026-03-01 14:05) or RFC 3339
    ");
    sandbox.everfs("recover ./disk r --key-file key --at early --no-backup").succeeds();
    assert_eq!(sandbox.sh("cd r; cat *"), "one\nsame\nsame\n");
    sandbox.everfs("mount r").succeeds();
    let log = sandbox.everfs("-C r log --json").json();
    let saves: Vec<String> = log.iter().take(4).map(|save| format!("{} {}", save["kind"], save["path"])).collect();
    assert_eq!(saves, [r#""delete" "new""#, r#""modify" "file""#, r#""create" "new""#, r#""modify" "file""#]);
}

#[test]
fn a_directory_with_files_or_a_history_is_refused() {
    let sandbox = backed_up("echo one > file");
    sandbox.sh("mkdir full; echo mine > full/.hidden");
    assert_output!(sandbox.everfs("recover ./disk full --key-file key").fails(), @"
    error: [SANDBOX]/full is not empty
    hint: give a new or empty directory
    ");
    assert_eq!(sandbox.sh("ls -A full; cat full/.hidden"), ".hidden\nmine\n");
    assert_output!(sandbox.everfs("recover ./disk d --key-file key").fails(), @"
    error: [SANDBOX]/d is mounted
    hint: give a new directory
    ");
    sandbox.sh("everfs unmount d; rm -r d");
    sandbox.everfs("recover ./disk d --key-file key").fails_with("still has a history on this machine");
    sandbox.sh("test ! -e d; everfs drop d --yes");
    assert_output!(sandbox.everfs("recover ./disk d --key-file key").succeeds(), @"
    recovered 1 path into [SANDBOX]/d, as at seq 2
    history reaches seq 2, and was last backed up at [TIME]
    `everfs mount` goes on recording, and takes the backup over with the first change
    ");
}

#[test]
fn an_interrupted_download_goes_on_without_what_it_has() {
    let sandbox = backed_up("head -c 14000000 /dev/urandom > large");
    let data = objects(&sandbox, "data");
    // The journal is fetched first, and then the packs in order.
    let is_of_packs = |name: &&String| sandbox.path("disk").join(name).metadata().unwrap().len() > 100_000;
    let last = data.iter().rfind(is_of_packs).unwrap();
    let others: Vec<&str> = data.iter().filter(|name| *name != last).map(String::as_str).collect();
    sandbox.sh(&format!("everfs unmount d; mv disk/{last} aside"));
    sandbox.everfs("recover ./disk r --key-file key").fails_with("is missing");
    sandbox.sh(&format!("test ! -e r; mv aside disk/{last}; cd disk; rm {}", others.join(" ")));
    assert_same(&recovered(&sandbox, "./disk", "r"), &sandbox.tree("d"), "the recovery");
}

/// Each system call of these kinds is the last in its turn.
#[test]
fn a_recovery_that_is_killed_at_any_step_finishes_when_run_again() {
    let sandbox = backed_up("mkdir -p a/b; echo one > a/b/file; echo two > c; ln c e; chmod 555 a");
    let tree = sandbox.tree("d");
    let log = sandbox.everfs("-C d log --json").succeeds();
    for call in ["renameat2", "rename", "linkat", "mkdirat", "syncfs", "rmdir"] {
        let mut kills = 0;
        loop {
            let dir = format!("{call}{kills}");
            let recover = format!("everfs recover ./disk {dir} --key-file key --no-backup");
            if sandbox.holds(&format!("strace -o trace -e inject=?{call}:signal=KILL:when={} {recover}", kills + 1)) {
                break;
            }
            assert!(sandbox.read("trace").contains("killed by SIGKILL"), "{}", sandbox.read("trace"));
            kills += 1;
            sandbox.sh(&recover);
            assert_same(&sandbox.tree(&dir), &tree, &dir);
            sandbox.sh(&format!("everfs -C {dir} sync"));
            assert_eq!(sandbox.everfs(&format!("-C {dir} log --json")).succeeds(), log, "{dir}");
        }
        // Some processors lack the two old calls.
        assert!(kills > 0 || ["rename", "rmdir"].contains(&call), "nothing called {call}");
    }
}

#[test]
fn half_a_recovery_does_not_pass_for_a_whole_one() {
    let sandbox = backed_up("echo one > a; echo two > b");
    assert!(
        !sandbox.holds("strace -o trace -e inject=renameat2:signal=KILL:when=2 everfs recover ./disk r --key-file key")
    );
    assert_output!(sandbox.everfs("mount r").fails(), @"
    error: the recovery of [SANDBOX]/r has not finished
    hint: run `everfs recover` again, or give it up with `everfs drop DIR`
    ");
    assert!(!sandbox.everfs("list").succeeds().contains(sandbox.path("r").to_str().unwrap()));
    sandbox.sh("everfs drop r --yes; test -z \"$(find data -name '*.recovering')\"");
}

/// The shell stands for the agent.
#[test]
fn turns_come_back_and_a_forgotten_prompt_does_not() {
    let sandbox = backed_up("echo one > file");
    sandbox.in_dir(
        r#"hook() { jq -n --arg event $1 --arg prompt "${2-}" --arg cwd $PWD \
               '{hook_event_name: $event, prompt: $prompt, cwd: $cwd, session_id: "s"}' > ../event; everfs hook claude < ../event; }
           hook UserPromptSubmit 'the token is hunter2-hunter2'; echo token=hunter2-hunter2 > .env; echo two > file; hook Stop
           hook UserPromptSubmit 'never ends'; echo new > new; everfs backup --wait
           cp -a ../disk ../early"#,
    );
    let turns = |dir: &str| {
        let runs = sandbox.everfs(&format!("-C {dir} undo --list --json")).json();
        let mut turns: Vec<String> = runs.iter().map(|run| format!("{} {}", run["agent"], run["prompt"])).collect();
        turns.sort();
        turns.join("\n")
    };
    sandbox.sh("everfs recover ./early r --key-file key --no-backup; everfs mount r");
    assert_output!(turns("r"), @r#"
    "claude" "never ends"
    "claude" "the token is hunter2-hunter2"
    "#);
    // The turn that was going on owns nothing here.
    sandbox.sh("echo mine > r/mine; everfs -C r undo 2; everfs -C r undo 1");
    assert_eq!(sandbox.sh("cd r; ls -A; cat file"), "file\nmine\none\n");

    sandbox.in_dir("rm .env; everfs forget .env --yes");
    assert!(!plain_text(&sandbox).contains("hunter2"));
    recovered(&sandbox, "./disk", "r2");
    assert_eq!(turns("r2"), turns("d"));
}

#[test]
fn a_second_recovery_is_refused_and_leaves_the_first_alone() {
    let sandbox = backed_up("echo one > file");
    // The first is killed with its lock taken and nothing fetched. `flock` then stands for it.
    assert!(!sandbox.holds("strace -o trace -e inject=flock:signal=KILL everfs recover ./disk r --key-file key"));
    sandbox
        .try_sh("flock data/everfs/*.recovering everfs recover ./disk r --key-file key")
        .fails_with("another command");
    sandbox.sh("test -d data/everfs/*.recovering");
}
