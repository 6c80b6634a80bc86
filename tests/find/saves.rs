//! One act is one save, however a program replaces a file.

use everfs_testkit::fixtures::recorded;
use everfs_testkit::{Outcome, assert_output};
use rstest::rstest;

use crate::{listed, newest};

const GOOD: &str = "one\ngood\nthree\n";
const BAD: &str = "one\nbad\nthree\n";

/// With a swap file and a backup, as vim runs for a person.
fn vim(backup_copy: &str) -> String {
    let options = format!("set backupskip= writebackup swapfile updatecount=1 backupcopy={backup_copy}");
    format!("vim -u NONE -i NONE -N -es -c '{options}' -c 'e f' -c preserve -c %s/good/bad/ -c wq")
}

/// The system calls of an editor that cannot be run here, made by one process.
fn calls(steps: &str) -> String {
    format!(
        r#"python3 -c '
import os, shutil
def put(path, mode="w"):
    with open(path, mode) as file: file.write({BAD:?})
{steps}'"#
    )
}

#[rstest]
#[case::vim_renaming(vim("no"))]
#[case::vim_copying(vim("yes"))]
#[case::vim_choosing(vim("auto"))]
#[case::git_checkout("git checkout -q bad -- f".into())]
#[case::git_restore("git restore --source bad f".into())]
#[case::git_switch("git switch -q bad".into())]
#[case::sed("sed -i s/good/bad/ f".into())]
#[case::sed_with_backup("sed -i~ s/good/bad/ f".into())]
#[case::rsync("rsync -I ../bad f".into())]
#[case::rsync_with_backup("rsync -Ib ../bad f".into())]
#[case::rsync_in_place("rsync -I --inplace ../bad f".into())]
#[case::install("install -m 644 ../bad f".into())]
#[case::emacs_first_save(calls(
    r##"os.symlink("me@host.1", ".#f"); put("#f#"); os.rename("f", "f~"); put("f"); os.chmod("f", 0o644)
os.unlink(".#f"); os.unlink("#f#")"##
))]
#[case::emacs_later_save(calls(r#"os.symlink("me@host.1", ".#f"); put("f"); os.unlink(".#f")"#))]
#[case::emacs_precious(calls(r#"shutil.copy("f", "f~"); put("tmpAb12Cd"); os.rename("tmpAb12Cd", "f")"#))]
#[case::jetbrains_safe_write(calls(
    r#"put("f___jb_tmp___"); os.rename("f", "f___jb_old___"); os.rename("f___jb_tmp___", "f")
os.unlink("f___jb_old___")"#
))]
#[case::jetbrains_backup(calls(r#"shutil.copy("f", "f~"); put("f"); os.unlink("f~")"#))]
#[case::vs_code(calls(r#"os.truncate("f", 0); put("f", "r+")"#))]
#[case::vs_code_atomic(calls(r#"put("f.vsctmp"); os.rename("f.vsctmp", "f")"#))]
fn a_replaced_file_has_one_save_and_a_version_before_it(#[case] save: String) {
    let sandbox = recorded(&format!(
        "printf {BAD:?} | tee f > ../bad; git init -q -b bad; git add f; git commit -qm bad
         git switch -qc good; printf {GOOD:?} > f; git commit -qam good"
    ));
    sandbox.in_dir(&format!("everfs mark before; {save}"));
    assert_eq!(sandbox.read("d/f"), BAD);
    let entries = listed(&sandbox, "--since before");
    let outside_git: Vec<&str> = entries.lines().filter(|line| !line.starts_with("git ")).collect();
    assert!(matches!(outside_git[..], [only] if only.starts_with("modify    f  [")), "{entries}");
    assert_eq!(sandbox.logged("f", "kind"), ["create", "modify"]);

    let seq = newest(&sandbox, "f");
    assert_eq!(sandbox.in_dir(&format!("everfs show f --at {seq}^; everfs show {seq}")), format!("{GOOD}{BAD}"));
    for command in ["diff", "diff f", "log -p -n 1 f"] {
        assert_eq!(sandbox.in_dir(&format!("everfs {command} | grep '^[-+][a-z]'")), "-good\n+bad\n", "{command}");
    }
    assert_eq!(sandbox.in_dir("everfs blame f | grep -c import"), "2\n");
    assert_eq!(sandbox.in_dir("everfs grep -l '^good$'"), "f\n");
    assert_eq!(sandbox.in_dir(&format!("everfs undo --save {seq} >&2; cat f")), GOOD);
    assert_eq!(
        sandbox.in_dir(&format!("everfs redo >&2; cat f; everfs restore f --at {seq}^ >&2; cat f")),
        [BAD, GOOD].concat()
    );
}

#[test]
fn what_is_folded_stays_recorded() {
    let sandbox = recorded("echo good > f");
    sandbox.in_dir(&vim("no"));
    for listing in [listed(&sandbox, "--all"), sandbox.logged("", "path").join("\n")] {
        assert!(listing.contains(".f.swp") && listing.contains("f~"), "{listing}");
    }
    assert_eq!(listed(&sandbox, "--deleted"), "");
    assert!(listed(&sandbox, "*.swp").contains("delete    .f.swp"));
}

#[test]
fn a_diff_leaves_out_the_swap_file_of_an_open_editor() {
    let sandbox = recorded("echo one > f");
    sandbox.in_dir("everfs mark m; echo two > f; echo swap > .f.swp");
    assert_output!(sandbox.in_dir("everfs diff --stat 2>&1; everfs diff --stat --all m"), @"
     f | +1 -1
     1 file changed, 1 insertion(+), 1 deletion(-)
    note: 1 editor's scratch file not shown; --all shows them
     .f.swp | +1 -0
     f | +1 -1
     2 files changed, 2 insertions(+), 1 deletion(-)
    ");
}

#[test]
fn separate_acts_stay_apart_and_a_kept_backup_is_named() {
    let sandbox = recorded("echo a > a; echo b > b; echo c > c; echo new > ../new");
    sandbox.in_dir("rm a; cp ../new a; mv b b~; sed -i.bak s/c/C/ c; rsync ../new fresh; cp ../new 4913");
    assert_output!(listed(&sandbox, "-n 6"), @"
    create    4913  [cp]
    create    fresh  [rsync]
    modify    c (the old one is c.bak)  [sed]
    rename    b -> b~  [mv]
    create    a  [cp]
    delete    a  [rm]
    ");
}

#[test]
fn steady_overwrites_are_not_one_save_for_ever() {
    let sandbox = everfs_testkit::fixtures::sandbox();
    sandbox.sh("mkdir d; echo n=.... > d/f; EVERFS_QUIET_MS=400 everfs mount d");
    sandbox.in_dir(
        r#"python3 -c "
import os, time
for n in range(100):
    with open('f', 'r+b') as f: f.seek(2); f.write(b'%04d' % n)
    time.sleep(.05)""#,
    );
    // It goes on for at least 12 quiet periods, and a save lasts for at most six.
    assert!(sandbox.versions("f").len() >= 4, "{:?}", sandbox.versions("f"));
    sandbox.everfs("-C d verify").succeeds();
}
