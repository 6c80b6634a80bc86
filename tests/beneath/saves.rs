//! What is done beneath the mount is recorded as it happens, with no command asking for it.

use everfs_testkit::{Outcome, eventually};
use rstest::rstest;

use crate::kit::Covered;

#[rstest]
fn each_save_is_a_version_however_it_is_made(#[values("fanotify", "inotify")] watch: &str) {
    let dir = Covered::mounted(watch, "echo v0 > f");
    let saves = [
        "echo v1 > f",
        "sed -i s/1/2/ f",
        "mv f f~; echo v3 > f; rm f~",
        "printf v4 | dd of=f conv=notrunc status=none",
        "vim -u NONE -i NONE -es -c 'set backup writebackup' -c 's/4/5/' -c wq f",
    ];
    let mut expected = vec!["v0\n".to_owned()];
    for (number, save) in (1..).zip(saves) {
        dir.beneath(save);
        expected.push(format!("v{number}\n"));
        dir.await_recorded("f", &format!("v{number}\n"));
        let seq = dir.status("d")["seq"].clone();
        assert_eq!(dir.in_dir(&format!("everfs show f --at {seq}")), format!("v{number}\n"));
        // A pause in the middle of moving a file aside would rightly be recorded as a rename.
        if number <= 2 {
            let mut versions = dir.versions("f");
            versions.retain(|version| !version.is_empty());
            assert_eq!(versions, expected);
        }
    }
    dir.in_dir("everfs mark m");
    dir.assert_exact();
}

#[rstest]
fn a_file_that_was_made_and_deleted_can_be_restored(#[values("fanotify", "inotify")] watch: &str) {
    let dir = Covered::mounted(watch, "");
    dir.beneath("mkdir -p new/deep; echo only copy > new/deep/f");
    dir.await_recorded("new/deep/f", "only copy\n");
    let seq = dir.status("d")["seq"].clone();
    dir.beneath("rm -r new");
    dir.await_unrecorded("new/deep/f");
    assert_eq!(dir.in_dir(&format!("everfs restore new --at {seq} >&2; cat new/deep/f")), "only copy\n");
}

#[test]
fn root_is_told_which_program_saved() {
    let dir = Covered::mounted("fanotify", "");
    let editor = dir.spawn("cd beneath; exec tee f");
    editor.send("text");
    dir.await_recorded("f", "text\n");
    assert_eq!(dir.logged("f", "process").last().unwrap(), "tee");
}

#[rstest]
fn a_rename_is_recorded_as_one(#[values("fanotify", "inotify")] watch: &str) {
    let dir = Covered::mounted(watch, "mkdir a; echo one > a/f; echo two > g; echo three > h");
    // The daemon sees them all at once. A move into a directory just as that is being read can pass for a copy.
    let daemon = dir.pid("d");
    dir.beneath(&format!("kill -STOP {daemon}; mv a b; mv g b/g; mkdir new; mv h new/h; kill -CONT {daemon}"));
    dir.in_dir("everfs mark m");
    assert_eq!(dir.logged("b/g", "kind"), ["create", "rename"]);
    assert_eq!(dir.logged("new/h", "kind"), ["create", "rename"]);
    assert_eq!(dir.in_dir("everfs ops | grep -c 'DirRename old_path=a new_path=b'"), "1\n");
    dir.beneath("echo later > b/f");
    dir.await_recorded("b/f", "later\n");
    dir.assert_exact();
}

#[rstest]
fn directories_stay_watched_whoever_makes_or_moves_them(#[values("fanotify", "inotify")] watch: &str) {
    let dir = Covered::mounted(watch, "mkdir -p node_modules/in/deep again");
    dir.in_dir("mkdir -p made/deep; mv made moved; mv node_modules/in .");
    dir.beneath("rmdir again; mkdir again");
    dir.in_dir("mv again replaced; everfs mark m");
    for file in ["moved/deep/f", "in/deep/f", "replaced/f"] {
        dir.beneath(&format!("echo new > {file}"));
        dir.await_recorded(file, "new\n");
    }
}

#[rstest]
fn touching_a_file_makes_no_version(#[values("fanotify", "inotify")] watch: &str) {
    let dir = Covered::mounted(watch, "echo one > f; mkdir sub");
    dir.beneath(": >> f; touch f; chmod 600 f; setfattr -n user.k -v 1 sub; chmod 700 .");
    dir.in_dir("everfs mark m");
    assert!(dir.logged("f", "kind")[1..].iter().all(|kind| kind == "metadata"));
    dir.assert_exact();
}

#[rstest]
fn rules_that_change_beneath_apply_at_the_next_mark(#[values("fanotify", "inotify", "none")] watch: &str) {
    let dir = Covered::mounted(
        watch,
        "mkdir was becomes; touch was/f becomes/f x.log; echo 'Signature: 8a477f597d28d172789f06886806bc55' > was/CACHEDIR.TAG",
    );
    dir.beneath("echo '*.log' > .everfsignore; mv was/CACHEDIR.TAG becomes");
    let recorded = dir.in_dir("everfs mark m >&2; cd .everfs/at/m; find . -type f | sort");
    assert_eq!(recorded, "./.everfsignore\n./becomes/CACHEDIR.TAG\n./was/f\n");
}

#[rstest]
fn a_mark_has_all_that_two_sides_did_at_once(#[values("fanotify", "inotify")] watch: &str) {
    const SHUFFLE: &str = r#"
import os, random, shutil, sys
random.seed(sys.argv[1])
def path(): return "/".join(random.choices("abc", k=random.randint(1, 3)))
def write(mode):
    with open(path(), mode) as file: file.write(str(random.random()))
steps = [lambda: os.makedirs(path()), lambda: os.rename(path(), path()), lambda: os.rename(path(), path()),
         lambda: write("w"), lambda: write("a"), lambda: os.unlink(path()), lambda: os.rmdir(path()),
         lambda: os.chmod(path(), random.choice([0o700, 0o755])), lambda: os.sched_yield()]
for _ in range(700):
    try: random.choice(steps)()
    except OSError: pass
"#;
    let dir = Covered::mounted(watch, "");
    dir.write("shuffle.py", SHUFFLE);
    for round in 0..3 {
        dir.sh(&format!(
            "(cd d; python3 $SCRATCH/shuffle.py through{round}) & (cd beneath; python3 $SCRATCH/shuffle.py {round})
             wait $!; everfs -C d mark m{round}; diff -r d/.everfs/at/m{round} beneath/; diff -r d beneath/"
        ));
    }
}

#[test]
fn a_save_during_a_run_is_seen_by_it_and_survives_its_undo() {
    let dir = Covered::mounted("fanotify", "seq 9 > f");
    let agent = dir.spawn(
        "cd d; everfs run -- sh -c 'cat f f; echo read; until grep -q mine f; do sleep 0.01; done; sed -i s/1/agent/ f'",
    );
    agent.await_line("read");
    dir.beneath("echo mine >> f");
    eventually("the run ends", || dir.holds("grep -q agent beneath/f"));
    agent.finish().success();
    assert_eq!(dir.in_dir("xargs < f"), "agent 2 3 4 5 6 7 8 9 mine\n");
    dir.everfs("-C d undo").succeeds();
    assert_eq!(dir.in_dir("xargs < f"), "1 2 3 4 5 6 7 8 9 mine\n");
}
