//! A turn owns what its agent changes, and nothing else.

use everfs_testkit::{Outcome, assert_output, assert_same, eventually};
use rstest::rstest;
use rustix::process::{Pid, Signal, kill_process};
use serde_json::json;

use crate::kit::{StandIn, hooked, owners, runs};

const THIRTY_LINES: &str = "for n in $(seq 10); do printf 'agent %s.\\n-\\nuser %s.\\n-\\n' $n $n; done > direct
    cp direct shelled; mkdir old; for n in $(seq 10); do echo $n > old/$n; done";

fn shell_work(turn: u32) -> String {
    format!(
        "sed -i 's/^agent {turn}\\./shell did {turn}/' shelled; rm old/{turn}; mkdir new{turn}; seq {turn} > new{turn}/f"
    )
}

fn users_work(turn: u32) -> String {
    format!("sed -i 's/^user {turn}\\./user did {turn}/' direct shelled; echo {turn} >> diary")
}

#[rstest]
fn undoing_turn_seven_of_ten_takes_back_exactly_that(#[values("claude", "codex", "gemini", "cursor")] agent: &str) {
    let sandbox = hooked(&[agent], THIRTY_LINES);
    sandbox.sh("cp -a d all; cp -a d but-seven");
    let stand_in = StandIn::start(&sandbox, agent);
    for turn in 1..=10 {
        stand_in.prompt(&format!("Do step {turn},\nplease"));
        stand_in.edit("direct", &format!("agent {turn}."), &format!("agent did {turn}"));
        sandbox.in_dir(&users_work(turn));
        stand_in.shell(&shell_work(turn));
        stand_in.stop();

        // The same work on plain directories, with and without that turn.
        let agents_work = format!("sed -i 's/^agent {turn}\\./agent did {turn}/' direct; {}", shell_work(turn));
        let unless_seven = if turn == 7 { ":" } else { &agents_work };
        let user = users_work(turn);
        sandbox.sh(&format!("(cd all; {agents_work}; {user}); cd but-seven; {unless_seven}; {user}"));
    }
    assert_eq!(stand_in.finish(), "");
    assert_same(&sandbox.tree("d"), &sandbox.tree("all"), "the ten turns");

    sandbox.everfs("-C d undo 7").succeeds();
    assert_same(&sandbox.tree("d"), &sandbox.tree("but-seven"), "the undo");
    let listed = sandbox.everfs("-C d undo --list").succeeds();
    let runs = runs(&sandbox);
    assert_eq!(runs.len(), 10);
    for (turn, (run, line)) in (1..).zip(runs.iter().zip(listed.lines())) {
        let expected = json!({
            "run": turn, "time": run["time"], "command": [agent], "status": 0, "undone": turn == 7,
            "agent": agent, "session": format!("{agent}-session"), "prompt": format!("Do step {turn},\nplease"),
        });
        assert_eq!(*run, expected);
        let undone = if turn == 7 { "  (undone)" } else { "" };
        assert!(line.ends_with(&format!("ended       {agent}: Do step {turn}, please{undone}")), "{line}");
    }

    sandbox.everfs("-C d redo").succeeds();
    assert_same(&sandbox.tree("d"), &sandbox.tree("all"), "the redo");
    sandbox.assert_exact();
}

#[rstest]
#[case::two_kinds("codex", "second")]
#[case::two_of_a_kind("claude", "second")]
#[case::one_conversation_resumed_twice("claude", "claude-session")]
fn two_agents_and_the_user_stay_apart(#[case] other: &str, #[case] session: &str) {
    let sandbox = hooked(&["claude", other], "");
    let first = StandIn::start(&sandbox, "claude");
    let second = StandIn::start(&sandbox, other);
    second.step(json!(["session", session]));
    first.prompt("one");
    second.prompt("two");
    first.shell("echo > a");
    second.shell("echo > b");
    sandbox.in_dir("echo > mine");
    first.stop();
    first.shell("echo > between");
    second.shell("echo > c");
    assert_eq!(owners(&sandbox), "a:1 b:2 mine:- between:- c:2");
}

#[test]
fn a_process_that_lives_through_turns_works_for_each_in_its_time() {
    let sandbox = hooked(&["claude"], "echo 0 > f");
    let agent = StandIn::start(&sandbox, "claude");
    agent.edit("f", "0", "1");
    agent.prompt("one");
    agent.edit("f", "1", "2");
    agent.stop();
    agent.edit("f", "2", "3");
    agent.prompt("two");
    agent.edit("f", "3", "4");
    assert_eq!(owners(&sandbox), "f:- f:1 f:- f:2");
}

#[rstest]
fn a_missing_end_or_a_doubled_event_does_no_harm(#[values("claude", "codex", "gemini", "cursor")] agent: &str) {
    let sandbox = hooked(&[agent], "");
    let agent = StandIn::start(&sandbox, agent);
    agent.stop();
    agent.prompt("go on");
    agent.step(json!(["again"]));
    agent.shell("echo > a");
    agent.prompt("go on");
    agent.shell("echo > b");
    agent.stop();
    agent.step(json!(["again"]));
    assert_eq!(agent.finish(), "");
    assert_eq!(owners(&sandbox), "a:1 b:2");
    let statuses: Vec<_> = runs(&sandbox).iter().map(|run| run["status"].clone()).collect();
    assert_eq!(statuses, [1, 0]);
}

#[test]
fn cursor_running_the_hooks_of_claude_too_makes_one_turn() {
    let sandbox = hooked(&["claude", "cursor"], "");
    StandIn::start(&sandbox, "cursor").turn("one", "echo > a");
    assert_output!(sandbox.everfs("-C d undo --list").succeeds().trim(), @"1  [TIME]  ended       cursor: one");
}

#[test]
fn an_interrupt_ends_a_turn_of_codex() {
    let sandbox = hooked(&["codex"], "");
    let agent = StandIn::start(&sandbox, "codex");
    agent.prompt("one");
    agent.shell("echo > a");
    agent.step(json!(["interrupt"]));
    agent.shell("echo > b");
    assert_eq!(owners(&sandbox), "a:1 b:-");
}

#[test]
fn the_turn_of_a_killed_agent_can_be_undone() {
    let sandbox = hooked(&["claude"], "echo precious > notes");
    let agent = StandIn::start(&sandbox, "claude");
    agent.prompt("tidy up");
    agent.shell("rm notes");
    drop(agent);
    assert_eq!(runs(&sandbox)[0]["status"], 1);
    sandbox.in_dir("echo > mine");
    let remarks = sandbox.everfs("-C d undo").remarks();
    assert_eq!(remarks.lines().next(), Some("run 1 is the last turn that changed something: claude: tidy up"));
    assert_eq!(sandbox.in_dir("ls"), "mine\nnotes\n");
    assert_output!(sandbox.everfs("-C d undo --list").succeeds().trim(), @"1  [TIME]  cut short   claude: tidy up  (undone)");
}

#[test]
fn two_conversations_in_one_process_are_said_to_overlap() {
    let sandbox = hooked(&["codex"], "");
    let agent = StandIn::start(&sandbox, "codex");
    agent.prompt("one");
    agent.step(json!(["session", "second"]));
    agent.turn("two", "echo > a");
    agent.shell("echo > b");
    assert_output!(agent.finish(), @"everfs: run 1, of another conversation, is still going on in the same process; until this turn ends, what both change counts as run 2");
    assert_eq!(owners(&sandbox), "a:2 b:1");
}

#[test]
fn undo_without_a_number_passes_over_turns_that_changed_nothing() {
    let sandbox = hooked(&["claude"], "");
    let agent = StandIn::start(&sandbox, "claude");
    agent.turn("what is here?", "ls");
    assert_output!(sandbox.everfs("-C d undo").fails(), @"
    error: no turn has changed anything
    hint: `everfs log` shows who changed what, and `everfs restore` goes back
    ");
    agent.turn("make a", "echo > a");
    agent.turn("why?", "ls");
    agent.turn("make b", "echo > b");
    agent.turn("take that back", "everfs undo");
    assert_eq!(sandbox.in_dir("ls"), "a\n");
    // What the agent has undone is a change of that turn like any other.
    sandbox.everfs("-C d undo").succeeds();
    assert_eq!(sandbox.in_dir("ls"), "a\nb\n");
}

#[test]
fn an_interrupted_turn_can_be_undone_and_redone_from_inside_the_agent() {
    let sandbox = hooked(&["claude"], "echo precious > notes");
    let agent = StandIn::start(&sandbox, "claude");
    agent.prompt("tidy up");
    agent.shell("rm notes; echo > junk");
    agent.shell("everfs undo; test \"$(ls)\" = notes");
    agent.shell("everfs undo 2>&1 | grep 'is undone already'; test \"$(ls)\" = notes");
    agent.shell("everfs redo; test \"$(ls)\" = junk");
    agent.stop();
    sandbox.everfs("-C d undo").succeeds();
    assert_eq!(sandbox.in_dir("ls; cat notes"), "notes\nprecious\n");
}

#[rstest]
#[case::plain("everfs run --")]
#[case::confined("everfs run --confine --")]
fn turns_lie_inside_the_run_of_their_agent(#[case] launcher: &str) {
    let sandbox = hooked(&["claude"], "");
    let agent = StandIn::start_with(&sandbox, launcher, "claude");
    agent.turn("one", "echo > a");
    agent.turn("two", "echo > b; everfs run -- touch c");
    assert_eq!(owners(&sandbox), "a:2 b:3 c:4");
    sandbox.everfs("-C d undo").succeeds();
    assert_eq!(sandbox.in_dir("ls"), "a\n");
    assert_eq!(agent.finish(), "");
    sandbox.everfs("-C d undo").succeeds();
    assert_eq!(sandbox.in_dir("ls"), "");
}

#[rstest]
#[case::upgrade(false)]
#[case::crash(true)]
fn a_turn_outlasts_its_daemon(#[case] is_killed: bool) {
    let sandbox = hooked(&["claude"], "");
    let agent = StandIn::start(&sandbox, "claude");
    agent.prompt("one");
    agent.shell("echo > a");
    if is_killed {
        kill_process(Pid::from_raw(sandbox.pid("d")).unwrap(), Signal::KILL).unwrap();
        eventually("a new daemon serves", || sandbox.try_status("d").is_ok_and(|status| status["restarts"] == 1));
    } else {
        sandbox.everfs("-C d upgrade").succeeds();
    }
    agent.shell("echo > b");
    agent.stop();
    agent.shell("echo > c");
    assert_eq!(owners(&sandbox), "a:1 b:1 c:-");
}

#[test]
fn a_turn_cannot_hide_its_work_behind_new_ignore_rules() {
    let sandbox = hooked(&["claude"], "echo precious > notes");
    StandIn::start(&sandbox, "claude").turn("one", "echo notes > .everfsignore; echo ruined > notes");
    sandbox.everfs("-C d undo").succeeds();
    assert_eq!(sandbox.read("d/notes"), "precious\n");
}

#[test]
fn pruning_takes_turns_and_their_prompts() {
    let sandbox = hooked(&["claude"], "");
    let agent = StandIn::start(&sandbox, "claude");
    agent.turn("the-old-prompt", "echo > a");
    let seq = sandbox.status("d")["seq"].clone();
    agent.turn("the new one", "echo > b");
    let store = sandbox.store();
    assert!(sandbox.holds(&format!("grep -rqa the-old-prompt {store}")));
    sandbox.everfs(&format!("-C d prune --before {seq}")).succeeds();
    assert_output!(sandbox.everfs("-C d undo --list").succeeds().trim(), @"2  [TIME]  ended       claude: the new one");
    assert!(!sandbox.holds(&format!("grep -rqa the-old-prompt {store}")));
    sandbox.everfs("-C d undo").succeeds();
    assert_eq!(sandbox.in_dir("ls"), "a\n");
}

#[test]
fn forget_takes_a_secret_out_of_prompts_even_where_it_is_cut() {
    const SECRET: &str = "made-up-0123456789abcdef";
    let sandbox = hooked(&["claude"], "");
    let agent = StandIn::start(&sandbox, "claude");
    agent.turn(&format!("put {SECRET} in .env"), &format!("echo KEY={SECRET} > .env"));
    let padding = "é".repeat(187);
    agent.prompt(&format!("{padding} {SECRET}"));
    assert_eq!(runs(&sandbox)[1]["prompt"], format!("{padding} made-up-0123…"));
    sandbox.in_dir("rm .env; everfs forget .env --yes");
    let prompts: Vec<_> = runs(&sandbox).iter().map(|run| run["prompt"].clone()).collect();
    assert_eq!(prompts, [json!("put (forgotten) in .env"), json!(format!("{padding} (forgotten)"))]);
    assert!(!sandbox.holds(&format!("grep -rqa made-up- {}", sandbox.store())));
}

#[test]
fn a_prompt_stays_text() {
    let sandbox = hooked(&["claude"], "");
    StandIn::start(&sandbox, "claude").turn("\u{1b}[2J$(touch x)\r\n\0日本", "echo > a");
    assert_output!(sandbox.everfs("-C d undo --list").succeeds().trim(), @r"1  [TIME]  ended       claude: \u{1b}[2J$(touch x) \u{0}日本");
}

#[test]
fn the_log_names_a_turn_where_its_saves_begin() {
    let sandbox = hooked(&["claude"], "");
    let agent = StandIn::start(&sandbox, "claude");
    agent.turn("make two", "touch a; touch b");
    agent.turn(&"très long ".repeat(9), "rm a");
    assert_output!(sandbox.in_dir("everfs log -n 3 | cut -c 31-"), @"
    delete    a  [rm, run 2, claude: très long très long très long très long tr…]
    create    b  [touch, run 1, claude: make two]
    create    a  [touch, run 1]
    ");
}

#[test]
fn a_turn_that_goes_on_after_its_undo_is_not_listed_as_undone() {
    let sandbox = hooked(&["claude"], "");
    let agent = StandIn::start(&sandbox, "claude");
    agent.prompt("work");
    for file in ["one", "two"] {
        agent.shell(&format!("echo > {file}"));
        assert_eq!(runs(&sandbox)[0]["undone"], false);
        assert_eq!(sandbox.in_dir("everfs undo >&2; ls"), "");
        assert_eq!(runs(&sandbox)[0]["undone"], true);
    }
}

#[test]
fn pruning_says_that_it_takes_a_turn_before_its_end() {
    let sandbox = hooked(&["claude"], "");
    let agent = StandIn::start(&sandbox, "claude");
    agent.prompt("work");
    agent.shell("echo > a");
    let remarks = sandbox.everfs("-C d prune --before now").remarks();
    assert!(remarks.contains("run 1 has been pruned before its end"), "{remarks}");
}
