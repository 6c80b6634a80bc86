//! One contender's turn: a fresh directory and store to work in, a clock, and a place for what it measures.

use std::fs;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use everfs_testkit::{Sandbox, tree};

use super::samples::{Per, RequestCounts, Samples, Traffic};
use super::workdir::Workdir;
use crate::{Result, ensure};

/// What is the same for every trial of a run.
pub(crate) struct Settings {
    pub tree: Option<SourceTree>,
    pub rounds: u16,
    pub shrink: u64,
}

/// The real source files that everyday work is done on.
pub(crate) struct SourceTree {
    pub path: String,
    /// Relative to `path`.
    pub files: Vec<PathBuf>,
    pub bytes: u64,
}

impl SourceTree {
    pub(crate) fn survey(path: &Path) -> Result<Self> {
        let root = path.canonicalize().map_err(|error| format!("cannot use {}: {error}", path.display()))?;
        let mut found = tree::walk(&root, &[])?;
        found.retain(|file| file.metadata.is_file());
        ensure!(!found.is_empty(), "{} holds no files", root.display());
        Ok(Self {
            path: root.to_str().ok_or_else(|| format!("{root:?} is not UTF-8"))?.into(),
            bytes: found.iter().map(|file| file.metadata.len()).sum(),
            files: found.into_iter().map(|file| file.path).collect(),
        })
    }

    pub(crate) fn per_file(&self) -> Per {
        Per { count: self.files.len(), what: "file" }
    }
}

pub(crate) struct Trial<'a> {
    /// Empty at the start. Whatever is mounted at its `mnt` is unmounted at the end.
    pub dir: Workdir<'a>,
    pub contender: &'static str,
    sandbox: &'a Sandbox,
    settings: &'a Settings,
    samples: &'a mut Samples,
}

impl<'a> Trial<'a> {
    /// Runs `work`, and then removes its directory and every store.
    pub(crate) fn conduct(
        sandbox: &'a Sandbox,
        settings: &'a Settings,
        contender: &'static str,
        samples: &'a mut Samples,
        work: impl FnOnce(&mut Trial) -> Result<()>,
    ) -> Result<()> {
        let dir = Workdir::open(sandbox, sandbox.path("trial"))?;
        let mut trial = Self { dir, contender, sandbox, settings, samples };
        work(&mut trial)?;
        trial.dir.unmount()?;
        sandbox.output("the clean-up", sandbox.command("rm").args(["-rf", "--one-file-system", "trial", "data"]))?;
        Ok(())
    }

    pub(crate) fn tree(&self) -> Result<&'a SourceTree> {
        self.settings.tree.as_ref().ok_or_else(|| "this needs a source tree; pass --tree".into())
    }

    /// For a benchmark that runs once and repeats its work itself.
    pub(crate) fn rounds(&self) -> u16 {
        self.settings.rounds
    }

    /// A large size, as `--shrink` leaves it.
    pub(crate) fn shrunk(&self, size: u64) -> u64 {
        size.div_ceil(self.settings.shrink)
    }

    /// A directory that lasts for the whole run. The first trial that asks for it has `make` fill it.
    pub(crate) fn fixture(&self, name: &str, make: impl FnOnce(&Workdir) -> Result<()>) -> Result<Workdir<'a>> {
        let path = self.sandbox.path("fixtures").join(name);
        let is_made = fs::exists(&path)?;
        let dir = Workdir::open(self.sandbox, path)?;
        if !is_made {
            make(&dir)?;
        }
        Ok(dir)
    }

    /// Adds a value to a series, in the unit of the row that shows it.
    pub(crate) fn record(&mut self, series: &'static str, value: f64) {
        self.samples.series_mut(series).values.push(value);
    }

    pub(crate) fn record_time(&mut self, series: &'static str, time: Duration) {
        self.record(series, time.as_micros() as f64);
    }

    /// Records the wall time of `work`.
    pub(crate) fn time(&mut self, series: &'static str, work: impl FnOnce(&Workdir) -> Result<()>) -> Result<()> {
        let start = Instant::now();
        work(&self.dir)?;
        self.record_time(series, start.elapsed());
        Ok(())
    }

    /// Times `work` as this contender, with the disk quiet beforehand, and counts its FUSE requests to everfs.
    pub(crate) fn time_with_requests(&mut self, per: Per, work: impl FnOnce(&Workdir) -> Result<()>) -> Result<()> {
        self.dir.flush_disk()?;
        // There are none yet if it is the work that mounts.
        let before: RequestCounts = self.dir.request_counts()?.unwrap_or_default();
        self.time(self.contender, work)?;
        if let Some(after) = self.dir.request_counts()? {
            self.samples.series_mut(self.contender).traffic.push(Traffic::between(&before, after, per));
        }
        Ok(())
    }
}
