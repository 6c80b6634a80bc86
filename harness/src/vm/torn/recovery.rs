//! Mounting again after a crash, and what must hold then.

use std::fs;

use everfs_testkit::Tree;

use super::plot::{self, STEPS};
use super::progress::{Progress, Stage};
use crate::Result;
use crate::recorded_dir::RecordedDir;
use crate::vm::load;
use crate::vm::promises::{CutLoad, SurvivingHistory, check_files};

pub(super) fn check(dir: &RecordedDir, seed: u64, progress: Progress) -> Result<()> {
    let cut = CutLoad { seed, acknowledged: progress.steps };
    if progress.stage == Stage::Workspace {
        return check_workspace(dir, cut);
    }
    dir.everfs(&["mount", "."])?;
    let load = if progress.stage == Stage::Recording { cut } else { CutLoad { seed, acknowledged: STEPS } };
    if progress.stage != Stage::Prune {
        SurvivingHistory::read(dir)?.check_steps(load)?;
    }
    if progress.stage == Stage::Undo && progress.steps == 0 {
        finish_undo(dir)?;
    }
    if progress.stage == Stage::Prune {
        check_marks(dir)?;
        dir.everfs(&plot::PRUNE)?;
        check_marks(dir)?;
    }
    dir.everfs(&["sync"])?;
    let sandbox = &dir.sandbox;
    sandbox.output("`pijul log`", sandbox.command("pijul").current_dir(dir.pijul_repository()?).arg("log"))?;
    dir.check_history(&[])?;

    let project = Tree::read(&dir.path().join(plot::PROJECT))?;
    project.compare(&Tree::read(&sandbox.path(plot::INTACT))?, plot::PROJECT)?;
    check_files(load, load::read_files(&dir.path().join(seed.to_string()))?)
}

fn check_workspace(dir: &RecordedDir, load: CutLoad) -> Result<()> {
    let sandbox = &dir.sandbox;
    sandbox.try_everfs(".", &["workspace", plot::WORKSPACE])?;
    check_files(load, load::read_files(&sandbox.path(plot::WORKSPACE).join(load.seed.to_string()))?)?;
    // It has to go on working, too.
    let mut script =
        sandbox.script("cd workspace; cmp base ../repository/base; echo more >>base; everfs commit -m after");
    sandbox.output("working on", &mut script)?;
    Ok(())
}

/// A file that the undo had begun, but of which history lost the opcode, is in nobody's name. That is a conflict.
fn finish_undo(dir: &RecordedDir) -> Result<()> {
    if let Err(error) = dir.everfs(&["undo", plot::RUN]) {
        crate::ensure!(error.to_string().contains("conflict"), "{error}");
        dir.everfs(&["undo", plot::RUN, "--force"])?;
    }
    Ok(())
}

/// Pruning keeps each mark, however far it came.
fn check_marks(dir: &RecordedDir) -> Result<()> {
    for mark in [plot::INTACT, plot::DAMAGED] {
        let replay = dir.sandbox.path("marked");
        dir.everfs(&["replay", &replay.to_string_lossy(), "--at", mark])?;
        Tree::read(&replay.join(plot::PROJECT))?.compare(&Tree::read(&dir.sandbox.path(mark))?, mark)?;
        fs::remove_dir_all(replay)?;
    }
    Ok(())
}
