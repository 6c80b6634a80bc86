//! The harness must notice when everfs is wrong. Each test runs it on a real everfs behind a wrapper that lies.

use std::path::Path;
use std::time::Duration;

use assert_cmd::Command;
use everfs_testkit::{Outcome, Sandbox};
use rstest::rstest;

const HARNESS: &str = env!("CARGO_BIN_EXE_everfs-harness");

const SCENARIO: &str = r#"=== workload
mkdir a
mkdir b
echo right >file
=== opcodes
DirCreate a mode=0755
DirCreate b mode=0755
FileCreate file mode=0644 "right\n"
=== pijul changes
add a, add b, add file
=== pijul tree
a/
b/
file "right\n"
"#;

/// A branch of a shell `case` on the everfs command. `real` is the honest program.
struct Lie(&'static str);

const NO_LIE: Lie = Lie("");
const DROP_AN_OPCODE: Lie = Lie(r#"ops) real "$@" | grep -v '"path":"b"' ;;"#);
const SWAP_TWO_LINES: Lie = Lie(r#"ops) real "$@" | sed '/"path":"a"/ { h; d }; /"path":"b"/ G' ;;"#);
const SWAP_THEIR_NUMBERS_TOO: Lie =
    Lie(r#"ops) real "$@" | sed 's/"path":"a"/"path":"b"/; t; s/"path":"b"/"path":"a"/' ;;"#);
const NAME_ANOTHER_REPOSITORY: Lie = Lie(r#"status)
    [[ -e other ]] || { mkdir -p other/{a,b}; echo wrong >other/file; real mount other; real -C other sync; } >&2
    real "$@" | sed "s|\"pijul\":\"[^\"]*\"|$(real -C other status --json | grep -o '"pijul":"[^"]*"')|" ;;"#);
const DAMAGE_THE_REPLAY: Lie = Lie(r#"replay) real "$@"; rmdir "$4/b" ;;"#);

const TIMEOUT: Duration = Duration::from_secs(900);

/// A sandbox with `case.scenario`, and the program `liar`.
fn sandbox_with(scenario: &str, Lie(lie): Lie) -> Sandbox {
    let everfs = Path::new(HARNESS).with_file_name("everfs");
    assert!(everfs.exists(), "everfs is not built; run `cargo test --workspace`");
    let sandbox = Sandbox::new(&everfs, TIMEOUT).unwrap();
    sandbox.write("case.scenario", scenario);

    let real = format!(r#"real() {{ '{}' "$@"; }}"#, everfs.display());
    let dispatch = format!(r#"case ${{3:-}} in {lie} *) real "$@" ;; esac"#);
    sandbox.write("liar.txt", format!("#!/bin/bash\n{real}\n{dispatch}\n"));
    // Written by a child: a descriptor that another test's fork inherits would make the file busy.
    sandbox.sh("install -m 755 liar.txt liar");
    sandbox
}

fn harness(sandbox: &Sandbox) -> Command {
    let mut command = Command::from_std(sandbox.command(HARNESS));
    command.args(["run", "--everfs", "liar", "--scenarios", ".", "--results", "results"]).timeout(TIMEOUT);
    command
}

#[track_caller]
fn assert_caught(sandbox: &Sandbox, wanted: &[&str]) {
    let failure = harness(sandbox).assert().code(1);
    let report = String::from_utf8_lossy(&failure.get_output().stdout);
    for part in wanted {
        assert!(report.contains(part), "wanted {part:?} in:\n{report}");
    }
}

#[test]
fn an_honest_everfs_passes() {
    let sandbox = sandbox_with(SCENARIO, NO_LIE);
    harness(&sandbox).succeeds();
}

#[test]
fn a_dropped_opcode_is_caught_and_the_evidence_kept() {
    let sandbox = sandbox_with(SCENARIO, DROP_AN_OPCODE);
    assert_caught(&sandbox, &["-DirCreate b mode=0755"]);
    assert!(sandbox.read("results/junit.xml").contains(r#"failures="1""#));
    assert_ne!(sandbox.sh("ls results/case/run/everfs/*.log"), "", "the daemon's log is kept");
    assert_ne!(sandbox.sh("ls -A results/case/data/everfs"), "", "the store is kept");
}

#[rstest]
#[case::reordered_lines(SWAP_TWO_LINES, &["sequence numbers do not increase"])]
#[case::reordered_pair(SWAP_THEIR_NUMBERS_TOO, &["--- expected opcodes", "+DirCreate"])]
#[case::wrong_pijul_content(NAME_ANOTHER_REPOSITORY, &[r#"-file "right\n""#, r#"+file "wrong\n""#])]
#[case::wrong_replay(DAMAGE_THE_REPLAY, &["--- expected replay", "-b 0755"])]
fn a_lie_is_caught(#[case] lie: Lie, #[case] report: &[&str]) {
    assert_caught(&sandbox_with(SCENARIO, lie), report);
}

#[test]
fn a_hung_daemon_times_out() {
    let scenario = "timeout: 10\n=== workload\nkill -STOP $(status pid)\ntouch file\n";
    assert_caught(&sandbox_with(scenario, NO_LIE), &["timed out"]);
}

#[test]
fn blessing_writes_what_was_observed() {
    let sandbox = sandbox_with(&SCENARIO.replace("DirCreate b mode=0755\n", ""), NO_LIE);
    harness(&sandbox).arg("--bless").succeeds();
    assert_eq!(sandbox.read("case.scenario"), SCENARIO);
}
