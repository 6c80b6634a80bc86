//! A commit as `git worktree add` would write it, with its initialised submodules. Nothing is converted before it is needed.

use std::collections::HashMap;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::git_index::{self, TrackedPath, is_dot_git};
use super::spool::{Spool, Spooled};
use super::submodules::{self, SubmoduleNames};
use super::{Base, Indexes, TTL, lost};
use crate::Result;
use crate::git::{Blobs, Conversion, Converter, EntryKind, GitConfig, ObjectId, Objects, Repository, Settings};
use crate::shell::{Attrs, FsError, FsResult, Kind, NodeId, slice};
use crate::time::Time;
use crate::workspace::base_path::join;
use crate::workspace::git_files::{is_written, write_whole};
use crate::workspace::private_repository::{self, PrivateHead, PrivateRepository};

const BLOB_CACHE: u64 = 32 << 20;
/// The longest target that a symlink can have.
const LINK_MAX: u64 = 4095;
/// For this long a failure stands, so that one `cat` runs a failing filter only once.
const FAILURE_STANDS: Duration = Duration::from_secs(1);

/// Which commit is checked out, and where.
#[derive(Clone)]
pub(crate) struct CheckoutOf {
    /// It has the commit, and the configuration.
    pub repository: Repository,
    pub commit: ObjectId,
    /// What the `.git` file leads to. A submodule's is a private repository.
    pub git_dir: PathBuf,
    /// The ref that keeps the commit from `git gc`.
    pub base_ref: String,
    /// Where it lies in the workspace. It is empty unless this is a submodule.
    pub prefix: Vec<u8>,
    /// The time of every file.
    pub time: Time,
}

/// What a path of the commit leads to.
enum Located<'p> {
    Nothing,
    DotGit,
    Entry {
        kind: EntryKind,
        id: ObjectId,
    },
    /// The rest of the path, which is empty for the submodule itself.
    Inside(Arc<Checkout>, &'p [u8]),
}

/// How far a file has been checked out.
#[derive(Clone)]
enum FileState {
    AsStored {
        size: u64,
    },
    /// A built-in conversion has been run for its size alone.
    Measured {
        size: u64,
    },
    AwaitsFilter {
        stored_size: u64,
    },
    Converted(Spooled),
    Failed {
        stored_size: u64,
        error: FsError,
        at: Instant,
    },
}

struct Configured {
    config: GitConfig,
    converter: Converter,
}

pub(crate) struct Checkout {
    of: CheckoutOf,
    root: ObjectId,
    objects: Objects,
    blobs: Blobs,
    configured: OnceLock<Configured>,
    files: Mutex<HashMap<Vec<u8>, FileState>>,
    built_in: Spool,
    /// It is apart, so that a slow program holds up no other conversion.
    filtered: Spool,
    /// Held while a filter program runs, so that it runs once for each file.
    filtering: Mutex<()>,
    submodules: Mutex<HashMap<Vec<u8>, Option<Arc<Checkout>>>>,
    /// Whether the Git directory is complete. Held while it is being completed.
    is_prepared: Mutex<bool>,
}

impl Checkout {
    pub(crate) fn open(of: CheckoutOf) -> FsResult<Self> {
        let objects = Objects::new(&of.repository, Settings::TREE_CACHE);
        let (root, _) = objects.commit(of.commit)?;
        Ok(Self {
            of,
            root,
            objects,
            blobs: Blobs::new(BLOB_CACHE),
            configured: OnceLock::new(),
            files: Mutex::default(),
            built_in: Spool::default(),
            filtered: Spool::default(),
            filtering: Mutex::default(),
            submodules: Mutex::default(),
            is_prepared: Mutex::new(false),
        })
    }

    fn configured(&self) -> FsResult<&Configured> {
        if let Some(configured) = self.configured.get() {
            return Ok(configured);
        }
        let repository = &self.of.repository;
        let config = GitConfig::of(repository)?;
        // A filter that ran in the workspace itself could wait for the very request that it serves.
        let work_dir = repository.main_tree().unwrap_or_else(|| repository.git_dir.clone());
        let converter = Converter::new(repository, &config, self.root, &work_dir)?;
        Ok(self.configured.get_or_init(|| Configured { config, converter }))
    }

    fn locate<'p>(&self, path: &'p [u8]) -> FsResult<Located<'p>> {
        if path == b".git" {
            return Ok(Located::DotGit);
        }
        let mut kind = EntryKind::Tree;
        let mut id = self.root;
        let mut walked = 0;
        for name in path.split(|&byte| byte == b'/').filter(|name| !name.is_empty()) {
            if kind != EntryKind::Tree || is_dot_git(name) {
                return Ok(Located::Nothing);
            }
            let tree = self.objects.tree(id)?;
            let Some(entry) = tree.find(name) else { return Ok(Located::Nothing) };
            kind = entry.kind;
            id = entry.id;
            walked += name.len() + 1;
            if kind == EntryKind::Submodule
                && let Some(submodule) = self.submodule(&path[..walked - 1], id)?
            {
                return Ok(Located::Inside(submodule, path.get(walked..).unwrap_or_default()));
            }
        }
        Ok(Located::Entry { kind, id })
    }

    fn submodule(&self, path: &[u8], commit: ObjectId) -> FsResult<Option<Arc<Self>>> {
        let mut submodules = self.submodules.lock();
        if let Some(known) = submodules.get(path) {
            return Ok(known.clone());
        }
        let opened = self.open_submodule(path, commit)?.map(Arc::new);
        submodules.insert(path.into(), opened.clone());
        Ok(opened)
    }

    /// `None` for one that stays an empty directory, which `git submodule update --init` can fill.
    fn open_submodule(&self, path: &[u8], commit: ObjectId) -> FsResult<Option<Self>> {
        let names = match self.objects.tree(self.root)?.find(b".gitmodules") {
            Some(entry) if entry.kind == EntryKind::File => SubmoduleNames::parse(&self.objects.blob(entry.id)?),
            _ => return Ok(None),
        };
        let Some(name) = names.of(path) else { return Ok(None) };
        let git_dir = self.of.git_dir.join("modules").join(name);
        // Git has cloned it into the workspace, whose own its files then are.
        if git_dir.exists() && !private_repository::is_private(&git_dir) {
            return Ok(None);
        }
        // One that the workspace has shown stays, also after a `git submodule deinit` in the working tree.
        let is_shown = git_dir.exists() || submodules::is_initialised(&self.configured()?.config, name);
        let absorbed = submodules::absorbed(&self.of.repository, name).filter(|_| is_shown);
        let Some(repository) = absorbed.or_else(|| submodules::in_tree(&self.of.repository, path)) else {
            return Ok(None);
        };
        let prefix = join(&self.of.prefix, path);
        // It fails if the commit has not been fetched.
        Ok(Self::open(CheckoutOf { repository, commit, git_dir, prefix, ..self.of.clone() }).ok())
    }

    fn dot_git(&self) -> Vec<u8> {
        [b"gitdir: ", self.of.git_dir.as_os_str().as_bytes(), b"\n"].concat()
    }

    /// What it takes to check out the file at `path`, which lies in no submodule.
    pub(crate) fn conversion_of(&self, path: &[u8]) -> FsResult<Conversion> {
        self.configured()?.converter.conversion_of(&self.objects, path)
    }

    /// The content of a file as Git stores it. `None` if there is none outside submodules.
    pub(crate) fn stored(&self, path: &[u8]) -> FsResult<Option<Vec<u8>>> {
        match self.locate(path)? {
            Located::Entry { kind: EntryKind::File | EntryKind::Executable, id } => self.objects.blob(id).map(Some),
            _ => Ok(None),
        }
    }

    /// What a checkout would have at `path` if Git stored this content there.
    pub(crate) fn converted(&self, path: &[u8], stored: &[u8]) -> FsResult<Vec<u8>> {
        let id = gix::objs::compute_hash(self.of.repository.hash(), gix::objs::Kind::Blob, stored);
        let id = id.map_err(|error| FsError::Failed(error.to_string()))?;
        let mut converted = Vec::new();
        self.configured()?.converter.convert(&self.objects, path, id, stored, &mut converted)?;
        Ok(converted)
    }

    fn convert(&self, path: &[u8], id: ObjectId, to: &mut dyn std::io::Write) -> FsResult<()> {
        let stored = self.objects.blob(id)?;
        self.configured()?.converter.convert(&self.objects, path, id, &stored, to)
    }

    /// It runs no filter program.
    fn file_state(&self, path: &[u8], id: ObjectId) -> FsResult<FileState> {
        match self.files.lock().get(path) {
            Some(FileState::Failed { at, .. }) if at.elapsed() > FAILURE_STANDS => {}
            Some(known) => return Ok(known.clone()),
            None => {}
        }
        let stored_size = self.objects.blob_size(id)?;
        let state = match self.conversion_of(path)? {
            Conversion::None => FileState::AsStored { size: stored_size },
            Conversion::Program => FileState::AwaitsFilter { stored_size },
            Conversion::BuiltIn => {
                let mut converted = Vec::new();
                match self.convert(path, id, &mut converted) {
                    Ok(()) => FileState::Measured { size: converted.len() as u64 },
                    Err(error) => FileState::Failed { stored_size, error, at: Instant::now() },
                }
            }
        };
        let mut files = self.files.lock();
        // Another thread may have got further meanwhile.
        if !matches!(files.get(path), Some(FileState::Converted(_))) {
            files.insert(path.into(), state.clone());
        }
        Ok(state)
    }

    /// As [`Self::file_state`], once any filter program has had its turn.
    fn filtered_state(&self, path: &[u8], id: ObjectId) -> FsResult<FileState> {
        let state = self.file_state(path, id)?;
        if !matches!(state, FileState::AwaitsFilter { .. }) {
            return Ok(state);
        }
        let _filtering = self.filtering.lock();
        let mut state = self.file_state(path, id)?;
        if let FileState::AwaitsFilter { stored_size } = state {
            state = match self.filtered.add(|to| self.convert(path, id, to)) {
                Ok(spooled) => FileState::Converted(spooled),
                Err(error) => FileState::Failed { stored_size, error, at: Instant::now() },
            };
            self.files.lock().insert(path.into(), state.clone());
        }
        Ok(state)
    }

    fn file_attrs(&self, path: &[u8], id: ObjectId, mode: u32) -> FsResult<Attrs> {
        let attrs = |size, ttl| Attrs::plain(NodeId::ROOT, Kind::File, mode, size, self.of.time, ttl);
        Ok(match self.file_state(path, id)? {
            FileState::AsStored { size } | FileState::Measured { size } => attrs(size, TTL),
            FileState::Converted(spooled) => attrs(spooled.size, TTL),
            // The kernel reads an empty file without asking, and so would hide a failure.
            FileState::AwaitsFilter { stored_size } | FileState::Failed { stored_size, .. } => {
                attrs(stored_size.max(1), Duration::ZERO)
            }
        })
    }

    fn read_file(&self, path: &[u8], id: ObjectId, offset: u64, size: u32) -> FsResult<Vec<u8>> {
        match self.filtered_state(path, id)? {
            FileState::AsStored { size: length } => self.blobs.read(&self.objects, id, length, offset, size),
            FileState::Converted(spooled) => spooled.read(offset, size),
            FileState::Failed { error, .. } => Err(error),
            FileState::Measured { .. } | FileState::AwaitsFilter { .. } => {
                let spooled = self.built_in.add(|to| self.convert(path, id, to))?;
                self.files.lock().insert(path.into(), FileState::Converted(spooled.clone()));
                spooled.read(offset, size)
            }
        }
    }

    /// A size of zero makes Git look at the file. So building the index runs no filter program.
    fn size_in_index(&self, tracked: &TrackedPath) -> u64 {
        if tracked.kind == EntryKind::Symlink {
            return self.objects.blob_size(tracked.id).unwrap_or(0);
        }
        match self.file_state(&tracked.path, tracked.id) {
            Ok(FileState::AsStored { size } | FileState::Measured { size }) => size,
            Ok(FileState::Converted(spooled)) => spooled.size,
            Ok(FileState::AwaitsFilter { .. } | FileState::Failed { .. }) | Err(_) => 0,
        }
    }

    /// Without an index, Git would see every file as deleted.
    fn prepare_own_git_dir(&self, indexes: Indexes) -> Result<()> {
        let mut is_prepared = self.is_prepared.lock();
        let CheckoutOf { repository, commit, git_dir, base_ref, prefix, time } = &self.of;
        if !*is_prepared && !prefix.is_empty() {
            let private = PrivateRepository { source: repository, git_dir };
            private.make(&PrivateHead::Detached(*commit))?;
            private.hold(base_ref, *commit)?;
        }
        let path = git_dir.join("index");
        if indexes == Indexes::All || !is_written(&path) {
            // A configuration that cannot be read must not pass for files whose sizes are unknown.
            self.configured()?;
            let tracked = git_index::tracked_paths(&self.objects, self.root)?;
            let size_of = |tracked: &TrackedPath| self.size_in_index(tracked);
            write_whole(&path, &git_index::build(repository, &tracked, prefix, *time, &size_of)?)?;
        }
        *is_prepared = true;
        Ok(())
    }

    fn open_submodules(&self) -> Vec<Arc<Self>> {
        self.submodules.lock().values().flatten().cloned().collect()
    }
}

impl Base for Checkout {
    fn find(&self, path: &[u8]) -> FsResult<Option<Attrs>> {
        let attrs = |kind, mode, size| Attrs::plain(NodeId::ROOT, kind, mode, size, self.of.time, TTL);
        Ok(Some(match self.locate(path)? {
            Located::Nothing => return Ok(None),
            Located::Inside(submodule, rest) => return submodule.find(rest),
            // Each Git command then asks for it, which is when a repository that has moved is followed.
            Located::DotGit => {
                Attrs { attr_ttl: Duration::ZERO, ..attrs(Kind::File, 0o644, self.dot_git().len() as u64) }
            }
            Located::Entry { kind: EntryKind::Tree | EntryKind::Submodule, .. } => attrs(Kind::Dir, 0o755, 0),
            Located::Entry { kind: EntryKind::Symlink, id } => attrs(Kind::Symlink, 0o777, self.objects.blob_size(id)?),
            Located::Entry { kind: EntryKind::Executable, id } => self.file_attrs(path, id, 0o755)?,
            Located::Entry { kind: EntryKind::File, id } => self.file_attrs(path, id, 0o644)?,
        }))
    }

    fn names(&self, path: &[u8]) -> FsResult<Vec<Vec<u8>>> {
        let tree = match self.locate(path)? {
            Located::Inside(submodule, rest) => return submodule.names(rest),
            Located::Entry { kind: EntryKind::Tree, id } => self.objects.tree(id)?,
            _ => return Ok(Vec::new()),
        };
        let mut names: Vec<Vec<u8>> = tree.entries.iter().map(|entry| entry.name.to_vec()).collect();
        names.retain(|name| !is_dot_git(name));
        if path.is_empty() {
            names.push(b".git".into());
        }
        Ok(names)
    }

    fn read(&self, path: &[u8], offset: u64, size: u32) -> FsResult<Vec<u8>> {
        match self.locate(path)? {
            Located::Nothing => Err(lost(path)),
            Located::Inside(submodule, rest) => submodule.read(rest, offset, size),
            Located::DotGit => {
                // Git reads this before the index, so mounting need not wait for the index to be built.
                self.prepare_own_git_dir(Indexes::Missing)?;
                Ok(slice(&self.dot_git(), offset, size))
            }
            Located::Entry { kind: EntryKind::File | EntryKind::Executable, id } => {
                self.read_file(path, id, offset, size)
            }
            Located::Entry { .. } => Err(FsError::Invalid),
        }
    }

    fn read_link(&self, path: &[u8]) -> FsResult<Vec<u8>> {
        match self.locate(path)? {
            Located::Inside(submodule, rest) => submodule.read_link(rest),
            Located::Entry { kind: EntryKind::Symlink, id } => {
                if self.objects.blob_size(id)? > LINK_MAX {
                    return Err(FsError::NameTooLong);
                }
                self.objects.blob(id)
            }
            _ => Err(FsError::Invalid),
        }
    }

    fn awaits_filter(&self, path: &[u8]) -> bool {
        match self.locate(path) {
            Ok(Located::Inside(submodule, rest)) => submodule.awaits_filter(rest),
            Ok(Located::Entry { kind: EntryKind::File | EntryKind::Executable, id }) => {
                matches!(self.file_state(path, id), Ok(FileState::AwaitsFilter { .. }))
            }
            _ => false,
        }
    }

    fn run_filter(&self, path: &[u8]) -> FsResult<()> {
        match self.locate(path)? {
            Located::Inside(submodule, rest) => submodule.run_filter(rest),
            Located::Entry { kind: EntryKind::File | EntryKind::Executable, id } => {
                match self.filtered_state(path, id)? {
                    FileState::Failed { error, .. } => Err(error),
                    _ => Ok(()),
                }
            }
            _ => Ok(()),
        }
    }

    fn prepare_git(&self, indexes: Indexes) -> Result<()> {
        self.prepare_own_git_dir(indexes)?;
        let root = self.objects.tree(self.root)?;
        let Some(gitmodules) = root.find(b".gitmodules").filter(|entry| entry.kind == EntryKind::File) else {
            return Ok(());
        };
        for path in SubmoduleNames::parse(&self.objects.blob(gitmodules.id)?).paths() {
            if let Located::Inside(submodule, []) = self.locate(path)? {
                submodule.prepare_git(indexes)?;
            }
        }
        Ok(())
    }

    fn rest(&self) {
        if let Some(configured) = self.configured.get() {
            configured.converter.rest();
        }
        for submodule in self.open_submodules() {
            submodule.rest();
        }
    }

    fn trim(&self) {
        self.blobs.trim();
        self.objects.close_packs();
        for submodule in self.open_submodules() {
            submodule.trim();
        }
    }
}
