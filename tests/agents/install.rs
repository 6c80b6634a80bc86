//! Installing hooks leaves everything else in an agent's settings as it was.

use everfs_testkit::{Outcome, assert_output, assert_same};
use rstest::rstest;

use crate::kit::{StandIn, hooked, owners, project};

#[rstest]
#[case("claude", ".claude/settings.local.json")]
#[case("codex", ".codex/hooks.json")]
#[case("gemini", ".gemini/settings.json")]
#[case("cursor", ".cursor/hooks.json")]
fn install_mounts_and_is_idempotent_and_remove_leaves_nothing(#[case] agent: &str, #[case] file: &str) {
    let sandbox = project("git init -q; mkdir sub; cp -a . ../before");
    let installed = sandbox.everfs(&format!("-C d/sub hooks install {agent} --json")).json().remove(0);
    assert_eq!(installed["file"], sandbox.path("d").join(file).to_str().unwrap());
    assert_eq!(installed["changed"], true);
    let status = sandbox.status("d");
    assert_eq!(status["mounted"], true);
    assert_eq!(sandbox.everfs(&format!("-C d hooks install {agent} --json")).json()[0]["changed"], false);
    assert_eq!(sandbox.status("d")["seq"], status["seq"]);

    assert_eq!(sandbox.everfs(&format!("-C d hooks remove {agent} --json")).json()[0]["changed"], true);
    assert_eq!(sandbox.everfs(&format!("-C d hooks remove {agent} --json")).json()[0]["changed"], false);
    assert_same(&sandbox.tree("d"), &sandbox.tree("before"), "the removal");
}

#[test]
fn nothing_of_claude_can_be_committed_by_mistake() {
    let sandbox = hooked(
        &["claude"],
        "git init -q; mkdir .claude; echo {} > .claude/settings.json; git add -A; git commit -qm one",
    );
    assert_eq!(sandbox.in_dir("git status --porcelain"), "");
}

#[test]
fn a_shared_file_names_no_path_of_this_machine() {
    let sandbox = hooked(&["gemini", "cursor"], "");
    assert_output!(sandbox.in_dir("tr -d ' \\n' < .gemini/settings.json; echo; cat .cursor/hooks.json"), @r#"
    {"hooks":{"BeforeAgent":[{"hooks":[{"type":"command","command":"everfshookgemini","timeout":3000}]}],"AfterAgent":[{"hooks":[{"type":"command","command":"everfshookgemini","timeout":3000}]}]}}
    {
      "version": 1,
      "hooks": {
        "beforeSubmitPrompt": [
          {
            "command": "everfs hook cursor"
          }
        ],
        "stop": [
          {
            "command": "everfs hook cursor"
          }
        ]
      }
    }
    "#);
}

const WITH_OTHER_HOOKS: &str = r#"// Mine.
{
	"model": "café", /* stays */
	"big": 12345678901234567890123,
	"hooks": {
		// Rings.
		"Stop": [
			{"hooks": [{"type": "command", "command": "ring && everfs hook claude"}]} // loudly
		],
		"PreToolUse": []
	}
}
"#;

#[rstest]
#[case::comments(WITH_OTHER_HOOKS.into())]
#[case::windows(format!("\u{feff}{}", WITH_OTHER_HOOKS.replace('\n', "\r\n")))]
#[case::trailing_commas("{\n    \"a\": [1, 2,],\n}".into())]
#[case::one_line(r#"{"a":1}"#.into())]
#[case::comment_at_the_end("{\n  \"a\": 1 // one\n}\n".into())]
fn what_is_there_stays_as_it_is_written(#[case] before: String) {
    const FILE: &str = "d/.claude/settings.local.json";
    let sandbox = project("mkdir .claude");
    sandbox.write(FILE, &before);
    sandbox.everfs("-C d hooks install claude").succeeds();
    let after = sandbox.read(FILE);
    let mut rest = after.chars();
    assert!(before.chars().all(|wanted| rest.any(|found| found == wanted)), "something was taken out:\n{after}");
    assert_eq!(after.matches("/bin/everfs hook claude").count(), 2);
    assert_eq!(after.starts_with('\u{feff}'), before.starts_with('\u{feff}'));
    if before.contains('\r') {
        assert_eq!(after.matches('\n').count(), after.matches("\r\n").count());
    }
    sandbox.everfs("-C d hooks remove claude").succeeds();
    // One line has had to become several.
    let removed = if before.contains('\n') { sandbox.read(FILE) } else { sandbox.read(FILE).replace([' ', '\n'], "") };
    assert_eq!(removed, before);
}

#[rstest]
#[case::cut_short(br#"{"hooks": {"#, "it is not JSON")]
#[case::missing_comma(br#"{"a": 1 "b": 2}"#, "it is not JSON")]
#[case::a_list(b"[]", "it is not a JSON object")]
#[case::hooks_of_another_shape(br#"{"hooks": []}"#, r#"its "hooks" is not an object"#)]
#[case::event_of_another_shape(br#"{"hooks": {"Stop": "x"}}"#, r#"its "Stop" is not a list"#)]
#[case::doubled(br#"{"hooks": {}, "hooks": {}}"#, r#"it has "hooks" twice"#)]
#[case::utf_16(b"\xff\xfe{\0}\0", "it is not UTF-8")]
fn a_file_that_cannot_be_parsed_is_refused(#[case] content: &[u8], #[case] cause: &str) {
    let sandbox = project("mkdir .codex");
    sandbox.write("d/.codex/hooks.json", content);
    sandbox.everfs("-C d hooks install codex").fails_with(cause);
    sandbox.everfs("-C d hooks remove codex").fails_with(cause);
    assert_eq!(std::fs::read(sandbox.path("d/.codex/hooks.json")).unwrap(), content);
    assert!(!sandbox.path("data").exists(), "it was mounted");
}

#[test]
fn the_users_own_settings_keep_their_symlink_and_mode() {
    let sandbox = project("git init -q");
    sandbox.sh("cd home; mkdir .claude; install -m 600 /dev/null kept; ln -s ../kept .claude/settings.json");
    assert_output!(sandbox.everfs("-C home hooks install claude --user").remarks(), @"note: nothing was mounted; `everfs mount` or `everfs enable` in a project starts recording it");
    assert_eq!(sandbox.sh("readlink home/.claude/settings.json; stat -c %a home/kept"), "../kept\n600\n");
    sandbox.everfs("-C d hooks install claude --user").succeeds();
    StandIn::start(&sandbox, "claude").turn("one", "echo > a");
    assert_eq!(owners(&sandbox), "a:1");
    assert_eq!(sandbox.in_dir("ls -A"), ".git\na\n");
}

#[test]
fn a_binary_that_has_moved_to_an_odd_path_replaces_the_old_one() {
    let sandbox = hooked(&["claude"], "");
    sandbox.sh(
        r#"mkdir "it's \$here"; mv bin/everfs "it's \$here"; PATH="$PWD/it's \$here" everfs -C d hooks install claude"#,
    );
    assert_eq!(sandbox.read("d/.claude/settings.local.json").matches("hook claude").count(), 2);
    StandIn::start(&sandbox, "claude").turn("one", "echo > a");
    sandbox.sh(r#"mv "it's \$here/everfs" bin"#);
    assert_eq!(owners(&sandbox), "a:1");
    sandbox.everfs("-C d hooks remove claude").succeeds();
    assert!(!sandbox.path("d/.claude").exists());
}

#[test]
fn a_binary_of_another_name_has_its_hooks_removed() {
    let sandbox = project("mkdir .cursor");
    sandbox.write("d/.cursor/hooks.json", r#"{"hooks": {"stop": [{"command": "/opt/everfs-0.1 hook cursor"}]}}"#);
    assert_eq!(sandbox.in_dir("everfs hooks remove cursor >&2; ls -A"), "");
}

#[test]
fn in_a_linked_worktree_the_user_hears_that_commits_stay() {
    const WARNING: &str = "warning: undo leaves commits and the index as they are";
    let sandbox =
        project("git init -q ../main; cd ../main; git commit -qm one --allow-empty; git worktree add -q ../d");
    assert!(sandbox.everfs("-C d hooks install claude").remarks().contains(WARNING));
    assert_eq!(sandbox.in_dir("git status --porcelain"), "");
    StandIn::start(&sandbox, "claude").turn("one", "echo > a; git add a; git commit -qm two");
    assert!(sandbox.everfs("-C d undo").remarks().contains(WARNING));
}

#[test]
fn likely_mistakes_are_pointed_out() {
    let sandbox = project(r#"mkdir .claude; echo '{"disableAllHooks": true}' > .claude/settings.local.json"#);
    sandbox.everfs("-C home hooks install claude").fails_with("your whole home directory");
    assert!(sandbox.everfs("-C d hooks install claude").remarks().contains("turns them off"));
}
