//! Bringing a workspace's changes into its directory.

use everfs_testkit::fixtures::recorded;
use everfs_testkit::{Outcome, Sandbox, assert_output, assert_same};
use rstest::rstest;

use crate::repository_of;

const FILES: &str = r"seq 9 > f; mkdir dir; seq 5 > dir/inner; printf '\0one' > binary; ln -s f link";

#[derive(Clone, Copy)]
enum Base {
    Moment,
    Commit,
}

/// The recorded directory `d`, and a workspace on it at each of `names`.
fn workspaces(base: Base, names: &str) -> Sandbox {
    let (sandbox, flag) = match base {
        Base::Moment => (recorded(FILES), "--from"),
        Base::Commit => {
            let sandbox = repository_of(FILES);
            sandbox.sh("mv r d; everfs mount d");
            (sandbox, "--repo")
        }
    };
    sandbox.sh(&format!("for name in {names}; do everfs workspace $name {flag} d; done"));
    if matches!(base, Base::Commit) {
        // Their indexes lie in `d`, and would otherwise be made in the background, in the middle of a test.
        sandbox.sh(&format!("for name in {names}; do git -C $name status; done"));
    }
    sandbox
}

const SURVEY: &str = r"find . -name .git -prune -o -printf '%p %y %m %l\n' | sort; grep -ra --exclude=.git --exclude-dir=.git . . | sort";

#[rstest]
fn three_workspaces_merge_in_turn_and_a_fourth_conflicts_and_changes_nothing(
    #[values(Base::Moment, Base::Commit)] base: Base,
) {
    let sandbox = workspaces(base, "w1 w2 w3 w4");
    sandbox.sh("sed -i s/1/one/ w1/f; sed -i s/5/five/ w2/f; sed -i s/9/nine/ w3/f; sed -i s/5/V/ w4/f; echo harmless > w4/new");
    for name in ["w1", "w2", "w3"] {
        assert_output!(sandbox.everfs(&format!("-C {name} apply")).succeeds(), @"modify    f");
    }
    assert_eq!(sandbox.sh("xargs < d/f"), "one 2 3 4 five 6 7 8 nine\n");
    let before = sandbox.tree("d");
    for flag in ["", "--dry-run"] {
        assert_output!(sandbox.everfs(&format!("-C w4 apply {flag}")).fails(), @"
        error: nothing was changed, because of 1 conflict in [SANDBOX]/d:
          f
            the same lines were changed here
        hint: the work is still in the workspace; make both sides agree on these, and apply again
        ");
    }
    assert_same(&sandbox.tree("d"), &before, "the directory");
    assert_eq!(sandbox.everfs("-C d undo --list --json").json().len(), 3);
    assert_eq!(
        sandbox.sh("everfs -C d undo 2 > /dev/null; everfs -C w4 apply > /dev/null; xargs < d/f"),
        "one 2 3 4 V 6 7 8 nine\n"
    );
    sandbox.assert_exact();
}

#[rstest]
#[case::rename("mv dir moved; mv binary moved/")]
#[case::swap("mv f aside; mv binary f; mv aside binary")]
#[case::modes("chmod +x f binary; chmod 700 dir")]
#[case::kinds("rm -r f dir link binary; mkdir -p f/empty; echo file | tee dir > link; ln -s dir binary")]
#[case::odd_names(r"echo 1 > $'new\nline\xff'; echo 2 > ./-dash; : > empty; ln -sfn nowhere link")]
#[case::large("head -c 3M /dev/urandom > binary")]
fn every_kind_of_change_is_applied_and_can_be_undone(
    #[values(Base::Moment, Base::Commit)] base: Base,
    #[case] work: &str,
) {
    let sandbox = workspaces(base, "w");
    let before = sandbox.in_dir(SURVEY);
    sandbox.dir("w").sh(work);
    let planned = sandbox.everfs("-C w apply --dry-run").succeeds();
    assert_eq!(sandbox.in_dir(SURVEY), before);
    for _ in 0..2 {
        assert_eq!(sandbox.everfs("-C w apply").succeeds(), planned);
        assert!(sandbox.in_dir(SURVEY) == sandbox.dir("w").sh(SURVEY));
        assert_output!(sandbox.everfs("-C w apply").remarks(), @"nothing to change in [SANDBOX]/d");
        sandbox.everfs("-C d undo").succeeds();
        assert_eq!(sandbox.in_dir(SURVEY), before);
    }
}

#[rstest]
#[case::workspace_renames("mv dir new; echo 6 >> new/inner", "sed -i s/1/one/ dir/inner")]
#[case::directory_renames("echo 6 >> dir/inner", "mv dir new; sed -i s/1/one/ new/inner; test ! -e .git || git add -A")]
#[case::name_is_taken(
    "echo 6 >> dir/inner",
    "mv dir new; sed -i s/1/one/ new/inner; test ! -e .git || git add -A; mkdir dir; echo other > dir/inner"
)]
fn an_edit_follows_a_rename_on_the_other_side(
    #[values(Base::Moment, Base::Commit)] base: Base,
    #[case] ours: &str,
    #[case] theirs: &str,
) {
    let sandbox = workspaces(base, "w");
    sandbox.dir("w").sh(ours);
    sandbox.in_dir(theirs);
    let at_old_name = "grep -rs . d/dir || test -e d/dir || echo gone";
    let wanted = if theirs.contains("other") { "d/dir/inner:other\n" } else { "gone\n" };
    assert_eq!(sandbox.sh("everfs -C w apply > /dev/null; xargs < d/new/inner"), "one 2 3 4 5 6\n");
    assert_eq!(sandbox.sh(at_old_name), wanted);
}

#[rstest]
#[case::deleted_there("echo 10 >> f", "rm f", "the workspace changed it, and it was deleted here")]
#[case::deleted_here("rm f", "echo 10 >> f", "the workspace deleted it, and it was changed here")]
#[case::both_made("echo 1 > new", "echo 2 > new", "the workspace made it, and another was made here")]
#[case::no_text("echo 1 >> binary", "echo 2 >> binary", "no text that can be merged")]
#[case::both_renamed("mv f one", "mv f two", "the workspace renamed it, and it was deleted or renamed here")]
#[case::deleted_and_renamed("rm f", "mv f two", "the workspace deleted it, and it was renamed here")]
#[case::replaced("echo 10 >> f", "echo other > f", "the workspace added to it, and it was replaced here")]
#[case::fuller_directory("rm -r dir; touch dir", "touch dir/more", "here it is a directory that holds more")]
#[case::symlink_on_the_way("touch dir/new", "mv dir ../outside; ln -s ../outside dir", "here it is no directory")]
fn a_conflict_is_named_and_nothing_changes(#[case] ours: &str, #[case] theirs: &str, #[case] reason: &str) {
    let sandbox = workspaces(Base::Moment, "w");
    sandbox.dir("w").sh(&format!("{ours}; echo harmless > other"));
    sandbox.in_dir(theirs);
    let before = sandbox.tree("d");
    sandbox.everfs("-C w apply").fails_with(reason);
    assert_same(&sandbox.tree("d"), &before, "the directory");
}

#[rstest]
#[case::untouched("true", "one\n2\n3\n")]
#[case::edited("sed -i s/3/three/ r/a.bat", "one\n2\nthree\n")]
fn a_working_tree_whose_line_endings_git_never_converted_keeps_them(#[case] theirs: &str, #[case] merged: &str) {
    let sandbox = repository_of("echo '*.bat eol=crlf' > .gitattributes; seq 3 | tee a.bat > gone.bat");
    sandbox.sh(&format!("everfs workspace w --repo r; sed -i s/1/one/ w/a.bat; rm w/gone.bat; {theirs}"));
    assert_eq!(sandbox.read("w/a.bat"), "one\r\n2\r\n3\r\n");
    assert_eq!(sandbox.everfs("-C w apply").succeeds(), "delete    gone.bat\nmodify    a.bat\n");
    assert_eq!(sandbox.read("r/a.bat"), merged);
    assert_eq!(sandbox.everfs("-C w apply").succeeds(), "");
}

#[test]
fn a_build_sees_that_an_applied_file_is_new() {
    workspaces(Base::Moment, "w")
        .sh("echo 10 >> w/f; touch -d 2001-01-01 w/f d/f; touch -d '1 second ago' built; everfs -C w apply; test d/f -nt built");
}

#[test]
fn a_file_that_a_program_has_locked_is_a_conflict() {
    let sandbox = workspaces(Base::Moment, "w");
    sandbox.sh("echo 10 >> w/f; echo harmless > w/other");
    let holder = sandbox.spawn("exec 3>> d/f; flock 3; echo locked; read");
    holder.await_line("locked");
    sandbox.everfs("-C w apply").fails_with("it is locked");
    sandbox.sh("test ! -e d/other");
}

#[rstest]
fn work_goes_on_from_the_last_apply(#[values(Base::Moment, Base::Commit)] base: Base) {
    let sandbox = workspaces(base, "w");
    sandbox.sh("sed -i s/1/one/ w/f; echo draft | tee w/new > w/scratch; everfs -C w apply; sed -i s/9/nine/ d/f
        sed -i s/one/uno/ w/f; echo final > w/new; rm w/scratch; everfs -C w apply; test ! -e d/scratch");
    assert_eq!(sandbox.sh("cat d/f d/new | xargs"), "uno 2 3 4 5 6 7 8 nine final\n");
    // A discard starts afresh, and takes nothing back from the directory.
    assert_eq!(sandbox.sh("everfs -C w discard --yes; touch w/later; everfs -C w apply"), "create    later\n");
}

#[rstest]
#[case::the_last("undo 3")]
#[case::the_last_two("undo 3; everfs -C d undo 2")]
#[case::the_middle("undo 2")]
#[case::all("undo 3; everfs -C d undo 2; everfs -C d undo 1")]
fn each_apply_that_was_undone_is_brought_again(#[case] undoing: &str) {
    workspaces(Base::Moment, "w").sh(&format!(
        "for n in 2 5 8; do sed -i s/$n/new$n/ w/f; everfs -C w apply; done
        everfs -C d {undoing}; everfs -C w apply; diff w/f d/f"
    ));
}

#[rstest]
#[case::reverted("sed -i /two/s/.*/2/ f; rm scratch; everfs commit -m tidy")]
#[case::reverted_in_a_commit("sed -i /two/s/.*/2/ f; rm scratch; touch kept; everfs commit -m tidy")]
#[case::changed_again("sed -i s/two/TWO/ f; git add -A; git commit -qm more")]
#[case::amended("sed -i s/two/TWO/ f; git add -A; git commit -q --amend -m other")]
#[case::applied_and_then_changed(
    "sed -i s/two/TWO/ f; git add -A; git commit -qm more; everfs apply; everfs discard --yes
    sed -i s/TWO/II/ f; git commit -qam again"
)]
fn a_discard_that_drops_nothing_changes_nothing_for_the_next_apply(#[case] work: &str) {
    workspaces(Base::Commit, "w").sh(&format!(
        "cd w; sed -i s/2/two/ f; touch scratch; everfs apply; {work}
        everfs discard --yes; everfs apply; diff -r -x .git . ../d"
    ));
}

#[test]
fn a_file_that_an_apply_has_renamed_can_be_renamed_again() {
    workspaces(Base::Moment, "w")
        .sh("cd w; rm binary; mv f dir; everfs apply; mv dir binary; everfs apply; diff -r --no-dereference . ../d");
}

#[test]
fn commits_are_applied_as_files_to_a_working_tree_that_is_recorded_for_that() {
    let sandbox = repository_of(
        "echo '*.o' > .gitignore; echo '*.bat eol=crlf' > .gitattributes; printf '1\\r\\n2\\r\\n3\\r\\n' > a.bat",
    );
    let git_state = "git -C r for-each-ref refs/heads; git -C r ls-files --stage";
    let before = sandbox.sh(git_state);
    sandbox
        .sh("everfs workspace w --repo r; sed -i s/3/three/ r/a.bat; cd w; sed -i s/1/one/ a.bat; git commit -qam one
        everfs discard --yes; mkdir __pycache__; touch new main.o __pycache__/x; everfs apply --dry-run");
    assert!(!sandbox.holds("mountpoint r"));
    assert_output!(sandbox.everfs("-C w apply").remarks(), @"
    recording [SANDBOX]/r
    left out what is ignored or cannot be applied: __pycache__, main.o
    made 2 changes in [SANDBOX]/r; `everfs undo 1` there takes this back
    ");
    assert_eq!(sandbox.read("r/a.bat"), "one\r\n2\r\nthree\r\n");
    assert_eq!(sandbox.sh(git_state), before);
}

#[test]
fn what_cannot_be_applied_is_refused_or_named() {
    let sandbox = repository_of("mkdir node_modules; echo 1 > node_modules/tracked");
    sandbox.sh("git clone -q --bare r bare.git; everfs workspace b --repo bare.git; everfs workspace w --repo r
        echo 2 > w/node_modules/tracked");
    sandbox.everfs("-C b apply").fails_with("has no main working tree");
    sandbox.everfs("-C w apply").fails_with("Git tracks it, but it is not recorded");
    sandbox
        .sh("everfs mount r; everfs workspace m --from r; echo 1 > m/new; git -C m add new; git -C m commit -qm new");
    sandbox.everfs("-C r apply").fails_with("is not a workspace");
    assert!(sandbox.everfs("-C m apply").remarks().contains("the commits and branches in .git stay in the workspace"));
    assert_eq!(sandbox.sh("git -C r status --porcelain"), "?? new\n");
}
