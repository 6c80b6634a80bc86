//! Runs one scenario and collects what came of it.

use super::file::{Compare, Scenario, Sections};
use super::opcodes;
use crate::sandbox::Sandbox;
use crate::{Result, ensure, pijul, tree};

const PRELUDE: &str = include_str!("prelude.sh");

fn script(sandbox: &Sandbox, what: &str, script: &str) -> Result<String> {
    let mut command = sandbox.script(&format!("{PRELUDE}\ncd \"$DIR\"\n{script}"));
    // However slow the machine, no save may end because of the clock.
    let output = sandbox.output(what, command.env("EVERFS_QUIET_MS", "3600000"))?;
    let root = sandbox.path("");
    let output = String::from_utf8_lossy(&output).replace(&*root.to_string_lossy(), "$SCRATCH/");
    Ok(output.lines().map(|line| format!("{line}\n")).collect())
}

pub fn observe(sandbox: &Sandbox, scenario: &Scenario) -> Result<Sections> {
    let recording = scenario.compare != Compare::Output;
    script(sandbox, "the `before` section", scenario.section("before"))?;
    let mut imported = None;
    if recording {
        script(sandbox, "`everfs mount`", "remount")?;
        imported = sandbox.status("seq")?.as_u64();
    }
    let output = script(sandbox, "the workload", scenario.section("workload"))?;
    ensure!(recording || !output.is_empty(), "the workload printed nothing, so there is nothing to compare");
    let mut observed = vec![("output", output)];
    if recording {
        sandbox.everfs(&["sync"])?;
        let mut ops = sandbox.json(&["ops"])?;
        // The first import follows the order of the directory on disk.
        ops.retain(|opcode| opcode["seq"].as_u64().is_none_or(|seq| Some(seq) > imported));
        observed.push(("opcodes", opcodes::render(&ops, scenario.compare, &scenario.unlisted)?));
        let clone = pijul::clone(sandbox, &sandbox.status_path("pijul")?)?;
        observed.push(("pijul tree", pijul::files(&clone, &scenario.unlisted)?));
        if scenario.compare == Compare::Exact {
            observed.push(("pijul changes", pijul::changes(sandbox, &clone)?));
        }
        check_history(sandbox, &scenario.unrecorded)?;
    }
    let mut entries = std::fs::read_dir(sandbox.path("run/everfs")).into_iter().flatten().flatten();
    let panicked = entries.find(|log| std::fs::read_to_string(log.path()).is_ok_and(|text| text.contains("panicked")));
    ensure!(panicked.is_none(), "a daemon panicked; see its log in run/everfs");
    Ok(observed.into_iter().map(|(name, text)| (name.into(), scenario.mask(text))).collect())
}

/// What must hold after any workload: `verify` is clean, and history ends in the files on the disk.
/// Leaves the directory unmounted.
pub fn check_history(sandbox: &Sandbox, unrecorded: &[String]) -> Result<()> {
    let (directory, replay) = (sandbox.path("dir"), sandbox.path("replay"));
    sandbox.everfs(&["verify"])?;
    sandbox.everfs(&["replay", &replay.to_string_lossy(), "--at", &sandbox.status("seq")?.to_string()])?;
    sandbox.everfs(&["unmount"])?;
    tree::check_replay(&directory, unrecorded, &replay)
}
