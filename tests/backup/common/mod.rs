//! What a backup must do wherever it is kept. `d` is the recorded directory, and `key` its key.

use everfs_testkit::{Outcome, Sandbox, Tree, assert_same, eventually};

const MARKS: [(&str, &str); 3] = [
    (
        "first",
        r#"mkdir -p src/deep sealed; seq 30000 > src/numbers; echo one > notes; ln notes twin; ln -s src/numbers link
           head -c 6000000 /dev/urandom > large; truncate -s 20M sparse; echo end >> sparse; : > empty
           echo odd > $'new\nline \xff'; setfattr -n user.colour -v red notes; chown 12:34 empty; chmod 4751 large
           echo kept > sealed/file; chmod 555 sealed; chmod 750 ."#,
    ),
    ("second", "everfs run -- sh -c 'sed -i s/^77$/x/ src/numbers; mv src/deep moved; rm link' 2> /dev/null"),
    ("third", "echo two >> notes; everfs run -- rm empty 2> /dev/null; everfs undo 2 &> /dev/null; echo later > later"),
];

pub(crate) fn await_backup(sandbox: &Sandbox, dir: &str) {
    eventually("the backup has everything", || {
        let status = sandbox.status(dir);
        status["backup_seq"] == status["seq"] && status["backup_lag"].is_null()
    });
}

/// Gives the files of `url` in a new directory, which leaves the backup alone.
#[track_caller]
pub(crate) fn recovered(sandbox: &Sandbox, url: &str, dir: &str) -> Tree {
    sandbox.everfs(&format!("recover {url} {dir} --key-file key --no-backup")).succeeds();
    sandbox.tree(dir)
}

/// Works in the mount `d`, loses it with its store, and goes on from the backup.
pub(crate) fn lose_everything_and_recover(sandbox: &Sandbox, url: &str) {
    sandbox.everfs(&format!("-C d backup {url} --key-file ../key")).succeeds();
    let mut trees = Vec::new();
    for (mark, script) in MARKS {
        sandbox.in_dir(&format!("{script}; everfs mark {mark}; everfs backup --wait"));
        trees.push((mark, sandbox.tree("d")));
    }
    let readings = |dir: &str| {
        ["log --json", "ops --json", "mark --list", "undo --list --json"]
            .map(|command| sandbox.everfs(&format!("-C {dir} {command}")).succeeds())
    };
    let before = readings("d");
    sandbox.kill("d");
    sandbox.sh("fusermount3 -uz d; rm -rf d data");

    sandbox.everfs(&format!("recover {url} d --key-file key")).succeeds();
    assert_same(&sandbox.tree("d"), &trees[2].1, "the recovered files");
    assert_eq!(readings("d"), before);
    sandbox.everfs("mount d").succeeds();
    assert_eq!(readings("d"), before, "mounting found changes");
    for (mark, tree) in &trees {
        sandbox.everfs(&format!("-C d replay ../{mark} --at {mark}")).succeeds();
        assert_same(&sandbox.tree(mark), tree, mark);
    }
    sandbox.in_dir("everfs undo 1; seq 30000 | cmp - src/numbers; test -d src/deep -a -L link -a -e later");
    sandbox.in_dir("everfs redo 2; test ! -e empty; everfs run -- touch new");
    assert_eq!(sandbox.everfs("-C d undo --list --json").json().iter().filter(|run| run["run"] == 3).count(), 1);
    sandbox.assert_exact();

    // It goes on backing up unasked.
    await_backup(sandbox, "d");
    assert_same(&recovered(sandbox, url, "again"), &sandbox.tree("d"), "the second recovery");
    assert_eq!(readings("again"), readings("d"));
}

/// Two directories go on from one backup. `objects` describes all that is there.
pub(crate) fn the_second_writer_is_refused(sandbox: &Sandbox, url: &str, objects: impl Fn() -> String) {
    let refusal = "another machine or directory writes its backup to";
    sandbox.in_dir(&format!("echo one > file; everfs backup {url} --key-file ../key --wait"));
    sandbox.sh(&format!(
        "mkdir stranger; everfs mount stranger; everfs recover {url} heir --key-file key; everfs mount heir"
    ));
    // Merely being mounted takes nothing over.
    sandbox.sh("everfs -C heir backup --wait; echo two > d/file; everfs -C d backup --wait");
    let before = objects();
    sandbox.everfs(&format!("-C stranger backup {url} --key-file ../key")).fails_with(refusal);
    assert!(sandbox.status("stranger")["backup"].is_null());
    sandbox.write("heir/file", "heir");
    eventually("the heir is refused", || sandbox.status("heir")["backup_error"].to_string().contains(refusal));
    sandbox.everfs("-C heir backup --wait").fails_with(refusal);
    sandbox.everfs("-C heir backup --check").fails_with(refusal);
    assert_eq!(objects(), before);
    assert_same(&recovered(sandbox, url, "third"), &sandbox.tree("d"), "the backup");
}
