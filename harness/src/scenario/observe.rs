//! Runs one scenario and collects what came of it.

use std::fs;

use everfs_testkit::Sandbox;

use super::cast::{Cast, Entrance};
use super::file::{Compare, Scenario, Section, Sections};
use super::opcodes;
use crate::disk::MountedDisk;
use crate::recorded_dir::RecordedDir;
use crate::{Result, ensure, pijul};

const PRELUDE: &str = include_str!("prelude.sh");

pub(crate) fn observe(disk: &MountedDisk, dir: &RecordedDir, scenario: &Scenario) -> Result<Sections> {
    run_script(&dir.sandbox, "the `before` section", scenario.sections.text(Section::Before))?;
    disk.seal()?;
    let observed = match scenario.compare {
        Compare::Output => observe_output(&dir.sandbox, scenario)?,
        Compare::Exact | Compare::PerPath => observe_recording(dir, scenario)?,
    };
    check_no_panic(&dir.sandbox)?;

    let mut masked = Sections::default();
    for section in Section::EXPECTATIONS {
        masked.append(section, &scenario.mask(observed.text(section).into()));
    }
    Ok(masked)
}

fn observe_output(sandbox: &Sandbox, scenario: &Scenario) -> Result<Sections> {
    let observed = run_workload(sandbox, scenario)?;
    ensure!(!observed.text(Section::Output).is_empty(), "the workload printed nothing, so there is nothing to compare");
    Ok(observed)
}

fn observe_recording(dir: &RecordedDir, scenario: &Scenario) -> Result<Sections> {
    let sandbox = &dir.sandbox;
    let mut cast = Cast::default();
    if !scenario.cast_beneath.is_empty() {
        cast.enter(dir, &scenario.cast_beneath, Entrance::BeforeTheMount)?;
        run_script(sandbox, "the cast beneath", "cue")?;
    }
    run_script(sandbox, "`everfs mount`", "remount")?;
    let last_imported = dir.last_seq()?;
    cast.enter(dir, &scenario.cast, Entrance::InTheMount)?;
    if scenario.has_cast() {
        run_script(sandbox, "the cast's entrance", "cue")?;
    }
    let mut observed = run_workload(sandbox, scenario)?;
    if scenario.has_cast() {
        run_script(sandbox, "the cast's check of its work", "cue end")?;
    }
    drop(cast);
    dir.everfs(&["sync"])?;

    let mut recorded = dir.opcodes()?;
    // The first import follows the order of the directory on disk.
    recorded.retain(|opcode| opcode["seq"].as_u64().is_none_or(|seq| seq > last_imported));
    observed.append(Section::Opcodes, &opcodes::render(&recorded, scenario.compare, &scenario.unlisted)?);

    let clone = pijul::clone(sandbox, &dir.pijul_repository()?)?;
    observed.append(Section::PijulTree, &pijul::files(&clone, &scenario.unlisted)?);
    if scenario.compare == Compare::Exact {
        observed.append(Section::PijulChanges, &pijul::changes(sandbox, &clone)?);
    }
    dir.check_history(&scenario.unrecorded)?;
    Ok(observed)
}

/// Gives the `output` section.
fn run_workload(sandbox: &Sandbox, scenario: &Scenario) -> Result<Sections> {
    let output = run_script(sandbox, "the workload", scenario.sections.text(Section::Workload))?;
    let mut observed = Sections::default();
    observed.append(Section::Output, &output);
    Ok(observed)
}

/// Returns what the script printed, in whole lines and without the sandbox's random name.
fn run_script(sandbox: &Sandbox, what: &str, script: &str) -> Result<String> {
    let mut command = sandbox.script(&format!("{PRELUDE}\ncd \"$DIR\"\n{script}"));
    // However slow the machine, no save may end because of the clock.
    command.env("EVERFS_QUIET_MS", "3600000");
    let output = sandbox.output(what, &mut command)?;
    let root = format!("{}/", sandbox.root().display());
    let output = String::from_utf8_lossy(&output).replace(&root, "$SCRATCH/");
    Ok(output.lines().map(|line| format!("{line}\n")).collect())
}

fn check_no_panic(sandbox: &Sandbox) -> Result<()> {
    // A workload need not have started a daemon.
    let Ok(entries) = fs::read_dir(sandbox.path("run/everfs")) else { return Ok(()) };
    for entry in entries.flatten() {
        // Sockets lie among the logs, and cannot be read.
        let Ok(log) = fs::read_to_string(entry.path()) else { continue };
        ensure!(!log.contains("panicked"), "a daemon panicked; see its log in run/everfs");
    }
    Ok(())
}
