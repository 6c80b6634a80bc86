//! The writes that a power cut interrupts. They follow from a seed, so the next boot knows what they were.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{self, Write};
use std::path::Path;

use everfs_testkit::tree;

use crate::Result;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Action {
    Append,
    /// Truncate and write again, in place.
    Rewrite,
    /// Write a temporary file and rename it over the target.
    Replace,
    /// A new file, large enough for the content store.
    Create,
    Delete,
}

#[derive(Debug, PartialEq)]
pub(crate) struct Step {
    pub action: Action,
    pub name: String,
    pub data: Vec<u8>,
}

/// File contents by name.
pub(crate) type Files = BTreeMap<String, Vec<u8>>;

/// The file that a replacement is written to first.
pub(crate) const TEMPORARY: &str = "temporary";

/// The file that is written without a sync.
pub(crate) const UNSYNCED: &str = "unsynced";

/// The endless steps that follow from a seed.
pub(crate) struct Load {
    seed: u64,
    random: fastrand::Rng,
    steps_made: usize,
    /// The files from `Create` that are still there.
    blobs: Vec<String>,
}

impl Load {
    pub(crate) fn new(seed: u64) -> Self {
        Self { seed, random: fastrand::Rng::with_seed(seed), steps_made: 0, blobs: Vec::new() }
    }

    /// Each step's data is unique, so finding it in history proves that this very step is there.
    pub(crate) fn next_step(&mut self) -> Step {
        let index = self.steps_made;
        self.steps_made += 1;
        let mut data = format!("step {index} of load {}\n", self.seed).into_bytes();
        match self.random.u8(..10) {
            0..3 => Step { action: Action::Append, name: self.one_of_three("log"), data },
            3..5 => Step { action: Action::Rewrite, name: self.one_of_three("note"), data },
            5..8 => Step { action: Action::Replace, name: self.one_of_three("config"), data },
            8 if !self.blobs.is_empty() => {
                let victim = self.random.usize(..self.blobs.len());
                Step { action: Action::Delete, name: self.blobs.swap_remove(victim), data }
            }
            _ => {
                let size = self.random.usize(4096..200_000);
                data.extend(std::iter::repeat_with(|| self.random.u8(..)).take(size));
                let name = format!("blob-{index}");
                self.blobs.push(name.clone());
                Step { action: Action::Create, name, data }
            }
        }
    }

    fn one_of_three(&mut self, stem: &str) -> String {
        format!("{stem}-{}", self.random.u8(..3))
    }
}

impl Step {
    /// Returns once the step is durable, by the rules that any Linux filesystem asks for.
    pub(crate) fn perform(&self, directory: &Path) -> Result<()> {
        let path = directory.join(&self.name);
        let is_new = !path.exists();
        match self.action {
            Action::Append => self.write_durably(File::options().create(true).append(true).open(&path)?)?,
            Action::Rewrite | Action::Create => self.write_durably(File::create(&path)?)?,
            Action::Replace => {
                let temporary = directory.join(TEMPORARY);
                self.write_durably(File::create(&temporary)?)?;
                fs::rename(temporary, &path)?;
            }
            Action::Delete => fs::remove_file(&path)?,
        }
        if is_new || matches!(self.action, Action::Replace | Action::Delete) {
            File::open(directory)?.sync_all()?;
        }
        Ok(())
    }

    fn write_durably(&self, mut file: File) -> io::Result<()> {
        file.write_all(&self.data)?;
        file.sync_all()
    }

    /// Does to a model what `perform` does to a directory.
    pub(crate) fn apply(&self, files: &mut Files) {
        match self.action {
            Action::Append => files.entry(self.name.clone()).or_default().extend(&self.data),
            Action::Rewrite | Action::Replace | Action::Create => {
                files.insert(self.name.clone(), self.data.clone());
            }
            Action::Delete => {
                files.remove(&self.name);
            }
        }
    }

    /// Whether a cut during this step may leave its file as `found`, when it was `before`.
    pub(crate) fn may_leave(&self, before: Option<&[u8]>, found: Option<&[u8]>) -> bool {
        if found == before {
            return true;
        }
        match self.action {
            Action::Append => found.is_some_and(|found| found.starts_with(before.unwrap_or_default())),
            Action::Rewrite | Action::Create => found.is_some(),
            Action::Replace => found == Some(&self.data),
            Action::Delete => found.is_none(),
        }
    }
}

/// What a directory really holds.
pub(crate) fn read_files(directory: &Path) -> Result<Files> {
    let mut files = Files::new();
    for found in tree::walk(directory, &[])? {
        files.insert(found.path.to_string_lossy().into(), fs::read(directory.join(&found.path))?);
    }
    Ok(files)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_model_agrees_with_a_plain_directory() {
        let directory = tempfile::tempdir().unwrap();
        let mut model = Files::new();
        let mut load = Load::new(1);
        for _ in 0..60 {
            let step = load.next_step();
            step.perform(directory.path()).unwrap();
            step.apply(&mut model);
        }
        assert!(read_files(directory.path()).unwrap() == model);
    }
}
