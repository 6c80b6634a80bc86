//! The manual says what the program does, and stores from every release still open.

use crate::support::Sandbox;

const ROOT: &str = env!("CARGO_MANIFEST_DIR");

#[test]
fn the_command_reference_matches_the_help() {
    Sandbox::new().sh(&format!(
        "everfs generate out; test -s out/man/everfs-undo.1; diff -u {ROOT}/docs/commands.md out/commands.md"
    ));
}

/// Runs the `$ ` lines of a page's `console` blocks as one shell session, and compares the output.
/// On the page, `…` stands for whatever differs from one run to the next.
fn follow(page: &str) {
    let text = std::fs::read_to_string(format!("{ROOT}/{page}")).unwrap();
    let blocks = text.split("```console\n").skip(1).map(|block| block.split("```").next().unwrap());
    let session: Vec<&str> = blocks.flat_map(str::lines).collect();
    let commands = session.iter().filter_map(|line| line.strip_prefix("$ "));
    let script: String = commands.map(|command| format!("cat <<'SHOWN'\n$ {command}\nSHOWN\n{command}\n")).collect();
    let output = Sandbox::new().sh(&format!("exec 2>&1\n{script}"));
    assert!(session.len() > 5 && output.lines().count() == session.len(), "{page} does not match:\n{output}");
    for (actual, shown) in output.lines().zip(session) {
        let (start, end) = (shown.split('…').next().unwrap(), shown.rsplit('…').next().unwrap());
        let in_order = shown.split('…').try_fold(actual, |rest, part| Some(rest.split_once(part)?.1)).is_some();
        assert!(
            in_order && actual.starts_with(start) && actual.ends_with(end),
            "{page} shows\n{shown}\nbut got\n{actual}"
        );
    }
}

#[test]
fn the_readme_works_as_shown() {
    follow("README.md");
}

#[test]
fn the_tutorial_works_as_shown() {
    follow("docs/tutorial.md");
}

#[test]
fn sharing_through_pijul_works_as_shown() {
    follow("docs/pijul.md");
}

#[test]
fn the_examples_of_saves_work_as_shown() {
    follow("docs/semantics.md");
}
