//! The writes that a power cut interrupts. They follow from a seed, so the next boot knows what they were.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::Write;
use std::path::Path;

use crate::Result;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Action {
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
pub struct Step {
    pub action: Action,
    pub name: String,
    pub data: Vec<u8>,
}

/// File contents by name.
pub type Files = BTreeMap<String, Vec<u8>>;

/// Each step's data is unique, so finding it in history proves that this very step is there.
pub fn steps(seed: u64) -> impl Iterator<Item = Step> {
    let mut random = fastrand::Rng::with_seed(seed);
    let mut created = Vec::new();
    (0..).map(move |index| {
        let mut data = format!("step {index} of load {seed}\n").into_bytes();
        let (action, name) = match random.u8(..10) {
            0..3 => (Action::Append, format!("log-{}", random.u8(..3))),
            3..5 => (Action::Rewrite, format!("note-{}", random.u8(..3))),
            5..8 => (Action::Replace, format!("config-{}", random.u8(..3))),
            8 if !created.is_empty() => (Action::Delete, created.swap_remove(random.usize(..created.len()))),
            _ => {
                let size = random.usize(4096..200_000);
                data.extend(std::iter::repeat_with(|| random.u8(..)).take(size));
                created.push(format!("blob-{index}"));
                (Action::Create, format!("blob-{index}"))
            }
        };
        Step { action, name, data }
    })
}

impl Step {
    /// Returns once the step is durable, by the rules that any Linux filesystem asks for.
    pub fn perform(&self, directory: &Path) -> Result<()> {
        let path = directory.join(&self.name);
        let is_new = !path.exists();
        let write = |mut file: File| file.write_all(&self.data).and_then(|()| file.sync_all());
        match self.action {
            Action::Append => write(File::options().create(true).append(true).open(&path)?)?,
            Action::Rewrite | Action::Create => write(File::create(&path)?)?,
            Action::Replace => {
                write(File::create(directory.join("temporary"))?)?;
                fs::rename(directory.join("temporary"), &path)?;
            }
            Action::Delete => fs::remove_file(&path)?,
        }
        if is_new || matches!(self.action, Action::Replace | Action::Delete) {
            File::open(directory)?.sync_all()?;
        }
        Ok(())
    }

    pub fn apply(&self, files: &mut Files) {
        match self.action {
            Action::Append => files.entry(self.name.clone()).or_default().extend(&self.data),
            Action::Delete => drop(files.remove(&self.name)),
            _ => drop(files.insert(self.name.clone(), self.data.clone())),
        }
    }

    /// Whether a cut during this step may leave its file as `found`, when it was `before`.
    pub fn may_leave(&self, before: Option<&Vec<u8>>, found: Option<&Vec<u8>>) -> bool {
        found == before
            || match self.action {
                Action::Append => found.is_some_and(|found| before.is_none_or(|before| found.starts_with(before))),
                Action::Rewrite | Action::Create => found.is_some(),
                Action::Replace => found == Some(&self.data),
                Action::Delete => found.is_none(),
            }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_model_agrees_with_a_plain_directory() {
        let (directory, mut model) = (tempfile::tempdir().unwrap(), Files::new());
        for step in steps(1).take(60) {
            step.perform(directory.path()).unwrap();
            step.apply(&mut model);
        }
        let entries = fs::read_dir(&directory).unwrap().map(|entry| entry.unwrap());
        let real = entries.map(|entry| (entry.file_name().into_string().unwrap(), fs::read(entry.path()).unwrap()));
        assert!(real.collect::<Files>() == model);
    }
}
