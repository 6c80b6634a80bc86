//! An undo follows files and directories, not their paths.

use everfs_testkit::fixtures::recorded;
use everfs_testkit::{Outcome, assert_output};
use rstest::rstest;

#[rstest]
fn undoing_the_rename_of_a_directory_is_a_rename(#[values("true", "everfs unmount d")] unmount: &str) {
    let sandbox = recorded(
        "mkdir -p app/data app/node_modules; echo data/ > .everfsignore; echo only copy > app/data/db; seq 99999 > app/f",
    );
    let inode = sandbox.in_dir("stat -c %i app/f");
    sandbox.in_dir("everfs run -- mv app old; echo mine > old/mine; everfs mark moved");
    sandbox.sh(&format!("{unmount}; everfs -C d undo"));
    assert_eq!(sandbox.in_dir("find * | sort | xargs"), "app app/data app/data/db app/f app/mine app/node_modules\n");
    assert_eq!(sandbox.in_dir("stat -c %i app/f"), inode);
    assert_eq!(sandbox.logged("--since moved", "kind"), ["rename"]);
}

#[test]
fn an_edit_between_two_of_the_run_s_renames_is_kept() {
    let sandbox = recorded("seq 2 > a");
    sandbox.in_dir(
        "mkfifo ../go ../done; (read < ../go; echo mine >> b; echo > ../done) &
         everfs run -- sh -c 'mv a b; echo > ../go; read x < ../done; mv b c'; everfs undo",
    );
    assert_eq!(sandbox.in_dir("grep . *; ls"), "1\n2\nmine\na\n");
}

#[test]
fn two_files_that_were_swapped_are_swapped_back_and_look_new() {
    let sandbox = recorded("echo a > a; echo b > b; touch -d 2001-01-01 a b");
    sandbox.in_dir("everfs run -- sh -c 'mv a t; mv b a; mv t b'; echo mine >> b; everfs undo");
    assert_eq!(sandbox.in_dir("grep . *; find * -mtime +1"), "a:a\na:mine\nb:b\n");
}

#[test]
fn no_line_goes_into_an_unrelated_file_that_has_taken_the_name() {
    let sandbox = recorded("printf 'header\\nold 1\\nold 2\\n' > b; printf 'new 1\\nnew 2\\n' > c");
    sandbox.in_dir("everfs run -- sed -i 1d b; mv c b");
    assert_output!(sandbox.dir("d").everfs("undo").fails(), @"
    error: nothing was changed, because later changes conflict with undoing run 1:
      b
        it was changed, and then deleted, by mv (pid [PID])
    hint: --force puts these back as they were before the run; history keeps what that overwrites
    hint: --partial does the rest
    ");
    assert_eq!(sandbox.read("d/b"), "new 1\nnew 2\n");
    assert_eq!(sandbox.in_dir("everfs undo --force >&2; grep . *"), "header\nold 1\nold 2\n");
}

#[test]
fn an_earlier_run_is_found_in_files_that_a_later_undo_has_brought_back() {
    let sandbox = recorded("mkdir src; seq 3 > src/f");
    sandbox.in_dir("everfs run -- sed -i s/2/run/ src/f; everfs run -- rm -r src; everfs undo 2; everfs undo 1");
    assert_eq!(sandbox.read("d/src/f"), "1\n2\n3\n");
}

#[test]
fn both_names_of_a_file_lose_the_run_s_line_after_an_editor_has_parted_them() {
    let sandbox = recorded("seq 3 > a; ln a b");
    sandbox.in_dir("everfs run -- sh -c 'echo run >> a'; sed -i s/1/mine/ b; everfs undo");
    assert_eq!(sandbox.in_dir("cat a b | xargs"), "1 2 3 mine 2 3\n");
}

#[test]
fn an_old_file_that_the_run_edited_and_moved_in_from_an_ignored_path_stays() {
    let sandbox = recorded("mkdir private; echo private/ > .everfsignore; echo only copy > private/notes; sleep 0.1");
    sandbox.in_dir(
        "everfs run -- sh -c 'echo more >> private/notes; mv private/notes .; touch private/new; mv private/new .'",
    );
    let said = sandbox.dir("d").everfs("undo").remarks();
    assert!(said.starts_with("warning: notes stays, because the run moved it in from an ignored path"), "{said}");
    assert_eq!(sandbox.in_dir("ls; cat notes"), "notes\nprivate\nonly copy\nmore\n");
}

#[rstest]
#[case::ignored_and_deleted("echo data/ >> .everfsignore; rm -r data")]
#[case::ignored_and_changed("echo data/ >> .everfsignore; echo junk > data/f; touch data/new")]
#[case::tagged("echo Signature: 8a477f597d28d172789f06886806bc55 > data/CACHEDIR.TAG; echo junk > data/f")]
fn what_a_run_has_hidden_from_history_is_undone_too(#[case] damage: &str) {
    let sandbox = recorded("mkdir data; echo only copy > data/f");
    sandbox.in_dir(&format!("everfs run -- sh -c '{damage}'; everfs undo"));
    assert_eq!(sandbox.in_dir("find . -type f | xargs grep -H ''; ls data"), "./data/f:only copy\nf\n");
}

#[test]
fn what_someone_else_has_ignored_since_is_named_and_left() {
    let sandbox = recorded("mkdir data; echo old > data/f");
    sandbox.in_dir("everfs run -- sh -c 'echo run > data/f'; echo data/ > .everfsignore");
    assert_output!(sandbox.dir("d").everfs("undo").fails(), @"
    error: what is ignored now stays as it is: 1 path, starting with data/f
    hint: see .everfsignore; `everfs show` reads what history has
    ");
}

#[rstest]
#[case::by_someone_else("everfs run -- sed -i s/2/bad/ f; mv f f.old; sed s/5/mine/ f.old > f")]
#[case::by_the_run("everfs run -- sh -c 'mv f f.old; sed s/2/bad/ f.old > f'; sed -i s/5/mine/ f")]
fn a_file_is_followed_when_a_script_makes_it_again_from_its_backup(#[case] script: &str) {
    let sandbox = recorded("seq 5 > f");
    assert_eq!(sandbox.in_dir(&format!("{script}; everfs undo >&2; xargs < f")), "1 2 3 4 mine\n");
}

#[test]
fn a_file_that_is_put_aside_for_an_unrelated_one_is_followed_there() {
    let sandbox = recorded("seq 3 > log");
    sandbox.in_dir("everfs run -- sed -i s/2/bad/ log; mv log log.1; echo new > log; everfs undo");
    assert_eq!(sandbox.in_dir("cat log log.1 | xargs"), "new 1 2 3\n");
}

#[rstest]
#[case::moved("echo n > new", "mv new mine; sed -i s/n/z/ mine", "it was made, and then moved, by mv")]
#[case::edited("echo run > f", "sed -i s/run/mine/ f; mv f g", "the same lines were changed again, by sed")]
#[case::mode("chmod 600 f", "chmod 700 f; sed -i s/old/mine/ f", "its mode was changed again, by chmod")]
fn a_conflict_names_the_program_that_caused_it(#[case] run: &str, #[case] later: &str, #[case] reason: &str) {
    let sandbox = recorded("echo old > f");
    sandbox.in_dir(&format!("everfs run -- sh -c '{run}'; {later}"));
    sandbox.dir("d").everfs("undo").fails_with(reason);
}

#[test]
fn someone_s_work_in_a_file_that_the_run_made_and_deleted_is_named() {
    let sandbox = recorded("");
    sandbox.in_dir(
        "mkfifo ../go ../done; (read < ../go; echo mine >> plan; echo > ../done) &
         everfs run -- sh -c 'echo run > plan; echo > ../go; read x < ../done; rm plan'",
    );
    let said = sandbox.dir("d").everfs("undo").remarks();
    assert!(said.starts_with("warning: plan stays deleted, though someone else wrote in it"), "{said}");
    let way_back = said.split('`').nth(1).unwrap();
    assert_eq!(sandbox.in_dir(&format!("{way_back} >&2; xargs < plan")), "run mine\n");
}
