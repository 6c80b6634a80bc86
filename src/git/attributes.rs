//! The attributes that a path has in a commit. A directory's `.gitattributes` is read when it is first needed.

use std::collections::HashMap;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use gix::attrs::Search;
use gix::attrs::search::{MetadataCollection, Outcome};
use gix::glob::pattern::Case;
use gix::objs::Kind;

use super::ObjectId;
use super::config::GitConfig;
use super::objects::Objects;
use super::repository::Repository;
use super::tree::EntryKind;
use crate::os::paths;
use crate::shell::FsResult;

const FILE: &str = ".gitattributes";

struct DirAttributes {
    tree: ObjectId,
    patterns: Search,
}

pub(super) struct Attributes {
    root: ObjectId,
    case: Case,
    collection: MetadataCollection,
    /// The system's and the user's, which all others override.
    global: Search,
    /// `info/attributes`, which overrides all others.
    info: Search,
    dirs: HashMap<Vec<u8>, DirAttributes>,
}

/// The directories above `path`, from the root down.
fn dirs_above(path: &[u8]) -> impl DoubleEndedIterator<Item = &[u8]> {
    let slashes = (0..path.len()).filter(|&at| path[at] == b'/');
    std::iter::once(0).chain(slashes).map(|end| &path[..end])
}

fn global_files(config: &GitConfig) -> Vec<PathBuf> {
    let mut files = Vec::new();
    if std::env::var_os("GIT_ATTR_NOSYSTEM").is_none() {
        files.push("/etc/gitattributes".into());
    }
    let usual = || Some(paths::config_home().ok()?.join("git/attributes"));
    files.extend(config.path("core.attributesfile").or_else(usual));
    // Git passes over one that it cannot read.
    files.retain(|file: &PathBuf| std::fs::read(file).is_ok());
    files
}

impl Attributes {
    /// `root` is the commit's tree.
    pub(super) fn new(repository: &Repository, config: &GitConfig, root: ObjectId) -> FsResult<Self> {
        let mut collection = MetadataCollection::default();
        let global = Search::new_globals(global_files(config), &mut Vec::new(), &mut collection)?;
        let mut info = Search::default();
        if let Ok(lines) = std::fs::read(repository.common_dir.join("info/attributes")) {
            info.add_patterns_buffer(&lines, "info/attributes".into(), None, &mut collection, true)?;
        }
        let case = if config.is_true("core.ignorecase") { Case::Fold } else { Case::Sensitive };
        Ok(Self { root, case, collection, global, info, dirs: HashMap::new() })
    }

    /// Reads what [`Self::fill`] needs for the file at `path`.
    pub(super) fn load(&mut self, objects: &Objects, path: &[u8]) -> FsResult<()> {
        let mut above = None;
        for dir in dirs_above(path) {
            if let Some(known) = self.dirs.get(dir) {
                above = Some(known.tree);
                continue;
            }
            let mut tree = self.root;
            if let Some(above) = above {
                let name = dir.rsplit(|&byte| byte == b'/').next().unwrap_or_default();
                match objects.tree(above)?.find(name) {
                    Some(entry) if entry.kind == EntryKind::Tree => tree = entry.id,
                    _ => return Ok(()),
                }
            }
            let patterns = self.patterns_in(objects, dir, tree)?;
            self.dirs.insert(dir.into(), DirAttributes { tree, patterns });
            above = Some(tree);
        }
        Ok(())
    }

    fn patterns_in(&mut self, objects: &Objects, dir: &[u8], tree: ObjectId) -> FsResult<Search> {
        let mut patterns = Search::default();
        if let Some(entry) = objects.tree(tree)?.find(FILE.as_bytes())
            && matches!(entry.kind, EntryKind::File | EntryKind::Executable)
        {
            let lines = objects.read(entry.id, Kind::Blob)?;
            let source = Path::new(OsStr::from_bytes(dir)).join(FILE);
            let may_define_macros = dir.is_empty();
            patterns.add_patterns_buffer(
                &lines,
                source,
                Some(Path::new("")),
                &mut self.collection,
                may_define_macros,
            )?;
        }
        Ok(patterns)
    }

    /// The first pattern that gives an attribute decides, so the strongest files come first.
    pub(super) fn fill(&self, path: &[u8], outcome: &mut Outcome) {
        outcome.initialize(&self.collection);
        let in_tree = dirs_above(path).rev().filter_map(|dir| Some(&self.dirs.get(dir)?.patterns));
        for patterns in std::iter::once(&self.info).chain(in_tree).chain([&self.global]) {
            if outcome.is_done() {
                return;
            }
            patterns.pattern_matching_relative_path(path.into(), self.case, Some(false), outcome);
        }
    }
}
