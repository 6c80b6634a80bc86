//! Each action of `browse`, in a real terminal of 80 by 24.

use everfs_testkit::fixtures::recorded;
use everfs_testkit::{Outcome, Sandbox, assert_same};

use crate::screen::Screen;

fn browse(sandbox: &Sandbox) -> Screen<'_> {
    let screen = Screen::running(sandbox, "everfs browse");
    screen.shows(&["? help", "q quit"]);
    screen
}

#[test]
fn keys_move_through_the_saves_and_their_diffs() {
    let sandbox = recorded("echo start > f");
    sandbox
        .in_dir(r"for i in $(seq 30); do echo v$i > f; done; { seq -f 'row %g' 40; printf '\e[2J\n'; } | dd of=long");
    let screen = browse(&sandbox);
    screen.shows(&["Saves (32)", "█", "+row 1\n", "more: space", "!+row 12\n"]);
    screen.press("Space", &["+row 12\n", "!+row 1\n"]).press("b", &["+row 1\n"]);
    screen.press("J J J", &["!+row 1\n", "+row 2\n"]).press("K", &["+row 1\n"]);
    screen.press("Space Space Space", &[r"+\u{1b}[2J"]);
    screen
        .press("Down", &["-v29\n", "+v30\n"])
        .press("j j", &["+v28\n"])
        .press("k", &["+v29\n"])
        .press("Up", &["+v30\n"]);
    screen.press("PageDown", &["+v21\n"]).press("PageUp", &["+v30\n"]);
    screen.press("G", &["+start\n"]).selects("(import)").press("g", &["+row 1\n"]);
    screen.press("'?'", &["Keys", "Undo one hunk", "q Quit", "Any key goes back"]).press("x", &["Saves (32)"]);
    sandbox.in_dir("touch later");
    screen.press("l", &["Saves (33)"]).selects("later");
    screen.press("q", &["exit 0"]);
}

#[test]
fn a_long_path_is_shortened_in_the_middle_and_a_tiny_window_does_no_harm() {
    let sandbox = recorded("p=start/$(printf 'deeper/%.0s' {1..20}); mkdir -p $p; echo $p > path");
    sandbox.in_dir("touch $(cat path)/the-name.rs");
    let screen = browse(&sandbox);
    screen.selects("start/deep").selects("…").selects("/the-name.rs").selects("touch");
    screen.resize(3, 2);
    screen.press("j v j", &[]);
    screen.resize(80, 24);
    screen.shows(&["Files as of"]).press("C-c", &["exit 0"]);
}

#[test]
fn a_run_is_a_group_that_opens_is_undone_and_is_redone() {
    let sandbox = recorded("seq 9 > a; echo b > b");
    sandbox.in_dir("everfs run -- sh -c 'sed -i s/1/oops/ a; rm b'; sed -i s/9/mine/ a");
    let screen = browse(&sandbox);
    screen.shows(&["Saves (4)"]).press("j", &["+oops", "deleted file"]).selects("▸ sh -c sed").selects("run 1");
    screen.press("Enter", &["Run 1: sh -c", "(2)", "delete b", "modify a"]).press("Escape", &["Saves (4)"]);
    screen.press("u", &["Undo run 1? y/n", "Would change", "create b"]).press("n", &["nothing was changed"]);
    assert!(!sandbox.path("d/b").exists());
    screen.press("u", &["Undo run 1? y/n"]).press("y", &["undid run 1", "1 undone"]);
    assert_eq!(sandbox.in_dir("sed -n '1p; $p' a; cat b"), "1\nmine\nb\n");
    screen.press("U", &["Redo what was undone last? y/n"]).press("y", &["redid", "!1 undone"]);
    assert_eq!(sandbox.in_dir("head -n 1 a; ls"), "oops\na\n");
}

#[test]
fn one_hunk_is_undone_and_a_conflict_is_explained() {
    let sandbox = recorded("seq 20 > f");
    sandbox.in_dir("sed -i 's/^2$/first/; s/^19$/second/' f");
    let screen = browse(&sandbox);
    screen.press("p", &["Hunk 1 of 2", "-first"]).press("Escape", &["nothing was changed"]);
    screen.press("p", &["Hunk 1 of 2"]).press("n", &["Hunk 2 of 2", "-second"]).press("y", &["undid a hunk of save"]);
    assert_eq!(sandbox.in_dir("sed -n '2p; 19p' f"), "first\n19\n");

    sandbox.in_dir("sed -i s/first/again/ f");
    screen.press("l", &["+again"]).press("j j", &["+first"]).press("u", &["error: nothing was changed", "by sed"]);
    screen.press("g u", &["Undo save"]).press("y", &["undid save"]);
    assert_eq!(sandbox.in_dir("sed -n 2p f"), "first\n");
}

#[test]
fn a_file_is_restored_to_a_save_or_to_before_it() {
    let sandbox = recorded("echo one > f");
    sandbox
        .in_dir("vim -u NONE -es -c 'set backupcopy=no writebackup backupskip=' -c s/one/two/ -c wq f; echo three > f");
    let screen = browse(&sandbox);
    screen.shows(&["Saves (3)", "!f~"]).press("a", &["All saves", "f~"]).press("a", &["Saves (3)"]);
    screen.press("r", &["nothing to change"]);
    screen.press("j r", &["Restore f as of", "modify f"]).press("y", &["restored f", "Saves (4)"]);
    assert_eq!(sandbox.read("d/f"), "two\n");
    screen.press("j j", &["-one", "+two"]).press("R", &["Restore f as of"]).press("y", &["restored f", "Saves (5)"]);
    assert_eq!(sandbox.read("d/f"), "one\n");
}

#[test]
fn deleted_files_and_a_whole_burst_come_back() {
    let sandbox = recorded("mkdir src; for i in $(seq 12); do echo $i > src/f$i; done; echo precious > lost");
    let whole = sandbox.tree("d");
    sandbox.in_dir("rm -r src; unlink lost");
    let screen = browse(&sandbox);
    screen.press("d", &["Deleted files (13)", "-precious"]).press("r", &["Restore lost as of"]);
    screen.press("y", &["restored lost", "Deleted files (12)"]).press("d", &["Saves (4)"]);
    screen.press("j j", &[]).selects("src/ (13 changes after").press("Enter", &["Saves in src/", "(13)"]);
    screen
        .press("Left", &["Saves (4)"])
        .press("r", &["Restore src as of", "create src/f1"])
        .press("y", &["restored src"]);
    assert_same(&sandbox.tree("d"), &whole, "after both restores");
}

#[test]
fn a_search_finds_a_lost_line_and_brings_its_file_back() {
    let sandbox = recorded("{ seq 50; echo 'fn Lost() {'; echo 'the body'; } > f");
    sandbox.in_dir("seq 50 > f");
    let screen = browse(&sandbox);
    screen.press("/ x BSpace 'lost('", &["Search all versions for: lost("]);
    screen.press("Enter", &["Lines with lost( (1)", "52 the body"]).selects("gone").selects("f:51");
    screen.press("r", &["Restore f as of"]).press("y", &["restored f"]).selects("now");
    assert!(sandbox.read("d/f").ends_with("the body\n"));
    screen.press("/ '^the.b' Enter", &["Lines with ^the.b (1)"]).press("/ 'lost()' Enter", &["with lost() (1)"]);
    screen.press("/ absent Enter", &["nothing here"]).press("r", &["error: nothing is selected"]);
}

#[test]
fn saves_are_filtered_by_path_or_program_and_reached_by_time() {
    let sandbox = recorded("echo 1 > notes; echo 1 > code");
    sandbox.in_dir("sed -i s/1/2/ notes; everfs mark lunch; rm code");
    let screen = browse(&sandbox);
    screen.press("f NOT Enter", &["Saves of NOT (2)", "!code"]).press("Escape", &["Saves (5)"]);
    screen.press("f sed Enter", &["Saves of sed (1)"]).press("Escape", &["Saves (5)"]);
    screen.press("t lunch Enter", &["Saves up to lunch (4)", "!delete"]).press("Escape", &["Saves (5)"]);
    screen.press("t '3 days ago' Enter", &["Saves up to 3 days ago (2)"]).press("Escape", &["Saves (5)"]);
    screen.press("t nonsense Enter", &["error: there is no mark"]).press("Escape", &["exit 0"]);
}

#[test]
fn the_tree_of_any_moment_is_walked_read_and_restored_from() {
    let sandbox = recorded("mkdir -p a/b; echo deep > a/b/f; echo top > top");
    sandbox.in_dir("everfs mark then; rm -r a");
    let screen = browse(&sandbox);
    screen.press("v", &["Files as of", "(1)", "1 top", "!a/"]).press("t then Enter", &["(2)", "▸ a/"]);
    screen.press("g Enter", &["▾ a/", "▸ b/"]).press("j Enter", &["▾ b/"]).press("j", &["a/b/f as of", "1 deep"]);
    screen.press("r", &["Restore a/b/f as of"]).press("y", &["restored a/b/f"]);
    assert_eq!(sandbox.read("d/a/b/f"), "deep\n");
    screen.press("g Enter", &["▸ a/", "(2)"]);
}

#[test]
fn a_long_history_is_read_as_it_is_needed() {
    let sandbox = recorded("echo first > f");
    sandbox.in_dir("for i in $(seq 600); do echo $i > f; done");
    browse(&sandbox).shows(&["+)", "+600"]).press("End", &["+first", "!+)"]);
}

/// A script for an agent that has two turns and then waits for a line. Its hooks are its own children.
const AGENT: &str = r#"
hook() { everfs hook claude <<< "{\"session_id\": \"s\", \"cwd\": \"$PWD\", \"hook_event_name\": \"$1\", \"prompt\": \"$2\"}"; }
hook UserPromptSubmit 'Tidy up the notes,\nand do not stop before every last one of them is gone'; rm notes; hook Stop
hook UserPromptSubmit 'Write code'; echo 1 > code; echo 2 > more; hook Stop
echo waiting; read
"#;

#[test]
fn each_turn_of_an_agent_is_a_group_also_inside_a_run() {
    let sandbox = recorded("echo precious > notes");
    sandbox.write("agent", AGENT);
    let agent = sandbox.dir("d").spawn("exec everfs run -- bash ../agent");
    agent.await_line("waiting");
    let screen = browse(&sandbox);
    screen.shows(&["Saves (3)", "turn ▸ claude: Write code turn 3", "▸ claude: Tidy up the notes, and do not …"]);
    screen.press("Enter", &["Turn 3: claude: Write code (2)", "create more"]).press("Escape", &["Saves (3)"]);
    screen.press("j", &["last one of them", "-precious"]);

    agent.send("");
    agent.finish().succeeds();
    screen.press("l", &["Saves (2)"]).selects("▸ bash ../agent").press("Enter", &["Run 1: bash ../agent (2)"]);
    screen.press("j u", &["Undo turn 2? y/n", "create notes"]).press("y", &["undid turn 2", "2 undone"]);
    assert_eq!(sandbox.in_dir("cat notes code"), "precious\n1\n");
}

#[test]
fn restoring_a_group_leaves_other_files_alone() {
    let sandbox = recorded("touch f{1..12} by-run; echo early > mine");
    sandbox.in_dir("rm f*; everfs run -- rm by-run; echo later > mine");
    let screen = browse(&sandbox);
    screen.press("j R", &["Restore by-run as of"]).press("y", &["restored by-run"]);
    screen.press("j j j r", &["Restore 12 paths as of"]).press("y", &["restored 12 paths"]);
    assert_eq!(sandbox.in_dir("ls | wc -l; cat mine"), "14\nlater\n");
}

#[test]
fn it_asks_again_if_a_file_has_changed_since_the_question() {
    let sandbox = recorded("echo old > x");
    sandbox.in_dir("echo new > x");
    let screen = browse(&sandbox);
    screen.press("R", &["Restore x as of"]);
    sandbox.in_dir("echo newest > x");
    screen.press("y", &["Files have changed meanwhile", "y/n"]);
    assert_eq!(sandbox.read("d/x"), "newest\n");
    screen.press("y", &["restored x"]);
    assert_eq!(sandbox.read("d/x"), "old\n");
}

#[test]
fn a_kill_leaves_the_terminal_as_it_was() {
    let sandbox = recorded("echo one > f");
    let screen = Screen::running(&sandbox, "echo earlier; sh -c 'echo $$ > ../pid; exec everfs browse'");
    screen.shows(&["? help", "!earlier"]);
    sandbox.sh("kill $(cat pid)");
    screen.shows(&["earlier\nexit 143", "!? help"]);
}
