//! What must be left of a load after a power cut: each step that was acknowledged, in the files and in history.

use std::collections::HashSet;

use everfs_testkit::text;
use serde_json::Value;

use super::load::{self, Action, Files, Load, Step, UNSYNCED};
use crate::recorded_dir::{RecordedDir, inline_bytes};
use crate::{Result, ensure};

/// A load that a cut ended. Its files are in a directory that is named after its seed.
#[derive(Clone, Copy)]
pub(super) struct CutLoad {
    pub seed: u64,
    pub acknowledged: usize,
}

pub(super) struct SurvivingHistory<'a> {
    dir: &'a RecordedDir,
    /// With the members of batches.
    opcodes: Vec<Value>,
    /// Every line of the data that the opcodes spell out.
    lines: HashSet<Vec<u8>>,
}

impl<'a> SurvivingHistory<'a> {
    pub(super) fn read(dir: &'a RecordedDir) -> Result<Self> {
        let mut opcodes = dir.opcodes()?;
        let batches = opcodes.iter().filter_map(|opcode| opcode["operations"].as_array());
        let members: Vec<Value> = batches.flatten().cloned().collect();
        opcodes.extend(members);

        let mut lines = HashSet::new();
        for opcode in &opcodes {
            for field in ["content", "data"] {
                let bytes = inline_bytes(&opcode[field])?;
                lines.extend(bytes.split_inclusive(|&byte| byte == b'\n').map(Vec::from));
            }
        }
        Ok(Self { dir, opcodes, lines })
    }

    pub(super) fn check_steps(&self, CutLoad { seed, acknowledged }: CutLoad) -> Result<()> {
        let mut load = Load::new(seed);
        for index in 0..acknowledged {
            let step = load.next_step();
            let path = format!("{seed}/{}", step.name);
            let kept = self.holds(&step, &path)?;
            ensure!(kept, "history lost step {index} of {acknowledged} acknowledged: {:?} {path}", step.action);
        }
        Ok(())
    }

    fn holds(&self, step: &Step, path: &str) -> Result<bool> {
        match step.action {
            Action::Append | Action::Rewrite | Action::Replace => Ok(self.lines.contains(&step.data)),
            Action::Delete => Ok(self.deletion_seq(path).is_some()),
            Action::Create => {
                // A file that is still there is compared with the replay later.
                let Some(seq) = self.deletion_seq(path) else { return Ok(true) };
                let last_content = self.dir.everfs(&["show", path, "--at", &(seq - 1).to_string()])?;
                Ok(last_content == step.data)
            }
        }
    }

    fn deletion_seq(&self, path: &str) -> Option<u64> {
        let deletion = self.opcodes.iter().find(|opcode| opcode["op"] == "FileDelete" && opcode["path"] == path)?;
        deletion["seq"].as_u64()
    }
}

/// Only the step after the last acknowledged one can have been under way.
pub(super) fn check_files(CutLoad { seed, acknowledged }: CutLoad, mut found: Files) -> Result<()> {
    let mut load = Load::new(seed);
    let mut expected = Files::new();
    for _ in 0..acknowledged {
        load.next_step().apply(&mut expected);
    }

    let cut = load.next_step();
    let before_cut = expected.remove(&cut.name);
    let after_cut = found.remove(&cut.name);
    let survived = cut.may_leave(before_cut.as_deref(), after_cut.as_deref());
    ensure!(survived, "the cut during {:?} damaged {seed}/{}", cut.action, cut.name);

    found.remove(load::TEMPORARY);
    found.remove(UNSYNCED);
    let list = |files: &Files| -> String {
        files.iter().map(|(name, bytes)| format!("{seed}/{name} {}\n", text::content(bytes))).collect()
    };
    if let Some(diff) = text::diff("files", &list(&expected), &list(&found)) {
        return Err(diff.into());
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn files_may_be_one_step_ahead_of_the_acknowledgements_but_not_behind() {
        let check = |acknowledged, files: &Files| check_files(CutLoad { seed: 7, acknowledged }, files.clone());
        let mut load = Load::new(7);
        let mut files = Files::new();
        for done in 1..=30 {
            load.next_step().apply(&mut files);
            check(done, &files).unwrap();
            check(done - 1, &files).unwrap();
        }
        assert!(check(35, &files).is_err());
    }
}
