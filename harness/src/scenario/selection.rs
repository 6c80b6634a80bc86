//! Which scenario files a run takes.

use std::fs;
use std::path::PathBuf;

use crate::{Result, ensure};

#[derive(clap::Args)]
pub(crate) struct Selection {
    /// Run only the scenarios whose name contains one of these
    filters: Vec<String>,
    /// The directory of *.scenario files
    #[arg(long, default_value = "harness/scenarios", value_name = "DIR")]
    scenarios: PathBuf,
}

pub(crate) struct ScenarioFile {
    pub name: String,
    pub path: PathBuf,
}

impl Selection {
    /// In order of name.
    pub(crate) fn files(&self) -> Result<Vec<ScenarioFile>> {
        let shown = self.scenarios.display();
        let mut files = self.all_files().map_err(|error| format!("cannot read {shown}: {error}"))?;
        for filter in &self.filters {
            ensure!(files.iter().any(|file| file.name.contains(filter)), "no scenario in {shown} matches {filter:?}");
        }
        if !self.filters.is_empty() {
            files.retain(|file| self.filters.iter().any(|filter| file.name.contains(filter)));
        }
        ensure!(!files.is_empty(), "there are no scenarios in {shown}");
        files.sort_by(|a, b| a.name.cmp(&b.name));
        Ok(files)
    }

    fn all_files(&self) -> Result<Vec<ScenarioFile>> {
        let mut files = Vec::new();
        for entry in fs::read_dir(&self.scenarios)? {
            let entry = entry?;
            if let Some(name) = entry.file_name().to_string_lossy().strip_suffix(".scenario") {
                files.push(ScenarioFile { name: name.into(), path: entry.path() });
            }
        }
        Ok(files)
    }
}
