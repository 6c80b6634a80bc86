//! The hook never gets in the agent's way, and says when a turn is not recorded.

use everfs_testkit::{Outcome, Sandbox, assert_output, mask};
use rstest::rstest;
use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;

use crate::kit::{StandIn, hooked, owners, project, runs};

const BEGIN: &str = r#"{"hook_event_name":"UserPromptSubmit","session_id":"s","prompt":"p"}"#;

/// What a script that ends with a hook, which must succeed, has the agent show.
fn shown(sandbox: &Sandbox, script: &str) -> String {
    let answer: Value = serde_json::from_str(&sandbox.in_dir(&format!("{script}; :"))).unwrap();
    mask(answer["systemMessage"].as_str().unwrap())
}

#[rstest]
#[case::nothing("everfs hook claude < /dev/null", "EOF while parsing")]
#[case::closed("everfs hook claude <&-", "EOF while parsing")]
#[case::text("everfs hook claude <<< hello", "is not a hook's JSON")]
#[case::other_json("everfs hook claude <<< '{}'", "missing field `hook_event_name`")]
#[case::wrong_type(r#"everfs hook claude <<< '{"hook_event_name":"Stop","prompt":7}'"#, "invalid type")]
#[case::zeros("everfs hook claude < /dev/zero", "is not a hook's JSON")]
#[case::a_directory("everfs hook claude < .", "Is a directory")]
#[case::never_ending("mkfifo ../pipe; everfs hook claude 0<> ../pipe", "did not come in time")]
#[case::unknown_agent("everfs hook clod < /dev/null", "the hook's command is wrong")]
#[case::no_agent("everfs -C . hook < /dev/null", "the hook's command is wrong")]
#[case::unknown_flag("everfs hook claude --later < /dev/null", "the hook's command is wrong")]
fn bad_input_is_named_and_the_status_is_zero(#[case] script: &str, #[case] cause: &str) {
    let message = shown(&project(""), script);
    assert!(message.contains(cause), "{message}");
}

#[test]
fn an_agent_that_has_stopped_listening_changes_nothing() {
    project("").in_dir("everfs hook gemini < /dev/null > /dev/full 2>&-");
}

#[rstest]
#[case::half_a_pair(
    r#"printf '{"hook_event_name":"UserPromptSubmit","prompt":"a\\ud83d"}'"#,
    "a\u{fffd}\u{fffd}\u{fffd}"
)]
#[case::latin_1(r#"printf '{"hook_event_name":"UserPromptSubmit","prompt":"caf\xe9"}'"#, "caf\u{fffd}")]
#[case::byte_order_mark(r#"printf '\xef\xbb\xbf{"hook_event_name":"UserPromptSubmit",\r\n"prompt":"p"}\r\n'"#, "p")]
#[case::nulls(r#"printf '{"hook_event_name":"UserPromptSubmit","prompt":null,"cwd":null}'"#, "")]
fn odd_messages_begin_a_turn(#[case] message: &str, #[case] prompt: &str) {
    let sandbox = hooked(&["claude"], "");
    assert_eq!(sandbox.in_dir(&format!("{message} | everfs hook claude; echo > a")), "");
    assert_eq!(runs(&sandbox)[0]["prompt"], prompt);
}

/// The script is the agent. Its caller, and so what that starts next, is not.
#[rstest]
#[case::directly("echo $m | everfs hook claude")]
#[case::through_a_shell("echo $m | sh -c 'everfs hook claude; true'")]
#[case::through_a_wrapper("echo $m | timeout 60 env everfs hook claude")]
#[case::in_a_substitution("answer=$(echo $m | everfs hook claude)")]
#[case::message_in_the_script("bash -c \"everfs hook claude <<'END'\n$m\nEND\"")]
#[case::message_piped_in_the_script("sh -c \"echo '$m' | everfs hook claude\"")]
fn the_agent_is_found_however_it_calls_the_hook(#[case] call: &str) {
    let sandbox = hooked(&["claude"], "");
    sandbox.write("agent", format!("m='{BEGIN}'\n{call}\necho > a; echo > ../begun; read -r < ../ended"));
    sandbox.in_dir("mkfifo ../begun ../ended; bash ../agent & read -r < ../begun; echo > b; echo > ../ended; wait");
    assert_eq!(owners(&sandbox), "a:1 b:-");
}

#[rstest]
fn the_user_hears_that_nothing_is_recorded(#[values("claude", "codex", "gemini", "cursor")] agent: &str) {
    let sandbox = hooked(&[agent], "");
    sandbox.everfs("unmount d").succeeds();
    let agent = StandIn::start(&sandbox, agent);
    agent.turn("one", "echo > a");
    assert_eq!(
        mask(&agent.finish()),
        "everfs: [SANDBOX]/d is not being recorded, so what the agent changes there cannot be undone; \
         run `everfs mount` there, and start the agent again"
    );
}

#[test]
fn the_user_hears_that_the_agent_is_beneath_the_mount() {
    let sandbox = project("");
    let message = shown(&sandbox, &format!("everfs hooks install claude >&2; everfs hook claude <<< '{BEGIN}'"));
    assert_output!(message, @r#"everfs: the agent was in [SANDBOX]/d before the mount, so its turns can miss changes; end it, run cd "$PWD", and start it again"#);
}

#[test]
fn a_daemon_that_does_not_answer_holds_up_no_prompt() {
    let sandbox = hooked(&["claude"], "");
    let daemon = Pid::from_raw(sandbox.pid("d")).unwrap();
    kill_process(daemon, Signal::STOP).unwrap();
    let answer = sandbox.sh(&format!("everfs -C d hook claude <<< '{BEGIN}'; :"));
    kill_process(daemon, Signal::CONT).unwrap();
    assert!(answer.contains("did not come in time"), "{answer}");
}

#[test]
fn the_user_hears_that_the_daemon_is_dead() {
    let sandbox = hooked(&["claude"], "");
    sandbox.kill("d");
    let answer = sandbox.sh(&format!("everfs -C d hook claude <<< '{BEGIN}'; :"));
    assert!(answer.contains("/d is not being recorded, as the daemon of this mount does not answer"), "{answer}");
}

#[test]
fn a_turn_ends_although_the_agents_shell_has_left_the_directory() {
    let sandbox = hooked(&["claude"], "");
    let end = r#"{"hook_event_name":"Stop","session_id":"s","cwd":"/"}"#;
    sandbox.in_dir(&format!(
        "everfs hook claude <<< '{BEGIN}'; echo > a; env -C / everfs hook claude <<< '{end}'; echo > b"
    ));
    assert_eq!(owners(&sandbox), "a:1 b:-");
}

#[rstest]
fn the_user_hears_that_a_forwarding_script_was_taken_for_the_agent(#[values(":", "everfs log")] meanwhile: &str) {
    let sandbox = hooked(&["claude"], "");
    sandbox.write("forward", "m=$(cat); echo \"$m\" | everfs hook claude; :");
    let end = r#"{"hook_event_name":"Stop","session_id":"s"}"#;
    let script = format!("sh ../forward <<< '{BEGIN}'; echo > a; {meanwhile} >&2; sh ../forward <<< '{end}'");
    assert!(shown(&sandbox, &script).contains("this turn is no undo step: the program that called"));
}

#[test]
fn beside_a_mountpoint_the_user_is_sent_there() {
    let sandbox = project("mkdir ../m");
    sandbox.everfs("mount d --mountpoint m").succeeds();
    assert_output!(shown(&sandbox, &format!("everfs hook claude <<< '{BEGIN}'")), @"everfs: what the agent changes in [SANDBOX]/d is no turn's, because that is mounted elsewhere; start it in [SANDBOX]/m");
}

#[test]
fn an_unmount_ends_a_turn() {
    let sandbox = hooked(&["claude"], "");
    sandbox.sh(&format!(
        "everfs -C d hook claude <<< '{BEGIN}'; echo > d/a; everfs unmount d; everfs mount d; echo > d/b"
    ));
    assert_eq!(owners(&sandbox), "a:1 b:-");
}
