//! Whose change is whose, and what is left out of history.

mod mappings;
mod namespaces;
mod patterns;
mod runs;
mod tags;

use everfs_testkit::Sandbox;

const SIGNATURE: &str = "Signature: 8a477f597d28d172789f06886806bc55";

/// The files that history has now, with a space between them.
fn files_in_history(sandbox: &Sandbox) -> String {
    sandbox.sh("rm -rf replayed; everfs -C d replay ../replayed > /dev/null");
    sandbox.sh("find replayed -type f -printf '%P\\n' | LC_ALL=C sort | xargs").trim().into()
}

/// The program and the run, or "null", of a file's last save.
fn last_author(sandbox: &Sandbox, file: &str) -> String {
    let save = sandbox.saves(file).pop().expect("the file has a save");
    format!("{} {}", save["process"].as_str().unwrap(), save["run"])
}
