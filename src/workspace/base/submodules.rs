//! Finds the repositories of a commit's submodules, where the main working tree has initialised them.

use std::collections::HashMap;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Component, Path, PathBuf};

use crate::git::{GitConfig, Repository};

/// What `.gitmodules` calls each submodule, by its path.
#[derive(Default)]
pub(super) struct SubmoduleNames(HashMap<Vec<u8>, PathBuf>);

impl SubmoduleNames {
    /// What cannot be understood names no submodule, which then stays an empty directory.
    pub(super) fn parse(gitmodules: &[u8]) -> Self {
        let mut names = HashMap::new();
        let parsed = gix::config::File::from_bytes_no_includes(
            gitmodules,
            gix::config::file::Metadata::api(),
            Default::default(),
        );
        let Ok(config) = parsed else { return Self::default() };
        for section in config.sections_by_name("submodule").into_iter().flatten() {
            if let Some(name) = section.header().subsection_name()
                && let Some(path) = section.value("path")
            {
                names.insert(path.to_vec(), PathBuf::from(OsStr::from_bytes(name)));
            }
        }
        // The name becomes a path in the Git directory, and a commit must not be able to lead out of that.
        names.retain(|_, name| {
            name.file_name().is_some() && name.components().all(|part| matches!(part, Component::Normal(_)))
        });
        Self(names)
    }

    pub(super) fn paths(&self) -> impl Iterator<Item = &[u8]> {
        self.0.keys().map(Vec::as_slice)
    }

    pub(super) fn of(&self, path: &[u8]) -> Option<&Path> {
        self.0.get(path).map(PathBuf::as_path)
    }
}

/// Whether the main working tree has initialised the submodule `name`.
pub(super) fn is_initialised(config: &GitConfig, name: &Path) -> bool {
    let key = |last: &str| [b"submodule.", name.as_os_str().as_bytes(), b".", last.as_bytes()].concat();
    config.value(key("url")).is_some() || config.is_true(key("active"))
}

/// The repository that `outer` keeps for the submodule `name`.
pub(super) fn absorbed(outer: &Repository, name: &Path) -> Option<Repository> {
    Repository::open(&outer.common_dir.join("modules").join(name)).ok()
}

/// One that was cloned by hand keeps its Git directory at `path` in the working tree.
pub(super) fn in_tree(outer: &Repository, path: &[u8]) -> Option<Repository> {
    Repository::open(&outer.main_tree()?.join(OsStr::from_bytes(path)).join(".git")).ok()
}
