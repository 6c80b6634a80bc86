//! A moment of a recorded directory and, if wanted, what that directory has now at the paths that history leaves out.

use std::collections::HashMap;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use super::git_links::{self, Diversion, GitPath};
use super::shell_tree::ShellTree;
use super::unrecorded::{LIVE_TTL, LiveDir};
use super::{Base, TTL, Xattrs, lost};
use crate::Result;
use crate::history::History;
use crate::history::past::Past;
use crate::opcode::{RESERVED, RelPath, Seq, rules};
use crate::revert::Ignored;
use crate::shell::{Attrs, FsResult, Kind, Shell, slice};
use crate::store::Config;
use crate::time::Time;
use crate::workspace::base_path::{join, parent_of};

pub(crate) struct MomentOf {
    pub store: PathBuf,
    pub seq: Seq,
    /// The directory in which the workspace is kept.
    pub home: PathBuf,
    /// Whether the unrecorded paths are shown too.
    pub with_ignored: bool,
    /// When the workspace was made.
    pub made: Time,
}

/// What a path shows.
#[derive(Clone)]
enum Shown {
    Nothing,
    Recorded(Attrs),
    /// Whatever the directory has there now, if anything.
    Live,
    /// A recorded file with other content.
    Rewritten(Attrs, Arc<Vec<u8>>),
    Diverted(Attrs, Arc<Diversion>),
}

pub(crate) struct MomentTree {
    of: MomentOf,
    past: Arc<Past>,
    recorded: ShellTree,
    live: LiveDir,
    /// Every path that has been found to show something.
    shown: Mutex<HashMap<Vec<u8>, Shown>>,
    /// Held while a private repository is made.
    diverting: Mutex<()>,
}

impl MomentTree {
    pub(crate) fn open(of: MomentOf) -> Result<Self> {
        let past = Arc::new(Past::of_moment(&of.store, of.seq)?);
        let recorded = ShellTree::new(past.clone())?;
        let live = LiveDir(Config::load(&of.store)?.dir);
        Ok(Self { of, past, recorded, live, shown: Mutex::default(), diverting: Mutex::default() })
    }

    fn ask_history<T>(&self, path: &[u8], question: impl Fn(&History, &RelPath) -> Result<T>) -> FsResult<T> {
        let path = RelPath::new(path).ok_or_else(|| lost(path))?;
        Ok(self.past.with_history(|history| question(history, &path))?)
    }

    fn shown_at(&self, path: &[u8]) -> FsResult<Shown> {
        if let Some(known) = self.shown.lock().get(path) {
            return Ok(known.clone());
        }
        if !path.is_empty() {
            match self.shown_at(parent_of(path))? {
                Shown::Recorded(dir) if dir.kind == Kind::Dir => {}
                Shown::Live => return Ok(Shown::Live),
                _ => return Ok(Shown::Nothing),
            }
        }
        let shown = match self.recorded.find(path)? {
            Some(attrs) => self.show_recorded(path, Attrs { attr_ttl: TTL, entry_ttl: TTL, ..attrs })?,
            None => self.show_unrecorded(path)?,
        };
        if !matches!(shown, Shown::Nothing) {
            self.shown.lock().insert(path.into(), shown.clone());
        }
        Ok(shown)
    }

    fn show_recorded(&self, path: &[u8], attrs: Attrs) -> FsResult<Shown> {
        // History has only its tag. That alone would pass for a broken cache, and be committed.
        if attrs.kind == Kind::Dir && self.was_cache(path)? {
            return Ok(if self.of.with_ignored { Shown::Live } else { Shown::Nothing });
        }
        if let Some(git_path) = GitPath::of(path)
            && let Some(confined) = self.confine(git_path, path, attrs)?
        {
            return Ok(confined);
        }
        if self.of.with_ignored
            && attrs.kind == Kind::File
            && let Some(time) = self.fresh_time(path)?
        {
            return Ok(Shown::Recorded(Attrs { mtime: time, ctime: time, ..attrs }));
        }
        Ok(Shown::Recorded(attrs))
    }

    fn show_unrecorded(&self, path: &[u8]) -> FsResult<Shown> {
        if !self.of.with_ignored || path == RESERVED {
            return Ok(Shown::Nothing);
        }
        let Some(attrs) = self.live.find(path)? else { return Ok(Shown::Nothing) };
        let is_dir = attrs.kind == Kind::Dir;
        let is_ignored =
            self.ask_history(path, |history, path| Ignored::at(history, history.seq)?.covers(path, is_dir))?;
        Ok(if is_ignored { Shown::Live } else { Shown::Nothing })
    }

    fn was_cache(&self, dir: &[u8]) -> FsResult<bool> {
        for tag in rules::TAGS {
            if self.recorded.find(&join(dir, tag))?.is_some() {
                return self.ask_history(dir, |history, dir| Ignored::at(history, self.of.seq)?.covers(dir, true));
            }
        }
        Ok(false)
    }

    /// The caches were built from the present files. So a file that is another now must look newer
    /// than them, or `make`, Cargo and Python would run the present code. `None` if it is the same.
    fn fresh_time(&self, path: &[u8]) -> FsResult<Option<Time>> {
        self.ask_history(path, |history, path| {
            let then = history.index.entry_at(path, self.of.seq)?;
            let Some(now) = history.index.entry_at(path, history.seq)? else { return Ok(Some(self.of.made)) };
            if then.is_some_and(|then| then.node == now.node && then.state.content_seq == now.state.content_seq) {
                return Ok(None);
            }
            // Python compares whole seconds.
            let is_same_second = now.state.mtime.secs == self.of.made.secs;
            Ok(Some(if is_same_second { Time { secs: self.of.made.secs + 1, nanos: 0 } } else { self.of.made }))
        })
    }

    fn small_file(&self, path: &[u8]) -> FsResult<Vec<u8>> {
        match self.recorded.find(path)? {
            Some(attrs) if attrs.kind == Kind::File && attrs.size <= git_links::MAX_SIZE => {
                self.past.read(attrs.node, 0, attrs.size as u32)
            }
            _ => Ok(Vec::new()),
        }
    }

    /// What to show in place of a path that would lead Git to a real checkout. `None` if it does not.
    fn confine(&self, git_path: GitPath, path: &[u8], attrs: Attrs) -> FsResult<Option<Shown>> {
        Ok(match git_path {
            GitPath::DotGit => {
                let target = match attrs.kind {
                    Kind::Symlink => self.past.read_link(attrs.node)?,
                    _ => self.small_file(path)?.strip_prefix(b"gitdir: ").unwrap_or_default().trim_ascii_end().into(),
                };
                git_links::leads_out(parent_of(path), &target).then(|| self.divert(path, attrs, &target))
            }
            GitPath::Config => git_links::confined_config(path, &self.small_file(path)?)
                .map(|config| Shown::Rewritten(Attrs { size: config.len() as u64, ..attrs }, Arc::new(config))),
            GitPath::LinkedWorktree => {
                git_links::leads_out(path, &self.small_file(&join(path, b"gitdir"))?).then_some(Shown::Nothing)
            }
        })
    }

    fn divert(&self, path: &[u8], attrs: Attrs, target: &[u8]) -> Shown {
        let diversion = Diversion::new(&self.of.home, &self.live.0, path, target);
        let size = diversion.dot_git().len() as u64;
        Shown::Diverted(Attrs { kind: Kind::File, mode: 0o644, size, ..attrs }, Arc::new(diversion))
    }

    /// As [`Self::shown_at`], but a `.git` among the unrecorded paths is confined too.
    fn confined_at(&self, path: &[u8]) -> FsResult<Shown> {
        let shown = self.shown_at(path)?;
        if matches!(shown, Shown::Live)
            && GitPath::of(path) == Some(GitPath::DotGit)
            && let Some(attrs) = self.live.find(path)?
        {
            let target = match attrs.kind {
                Kind::Symlink => self.live.read_link(path)?,
                Kind::File => {
                    let line = self.live.read(path, 0, 4096)?;
                    line.strip_prefix(b"gitdir: ").unwrap_or_default().trim_ascii_end().into()
                }
                _ => Vec::new(),
            };
            if git_links::leads_out(parent_of(path), &target) {
                return Ok(self.divert(path, attrs, &target));
            }
        }
        Ok(shown)
    }
}

impl Base for MomentTree {
    fn find(&self, path: &[u8]) -> FsResult<Option<Attrs>> {
        match self.confined_at(path)? {
            Shown::Nothing => Ok(None),
            Shown::Live => self.live.find(path),
            Shown::Recorded(attrs) | Shown::Rewritten(attrs, _) | Shown::Diverted(attrs, _) => Ok(Some(attrs)),
        }
    }

    fn names(&self, path: &[u8]) -> FsResult<Vec<Vec<u8>>> {
        let mut candidates = match self.shown_at(path)? {
            Shown::Live => return self.live.names(path),
            Shown::Recorded(dir) if dir.kind == Kind::Dir => self.recorded.names(path)?,
            _ => return Ok(Vec::new()),
        };
        if self.of.with_ignored {
            candidates.extend(self.live.names(path)?);
            candidates.sort();
            candidates.dedup();
        }
        // One that cannot be read is listed, and gives its error when it is used.
        candidates.retain(|name| !matches!(self.find(&join(path, name)), Ok(None)));
        Ok(candidates)
    }

    fn read(&self, path: &[u8], offset: u64, size: u32) -> FsResult<Vec<u8>> {
        match self.confined_at(path)? {
            Shown::Nothing => Err(lost(path)),
            Shown::Live => self.live.read(path, offset, size),
            Shown::Recorded(attrs) => self.past.read(attrs.node, offset, size),
            Shown::Rewritten(_, content) => Ok(slice(&content, offset, size)),
            Shown::Diverted(_, diversion) => {
                let _diverting = self.diverting.lock();
                diversion.prepare()?;
                Ok(slice(&diversion.dot_git(), offset, size))
            }
        }
    }

    fn read_link(&self, path: &[u8]) -> FsResult<Vec<u8>> {
        match self.shown_at(path)? {
            Shown::Live => self.live.read_link(path),
            Shown::Recorded(attrs) => self.past.read_link(attrs.node),
            Shown::Nothing | Shown::Rewritten(..) | Shown::Diverted(..) => Err(lost(path)),
        }
    }

    fn xattrs(&self, path: &[u8]) -> FsResult<Xattrs> {
        let mut xattrs = Xattrs::new();
        if let Shown::Recorded(attrs) = self.shown_at(path)? {
            for name in self.past.xattr_names(attrs.node)? {
                let value = self.past.xattr(attrs.node, &name)?;
                xattrs.insert(name, value);
            }
        }
        Ok(xattrs)
    }

    fn is_live(&self, path: &[u8]) -> bool {
        self.of.with_ignored && matches!(self.shown_at(path), Ok(Shown::Live))
    }

    fn absent_ttl(&self) -> Duration {
        if self.of.with_ignored { LIVE_TTL } else { TTL }
    }

    fn trim(&self) {
        self.past.invalidate(crate::shell::NodeId::ROOT);
    }
}
