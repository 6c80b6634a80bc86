//! Finding the save that broke a command.

use everfs_testkit::{Outcome, Sandbox, assert_same};
use rstest::rstest;

use crate::{leftovers, recorded};

/// Debian's own Python, which has pytest and pip, with the project installed in a virtual environment.
const PYTHON_PROJECT: &str = r#"mkdir -p src/shop tests
    printf '[project]\nname = "shop"\nversion = "1"\n' > pyproject.toml
    printf 'EDIT = 100\nPRICE = 3\n' > src/shop/__init__.py
    printf 'import shop\n\ndef test_price():\n    assert shop.PRICE == 3\n' > tests/test_price.py
    /usr/bin/python3 -m venv --without-pip --system-site-packages .venv
    .venv/bin/python -m pip install --quiet --no-index --no-build-isolation --editable ."#;

/// The line of `everfs log` for a file's nth save, counted from 0.
fn log_line(sandbox: &Sandbox, file: &str, nth: usize) -> String {
    let log = sandbox.everfs(&format!("-C d log {file}")).succeeds();
    format!("{}\n", log.lines().rev().filter(|line| line.contains(&format!("  {file}  "))).nth(nth).unwrap())
}

#[test]
fn one_bad_save_among_200_is_found_in_at_most_10_runs_of_pytest() {
    let mut sandbox = recorded(PYTHON_PROJECT);
    sandbox.set_env("PYTHONDONTWRITEBYTECODE", "");
    // All versions have one size, and many have one second, which is all that Python's cache compares.
    sandbox.in_dir(
        r"for n in {1..200}; do printf 'EDIT = %d\nPRICE = %d\n' $((100 + n)) $((n < 137 ? 3 : 4)) > src/shop/__init__.py; done
        ! .venv/bin/python -m pytest -q; test -d src/shop/__pycache__; grep -rq $PWD/src .venv/lib/*/site-packages/*.pth",
    );
    let before = sandbox.tree("d");
    let saves = sandbox.saves("").len();
    let pytest = "echo >> $SCRATCH/runs; .venv/bin/python -m pytest -q";
    let found = sandbox.everfs("-C d bisect --good good -- sh -c").arg(pytest).succeeds();
    assert_eq!(found, log_line(&sandbox, "src/shop/__init__.py", 137));
    assert!(sandbox.read("runs").lines().count() <= 10);
    assert_same(&sandbox.tree("d"), &before, "the directory");
    assert_eq!(sandbox.saves("").len(), saves);
    assert_eq!(leftovers(&sandbox), "");
}

/// Fails for a version from $1 on, and notes each state of `f` that is no whole version.
const CHECK: &str = r#"grep -qx end f || echo torn >> $SCRATCH/torn; test $(head -n 1 f) -lt $1"#;

#[rstest]
#[case::in_place("(echo $n; echo $n >> other; echo end) > f")]
#[case::renamed_over("printf '%s\\nend\\n' $n > f.new; sed -i \"1s/.*/$n/\" f")]
#[case::moved_aside("vim -Nu NONE -es -c 'set writebackup backupcopy=no backupskip=' -c \"1s/.*/$n/\" -c wq f")]
#[case::made_anew(
    "python3 -c 'import os, sys; os.unlink(\"f\"); print(sys.argv[1], \"end\", sep=\"\\n\", file=open(\"f\", \"w\"))' $n"
)]
#[case::through_a_draft(
    "python3 -c 'import os, sys; open(\"new\", \"w\").write(sys.argv[1] + \"\\nend\\n\")
os.rename(\"f\", \"f___jb_old___\"); os.rename(\"new\", \"f\"); os.unlink(\"f___jb_old___\")' $n"
)]
#[case::with_a_backup("sed -i.$n \"1s/.*/$n/\" f")]
fn only_whole_saves_are_tried_and_one_is_printed_as_log_prints_it(#[case] saving: &str) {
    let sandbox = recorded("printf '0\\nend\\n' > f");
    sandbox.in_dir(&format!("for n in {{1..4}}; do {saving}; done"));
    for first_bad in [1, 3] {
        let found = sandbox
            .everfs("-C d bisect --good good --json -- sh -c")
            .args([CHECK, "sh", &first_bad.to_string()])
            .json();
        assert_eq!(found[0]["path"], "f");
        let shown = sandbox.everfs(&format!("-C d show f --at {}", found[0]["seq"])).succeeds();
        assert_eq!(shown, format!("{first_bad}\nend\n"));
        assert_eq!(found[0], sandbox.everfs(&format!("-C d log --json -n 1 --until {}", found[0]["seq"])).json()[0]);
    }
    let found = sandbox.everfs("-C d bisect --good good -- sh -c").args([CHECK, "sh", "4"]).succeeds();
    assert_eq!(found.lines().next(), sandbox.everfs("-C d log -n 1").succeeds().lines().next());
    assert!(!sandbox.path("torn").exists());
}

#[rstest]
#[case::one_program("bash -c")]
#[case::one_run("everfs run -- bash -c")]
fn work_that_fails_only_while_it_is_half_done_is_not_blamed(#[case] starting: &str) {
    let sandbox = recorded("for n in {1..20}; do echo old > $n; done; echo 3 > price");
    sandbox
        .in_dir(&format!("{starting} 'for n in {{1..20}}; do echo new > $n; done'; sed -i s/3/4/ price; touch notes"));
    let check = "cmp -s 1 20 && grep -q 3 price";
    assert_eq!(sandbox.everfs("-C d bisect --good 1d -- sh -c").arg(check).succeeds(), log_line(&sandbox, "price", 1));
    let found = sandbox.everfs("-C d bisect --good good --json -- grep -q old 13").json();
    assert_eq!((found.len(), &found[0]["path"]), (1, &"13".into()));
}

#[rstest]
#[case::git("git commit -qam second", "test $(git rev-list --count HEAD) = 1", "  .git/ (")]
#[case::backup("cp f f~", "test ! -e f~", "create    f~  [cp]")]
fn a_failure_that_begins_in_git_or_a_backup_is_not_blamed_on_the_next_save(
    #[case] cause: &str,
    #[case] check: &str,
    #[case] listed: &str,
    #[values("true", "touch innocent")] then: &str,
) {
    let sandbox = recorded("echo 0 > f; git init -q; git add f; git commit -qm first");
    sandbox.in_dir(&format!("echo 1 > f; {cause}; {then}"));
    let found = sandbox.everfs("-C d bisect --good good -- sh -c").arg(check).succeeds();
    assert!(found.contains(listed) && found.lines().count() == 1, "{found}");
}

fn eight_saves() -> Sandbox {
    let sandbox = recorded("echo 0 > f");
    sandbox.in_dir("for n in {1..8}; do echo $n > f; done");
    sandbox
}

#[test]
fn status_125_skips_a_moment() {
    let sandbox = eight_saves();
    let bisect = |skipped: &str| {
        let script = format!("grep -q '[{skipped}]' f && exit 125; test $(cat f) -lt 6");
        sandbox.everfs("-C d bisect --good good -- sh -c").arg(script).assert()
    };
    assert_eq!(bisect("234").succeeds(), log_line(&sandbox, "f", 6));
    let undecided = bisect("45");
    let suspects = [6, 5, 4].map(|nth| log_line(&sandbox, "f", nth)).concat();
    assert_eq!(String::from_utf8_lossy(&undecided.get_output().stdout), suspects);
    undecided.fails_with("ends with 3 saves that may be the first bad one");
}

#[test]
fn ends_that_are_not_what_they_are_said_to_be_are_errors() {
    let sandbox = eight_saves();
    let said = sandbox.everfs("-C d bisect --good good -- true").fails_with("the command succeeds at the bad moment");
    assert!(said.contains("; 8 saves left, in about 3 steps\n"), "{said}");
    sandbox.everfs("-C d bisect --good good -- no-such-program").fails_with("the command fails at the good moment too");
    sandbox.everfs("-C d bisect --good now --bad good -- true").fails_with("no file was saved after the good moment");
}
