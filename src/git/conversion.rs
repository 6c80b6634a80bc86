//! Turns a blob into the file that a checkout has: `ident`, line endings, encoding, and a filter program.

use std::io::Write;
use std::path::Path;

use gix::attrs::StateRef;
use gix::attrs::search::Outcome;
use gix::filter::plumbing::driver::apply::Delay;
use gix::filter::plumbing::pipeline::Options;
use gix::filter::plumbing::pipeline::convert::to_worktree::{self, UnknownEncoding};
use gix::filter::plumbing::{Driver, Pipeline, eol};
use parking_lot::Mutex;

use super::attributes::Attributes;
use super::config::GitConfig;
use super::objects::Objects;
use super::repository::Repository;
use super::{ObjectId, cause, ident};
use crate::shell::{FsError, FsResult};
use crate::text;

/// Git would write the file unconverted, and the next commit would then damage it.
const STRICTLY: to_worktree::Options =
    to_worktree::Options { can_delay: Delay::Forbid, unknown_encoding: UnknownEncoding::Fail };
/// Every conversion that needs no program changes this text.
const SAMPLE: &[u8] = b"$Id$ \xc3\xa9\n";

/// What it takes to check a file out.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Conversion {
    None,
    /// It is quick, and gives the same result every time.
    BuiltIn,
    /// A smudge filter, which may do anything, such as download the file.
    Program,
}

/// All that is needed to tell what a path's conversion is.
struct ConversionRules {
    attributes: Attributes,
    /// It has `filter` and `ident`, in that order.
    outcome: Outcome,
    without_programs: Pipeline,
}

struct PathRules {
    has_program: bool,
    has_ident: bool,
}

pub(crate) struct Converter {
    rules: Mutex<ConversionRules>,
    /// A copy of it starts its programs afresh.
    unstarted: Pipeline,
    drivers: Vec<Driver>,
    running: Mutex<Option<Pipeline>>,
}

fn drivers_in(config: &GitConfig) -> Vec<Driver> {
    let mut drivers = Vec::new();
    for name in config.subsections("filter") {
        let key = |last: &str| [b"filter.", name, b".", last.as_bytes()].concat();
        let process = config.value(key("process"));
        let mut smudge = config.value(key("smudge"));
        if smudge.is_none() && config.is_true(key("required")) {
            // Git counts a required filter that it has no program for as failed.
            smudge = Some(b"false");
        }
        if process.is_some() || smudge.is_some() {
            let smudge = smudge.map(Into::into);
            let process = process.map(Into::into);
            drivers.push(Driver { name: name.into(), clean: None, smudge, process, required: true });
        }
    }
    drivers
}

fn line_endings_in(config: &GitConfig) -> eol::Configuration {
    let auto_crlf = if config.is("core.autocrlf", "input") {
        eol::AutoCrlf::Input
    } else if config.is_true("core.autocrlf") {
        eol::AutoCrlf::Enabled
    } else {
        eol::AutoCrlf::Disabled
    };
    eol::Configuration { auto_crlf, eol: config.is("core.eol", "crlf").then_some(eol::Mode::CrLf) }
}

impl Converter {
    /// `root` is the commit's tree. Filter programs run in `work_dir`, and take it for their working tree.
    pub(crate) fn new(repository: &Repository, config: &GitConfig, root: ObjectId, work_dir: &Path) -> FsResult<Self> {
        let context = gix::command::Context {
            git_dir: Some(repository.git_dir.clone()),
            worktree_dir: Some(work_dir.into()),
            ..Default::default()
        };
        let options = Options { eol_config: line_endings_in(config), ..Options::default() };
        let without_programs = Pipeline::new(context.clone(), repository.hash(), options.clone());
        let drivers = drivers_in(config);
        let unstarted = Pipeline::new(context, repository.hash(), Options { drivers: drivers.clone(), ..options });

        let mut outcome = Outcome::default();
        outcome.initialize_with_selection(&Default::default(), ["filter", "ident"]);
        let attributes = Attributes::new(repository, config, root)?;
        let rules = Mutex::new(ConversionRules { attributes, outcome, without_programs });
        Ok(Self { rules, unstarted, drivers, running: Mutex::new(None) })
    }

    fn rules_of(&self, objects: &Objects, path: &[u8]) -> FsResult<PathRules> {
        let ConversionRules { attributes, outcome, .. } = &mut *self.rules.lock();
        attributes.load(objects, path)?;
        attributes.fill(path, outcome);
        let mut states = outcome.iter_selected().map(|found| found.assignment.state);
        let has_program = match states.next() {
            Some(StateRef::Value(name)) => self.drivers.iter().any(|driver| driver.name == name.as_bstr()),
            _ => false,
        };
        Ok(PathRules { has_program, has_ident: states.next().is_some_and(|state| state.is_set()) })
    }

    /// It reads no content but `.gitattributes`.
    pub(crate) fn conversion_of(&self, objects: &Objects, path: &[u8]) -> FsResult<Conversion> {
        if self.rules_of(objects, path)?.has_program {
            return Ok(Conversion::Program);
        }
        let ConversionRules { attributes, without_programs, .. } = &mut *self.rules.lock();
        let mut fill = |_: &_, outcome: &mut Outcome| attributes.fill(path, outcome);
        let sample = without_programs.convert_to_worktree(SAMPLE, path.into(), &mut fill, STRICTLY);
        Ok(if sample.is_ok_and(|sample| !sample.is_changed()) { Conversion::None } else { Conversion::BuiltIn })
    }

    /// Writes what a checkout has at `path` for the blob `id`, which holds `stored`.
    pub(crate) fn convert(
        &self,
        objects: &Objects,
        path: &[u8],
        id: ObjectId,
        stored: &[u8],
        to: &mut dyn Write,
    ) -> FsResult<()> {
        let rules = self.rules_of(objects, path)?;
        let expanded = rules.has_ident.then(|| ident::expand(stored, id));
        let stored = expanded.as_deref().unwrap_or(stored);
        if !rules.has_program {
            return self.run(&mut self.unstarted.clone(), path, stored, to);
        }
        let mut running = self.running.lock();
        let mut pipeline = running.take().unwrap_or_else(|| self.unstarted.clone());
        pipeline.driver_context_mut().blob = Some(id);
        // After a failure the program is not kept: once it has aborted, gix would pass files by it.
        self.run(&mut pipeline, path, stored, to)?;
        *running = Some(pipeline);
        Ok(())
    }

    fn run(&self, pipeline: &mut Pipeline, path: &[u8], stored: &[u8], to: &mut dyn Write) -> FsResult<()> {
        let failed = |cause: String| FsError::Failed(format!("cannot check out {}: {cause}", text::escape(path)));
        let mut fill = |_: &_, outcome: &mut Outcome| self.rules.lock().attributes.fill(path, outcome);
        let converted = pipeline.convert_to_worktree(stored, path.into(), &mut fill, STRICTLY);
        let mut converted = converted.map_err(|error| failed(cause(&error)))?;
        std::io::copy(&mut converted, to).map_err(|error| failed(cause(&error)))?;
        Ok(())
    }

    /// Ends the long-running filter programs, unless they are at work.
    pub(crate) fn rest(&self) {
        if let Some(mut running) = self.running.try_lock() {
            *running = None;
        }
    }
}
