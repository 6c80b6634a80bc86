//! The ways to say what is to be undone, and what is remembered of that.

use everfs_testkit::fixtures::recorded;
use everfs_testkit::{Outcome, Sandbox, assert_output};
use serde_json::json;

fn undone(sandbox: &Sandbox) -> Vec<bool> {
    sandbox.dir("d").everfs("undo --list --json").json().iter().map(|run| run["undone"] == true).collect()
}

#[test]
fn a_run_that_is_undone_shows_as_such_and_is_not_undone_again() {
    let sandbox = recorded("printf 'a\\nb\\nc\\nd\\n' > f");
    sandbox.in_dir("everfs run -- touch one; everfs run -- sed -i /b/d f; sed -i /a/d f; everfs undo");
    assert_output!(sandbox.dir("d").everfs("undo").remarks(), @"
    run 2 is undone already; `everfs undo 1` takes back run 1, the one before it: touch one
    nothing to change
    ");
    assert_eq!(sandbox.in_dir("cat f | xargs; ls"), "b c d\nf\none\n");
    assert!(sandbox.in_dir("everfs undo --list").ends_with("exit 0      sed -i /b/d f  (undone)\n"));
    let mut first = sandbox.dir("d").everfs("undo --list --json").json().remove(0);
    assert!(first["time"].take().is_string());
    assert_eq!(first, json!({"run": 1, "time": null, "command": ["touch", "one"], "status": 0, "undone": false}));
}

#[test]
fn redo_keeps_what_was_done_after_the_undo_and_can_be_undone_again() {
    let sandbox = recorded("seq 5 > f; echo x > gone");
    sandbox.dir("d").everfs("redo").fails_with("there is no undo to take back");
    sandbox.in_dir("everfs run -- sh -c 'sed -i s/1/run/ f; mv f g; rm gone; echo new > new'");
    sandbox.dir("d").everfs("redo 1").fails_with("run 1 has not been undone");
    sandbox.in_dir("everfs undo; echo mine >> f; everfs redo");
    assert_eq!(sandbox.in_dir("ls | xargs; cat g new | xargs"), "g new\nrun 2 3 4 5 mine new\n");
    assert_eq!(undone(&sandbox), [false]);
    assert_eq!(sandbox.in_dir("everfs undo >&2; ls | xargs; xargs < f"), "f gone\n1 2 3 4 5 mine\n");
}

#[test]
fn a_run_stands_again_when_a_restore_has_taken_back_its_undo() {
    let sandbox = recorded("");
    sandbox.in_dir("everfs run -- touch f; everfs mark m; everfs undo; everfs restore --at m");
    assert_eq!(undone(&sandbox), [false]);
    assert_eq!(sandbox.in_dir("everfs undo >&2; ls"), "");
}

#[test]
fn a_run_inside_another_is_undone_once() {
    let sandbox = recorded("seq 3 > f");
    sandbox.in_dir("everfs run -- sh -c 'everfs run -- sed -i /2/d f; touch outer'; everfs undo 2");
    assert_eq!(undone(&sandbox), [false, true]);
    assert_eq!(sandbox.in_dir("everfs undo >&2; ls; xargs < f"), "f\n1 2 3\n");
    assert_eq!(undone(&sandbox), [true, true]);
}

#[test]
fn some_paths_are_undone_first_and_the_rest_later() {
    let sandbox = recorded("mkdir dir; seq 3 | tee a b dir/f");
    sandbox.in_dir("everfs run -- sh -c 'sed -i /2/d a b; rm -r dir'; everfs undo -- a dir/f");
    assert_eq!(sandbox.in_dir("cat a b dir/f | xargs"), "1 2 3 1 3 1 2 3\n");
    assert_eq!(undone(&sandbox), [false]);
    sandbox.dir("d").everfs("undo -- typo").fails_with("none of these changes is to typo");
    assert_eq!(sandbox.in_dir("sed -i /1/d a; everfs undo; cat a b | xargs"), "modify    b\n2 3 1 2 3\n");
}

#[test]
fn partial_does_what_has_no_conflict_and_lists_the_rest() {
    let sandbox = recorded("echo old | tee fought free");
    sandbox.in_dir("everfs run -- sh -c 'echo run | tee fought free'; everfs run -- sh -c 'echo later > fought'");
    let rest = "error: left out 1 conflict:\n  fought\n    the same lines were changed again, by sh in run 2\n";
    sandbox.dir("d").everfs("undo 1 --partial").fails_with(rest);
    assert_eq!(
        sandbox.in_dir("cat fought free; everfs undo 2 >&2; everfs undo 1 >&2; cat fought"),
        "later\nold\nold\n"
    );
}

#[test]
fn one_save_is_taken_out_of_a_file() {
    let sandbox = recorded("seq 5 > f");
    sandbox.in_dir("sed -i s/1/one/ f; sed -i s/3/oops/ f; echo six >> f");
    let seq = sandbox.logged("f", "seq").remove(2);
    let script =
        format!("everfs undo --save {seq} >&2; everfs undo --save {seq}; xargs < f; everfs redo >&2; xargs < f");
    assert_eq!(sandbox.in_dir(&script), "one 2 3 4 5 six\none 2 oops 4 5 six\n");
    sandbox.dir("d").everfs("undo --save 9999").fails_with("there is no save 9999");
}

#[test]
fn a_stretch_of_time_is_undone_for_one_program_or_for_all() {
    let sandbox = recorded("seq 5 > f");
    sandbox.in_dir(
        "sed -i s/1/early/ f; everfs mark a; sed -i s/3/oops/ f; touch made; everfs mark b; sed -i s/5/late/ f
         everfs undo --from a --to b --process sed",
    );
    assert_eq!(sandbox.in_dir("xargs < f; ls"), "early 2 3 4 late\nf\nmade\n");
    sandbox.dir("d").everfs("undo --from a --process vim").fails_with("no program called vim changed anything then");
    sandbox.dir("d").everfs("undo --from b --to a").fails_with("is before the start");
    assert_eq!(sandbox.in_dir("everfs undo --from a >&2; xargs < f; ls"), "early 2 3 4 5\nf\n");
}

#[test]
fn patch_asks_about_each_hunk_on_a_terminal() {
    let sandbox = recorded("seq 9 > f");
    sandbox.in_dir("everfs run -- sh -c 'sed -i \"s/1/one/; s/9/nine/\" f; touch new'");
    sandbox.dir("d").everfs("undo --patch").fails_with("needs a terminal");
    let shown = sandbox.in_dir("printf 'n\\ny\\nn\\n' | script -qec 'everfs undo --patch' /dev/null");
    assert!(shown.contains("-nine\r\n+9\r\n") && shown.contains("delete new?"), "{shown}");
    assert_eq!(sandbox.in_dir("xargs < f; ls"), "one 2 3 4 5 6 7 8 9\nf\nnew\n");
    assert_eq!(sandbox.in_dir("everfs undo >&2; xargs < f; ls"), "1 2 3 4 5 6 7 8 9\nf\n");
}

#[test]
fn the_diff_of_a_run_has_nobody_else_s_lines() {
    let sandbox = recorded("seq 3 > f");
    sandbox.in_dir(
        "mkfifo ../go ../done; (read < ../go; sed -i s/2/theirs/ f; touch other; echo > ../done) &
         everfs run -- sh -c 'sed -i s/1/one/ f; echo > ../go; read x < ../done; sed -i s/3/three/ f; echo x > new'
         echo later >> f",
    );
    assert_output!(sandbox.in_dir("everfs diff --run 1 | grep -v ^index"), @"
    diff --git a/f b/f
    --- a/f
    +++ b/f
    @@ -1,3 +1,3 @@
    -1
    +one
     theirs
    -3
    +three
    diff --git a/new b/new
    new file mode 100644
    --- /dev/null
    +++ b/new
    @@ -0,0 +1 @@
    +x
    ");
}

#[test]
fn a_change_by_an_unknown_program_stays_and_is_named() {
    // From outside the daemon's pid namespace, a caller has no number.
    let sandbox = everfs_testkit::fixtures::sandbox();
    let said = sandbox.sh(
        "mkdir d; seq 3 > d/f; mkfifo ready go
         unshare --pid --fork --kill-child --mount-proc bash -euc 'everfs mount d >&2; trap \"everfs unmount d >&2\" EXIT
             everfs -C d run -- sh -c \"sed -i s/1/run/ f; : > ../ready; cat ../go\" 2>&1
             everfs -C d undo 2>&1; xargs < d/f' &
         cat ready; init=$(xargs < /proc/$!/task/$!/children); echo mine >> /proc/$init/root$PWD/d/f; : > go; wait $!",
    );
    assert!(said.contains("warning: an unknown program changed 1 path meanwhile, starting with f"), "{said}");
    assert!(
        said.contains("warning: changes by an unknown program during run 1 stay: 1 path, starting with f"),
        "{said}"
    );
    assert!(said.ends_with("1 2 3 mine\n"), "{said}");
}

#[test]
fn a_path_in_a_moved_directory_does_not_move_back_alone() {
    let sandbox = recorded("mkdir src; echo old | tee src/moved src/edited other");
    sandbox.in_dir("everfs run -- sh -c 'mv src lib; echo new | tee lib/edited other'");
    for paths in ["lib/moved", "src/moved", "other lib/moved"] {
        let undo = format!("undo -- {paths}");
        sandbox.dir("d").everfs(&undo).fails_with("/moved only moved with its directory, from src to lib");
    }
    assert!(sandbox.in_dir("everfs undo -- lib/edited 2>&1").contains("the move of src to lib stays"));
    assert_eq!(sandbox.in_dir("everfs undo -- lib >&2; cat src/moved src/edited other | xargs"), "old old new\n");
}

#[test]
fn each_path_that_the_changes_left_alone_is_named() {
    let sandbox = recorded("echo old | tee changed same");
    sandbox.in_dir("everfs run -- sed -i s/old/new/ changed");
    sandbox.dir("d").everfs("undo -- changed typo").fails_with("none of these changes is to typo");
    assert!(sandbox.in_dir("everfs undo -- changed same 2>&1").contains("none of these changes is to same"));
    assert_eq!(sandbox.read("d/changed"), "old\n");
}
