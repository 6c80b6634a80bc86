//! The harness must notice when everfs is wrong. Each test runs it on a real everfs behind a wrapper that lies.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::process::Command;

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

struct Run {
    root: tempfile::TempDir,
    passed: bool,
    said: String,
}

/// `lie` is a branch of a shell `case` on the everfs command.
fn run(scenario: &str, lie: &str, flags: &[&str]) -> Run {
    let (root, everfs) = (tempfile::tempdir().unwrap(), Path::new(HARNESS).with_file_name("everfs"));
    assert!(everfs.exists(), "everfs is not built; run `cargo test --workspace`");
    let wrapper = format!("real() {{ '{}' \"$@\"; }}\ncase ${{3:-}} in {lie} *) real \"$@\" ;; esac", everfs.display());
    // Written by a child: a descriptor that another test's fork inherits would make the file busy.
    let mut write = Command::new("sh");
    write.current_dir(&root).args(["-c", r#"printf '#!/bin/bash\n%s\n' "$0" >everfs"#, &wrapper]).status().unwrap();
    fs::set_permissions(root.path().join("everfs"), fs::Permissions::from_mode(0o755)).unwrap();
    fs::write(root.path().join("case.scenario"), scenario).unwrap();
    let arguments = ["run", "--everfs", "everfs", "--scenarios", ".", "--results", "results"];
    let output = Command::new(HARNESS).current_dir(&root).args(arguments).args(flags).output().unwrap();
    let said = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
    Run { root, passed: output.status.success(), said }
}

#[track_caller]
fn caught(scenario: &str, lie: &str, report: &[&str]) -> Run {
    let run = run(scenario, lie, &[]);
    assert!(!run.passed && report.iter().all(|part| run.said.contains(part)), "wanted {report:?} in:\n{}", run.said);
    run
}

#[test]
fn an_honest_everfs_passes() {
    let run = run(SCENARIO, "", &[]);
    assert!(run.passed, "{}", run.said);
}

#[test]
fn a_dropped_opcode_is_caught_and_the_evidence_kept() {
    let run = caught(SCENARIO, r#"ops) real "$@" | grep -v '"path":"b"' ;;"#, &["-DirCreate b mode=0755"]);
    let results = run.root.path().join("results");
    assert!(fs::read_to_string(results.join("junit.xml")).unwrap().contains(r#"failures="1""#));
    let names = |directory| fs::read_dir(results.join(directory)).unwrap().map(|entry| entry.unwrap().path());
    assert!(names("case/run/everfs").any(|path| path.extension().is_some_and(|kind| kind == "log")));
    assert_ne!(names("case/data/everfs").count(), 0);
}

#[test]
fn a_reordered_pair_is_caught() {
    let swap_lines = r#"ops) real "$@" | sed '/"path":"a"/ { h; d }; /"path":"b"/ G' ;;"#;
    caught(SCENARIO, swap_lines, &["sequence numbers do not increase"]);
    let swap_numbers_too = r#"ops) real "$@" | sed 's/"path":"a"/"path":"b"/; t; s/"path":"b"/"path":"a"/' ;;"#;
    caught(SCENARIO, swap_numbers_too, &["--- expected opcodes", "+DirCreate"]);
}

#[test]
fn wrong_pijul_content_is_caught() {
    let other_repository = r#"status)
        [[ -e other ]] || { mkdir -p other/{a,b}; echo wrong >other/file; real mount other; real -C other sync; } >&2
        real "$@" | sed "s|\"pijul\":\"[^\"]*\"|$(real -C other status --json | grep -o '"pijul":"[^"]*"')|" ;;"#;
    caught(SCENARIO, other_repository, &[r#"-file "right\n""#, r#"+file "wrong\n""#]);
}

#[test]
fn a_wrong_replay_is_caught() {
    caught(SCENARIO, r#"replay) real "$@"; rmdir "$4/b" ;;"#, &["--- expected replay", "-b 0755"]);
}

#[test]
fn a_hung_daemon_times_out() {
    let scenario = "timeout: 10\n=== workload\nkill -STOP $(status pid)\ntouch file\n";
    caught(scenario, "", &["timed out"]);
}

#[test]
fn blessing_writes_what_was_observed() {
    let run = run(&SCENARIO.replace("DirCreate b mode=0755\n", ""), "", &["--bless"]);
    assert_eq!(fs::read_to_string(run.root.path().join("case.scenario")).unwrap(), SCENARIO, "{}", run.said);
}
