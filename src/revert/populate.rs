//! Writes a whole tree into an empty directory that nobody else uses. That needs no plan and no care for other
//! programs, so it holds little in memory, takes few calls for each file, and uses several cores.

use std::collections::HashSet;
use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::mpsc;

use parking_lot::Mutex;
use rustix::fs::{AtFlags, Mode, OFlags, Timestamps};

use super::calls::{Call, Calls, SystemCalls};
use super::write::Writer;
use crate::beneath::{PIECE, Root, Stat};
use crate::history::History;
use crate::opcode::{RelPath, Seq};
use crate::shell::Kind;
use crate::store::index::{NodeState, NodeVersion};
use crate::{Context, Error, ErrorKind, Result};

const MOST_THREADS: usize = 4;
/// How many files a thread is given at a time. Neighbours share a directory, and their chunks a pack.
const BATCH: usize = 256;

type Entry = (RelPath, NodeVersion);

/// Is told what becomes of each path, by any thread.
pub(crate) trait PopulateListener: Sync {
    /// The path is complete. This thread may read `history`.
    fn written(&self, history: &History, path: &RelPath, version: &NodeVersion, stat: &Stat) -> Result<()>;

    /// History has lost its content. Unless this fails, the file is left out and the others are written.
    fn unreadable(&self, path: &RelPath, cause: Error) -> Result<()>;
}

/// Writes the tree that the store has at `seq`. The top keeps its own metadata, until [`finish_node`].
pub(crate) fn populate(store_dir: &Path, seq: Seq, root: &Root, listener: &dyn PopulateListener) -> Result<()> {
    let history = History::open_as_indexed(store_dir)?;
    history.check_moment_whole(seq)?;
    let failure = Mutex::new(None);
    let threads = std::thread::available_parallelism().map_or(1, |cores| cores.get().min(MOST_THREADS));
    let (batches, queue) = mpsc::sync_channel::<Vec<Entry>>(threads);
    let queue = Mutex::new(queue);
    let work = || {
        let history = History::open_as_indexed(store_dir);
        let next_batch = || queue.lock().recv().ok();
        // It goes on taking batches after a failure, or their sender would wait for ever.
        while let Some(batch) = next_batch() {
            if failure.lock().is_none()
                && let Err(error) = history
                    .as_ref()
                    .map_err(Error::clone)
                    .and_then(|history| write_all(history, root, &batch, listener))
            {
                failure.lock().get_or_insert(error);
            }
        }
    };
    let rest = std::thread::scope(|scope| {
        let batches = batches;
        for _ in 0..threads {
            std::thread::Builder::new().spawn_scoped(scope, work).context(|| "cannot start a thread")?;
        }
        hand_out(&history, seq, root, &batches)
    })?;
    if let Some(error) = failure.into_inner() {
        return Err(error);
    }
    for (path, version) in &rest.links {
        let names = history.index.paths_of(version.node, seq)?;
        let Some(existing) = names.iter().find(|name| matches!(root.stat(name), Ok(Some(_)))) else {
            listener.unreadable(path, Error::damaged(format!("{path} is another name of a file that is lost")))?;
            continue;
        };
        SystemCalls(root).make(path, Call::Link { existing }).context(|| format!("cannot create {path}"))?;
        listener.written(&history, path, version, &root.stat_of(root.open_at(path, OFlags::PATH)?)?)?;
    }
    // The deepest come first, because a directory's mode may lock what it holds away.
    for (path, version) in rest.dirs.iter().rev() {
        let stat = finish_node(&history, root, path, &version.state).context(|| format!("cannot change {path}"))?;
        listener.written(&history, path, version, &stat)?;
    }
    Ok(())
}

/// What is left to do once all files are written.
#[derive(Default)]
struct Rest {
    dirs: Vec<Entry>,
    /// The further names of files that have several.
    links: Vec<Entry>,
}

/// Makes the directories, and sends the files to be written.
fn hand_out(history: &History, seq: Seq, root: &Root, batches: &mpsc::SyncSender<Vec<Entry>>) -> Result<Rest> {
    let mut rest = Rest::default();
    let mut seen = HashSet::new();
    let mut batch = Vec::new();
    let mut outcome = Ok(());
    history.index.walk(&RelPath::ROOT, seq, |path, version| {
        if outcome.is_err() || path.is_root() {
            return;
        }
        if version.is_dir() {
            outcome =
                SystemCalls(root).make(path, Call::MakeDir { mode: 0o700 }).context(|| format!("cannot create {path}"));
            rest.dirs.push((path.clone(), version));
        } else if seen.insert(version.node) {
            batch.push((path.clone(), version));
        } else {
            rest.links.push((path.clone(), version));
        }
        if batch.len() == BATCH {
            let _ = batches.send(std::mem::take(&mut batch));
        }
    })?;
    let _ = batches.send(batch);
    outcome.map(|()| rest)
}

fn write_all(history: &History, root: &Root, batch: &[Entry], listener: &dyn PopulateListener) -> Result<()> {
    let _held = history.index.hold()?;
    for siblings in batch.chunk_by(|(one, _), (next, _)| one.parent() == next.parent()) {
        let dir = root.dir(&siblings[0].0.parent())?;
        for (path, version) in siblings {
            match write(history, root, &dir, path, version).context(|| format!("cannot write {path}")) {
                Err(cause) if cause.kind == ErrorKind::Damaged => {
                    rustix::fs::unlinkat(&dir, path.name(), AtFlags::empty())?;
                    listener.unreadable(path, cause)?;
                }
                written => listener.written(history, path, version, &written?)?,
            }
        }
    }
    Ok(())
}

fn write(
    history: &History,
    root: &Root,
    dir: &std::os::fd::OwnedFd,
    path: &RelPath,
    version: &NodeVersion,
) -> Result<Stat> {
    let state = &version.state;
    if state.kind != Kind::File {
        SystemCalls(root).make(path, Call::MakeSymlink { target: &state.target })?;
        return finish_node(history, root, path, state);
    }
    let flags = OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL | OFlags::CLOEXEC;
    let file = File::from(rustix::fs::openat(dir, path.name(), flags, Mode::from_raw_mode(state.mode & 0o777))?);
    fill(history, &file, version)?;
    let last_access = state.atime.unwrap_or(state.mtime).into();
    rustix::fs::futimens(&file, &Timestamps { last_access, last_modification: state.mtime.into() })?;
    let stat = root.stat_of(&file)?;
    let is_complete = (stat.uid, stat.gid, stat.mode) == (state.uid, state.gid, state.mode) && state.xattrs.is_empty();
    if is_complete { Ok(stat) } else { finish_node(history, root, path, state) }
}

/// It leaves the holes out.
fn fill(history: &History, file: &File, version: &NodeVersion) -> Result<()> {
    let size = version.state.size;
    let mut start = 0;
    let mut gathered = Vec::with_capacity(size.min(PIECE as u64) as usize);
    history.version(version)?.stream(0, size, &mut |offset, bytes| {
        if offset != start + gathered.len() as u64 || gathered.len() >= PIECE {
            file.write_all_at(&gathered, start)?;
            gathered.clear();
            start = offset;
        }
        gathered.extend_from_slice(bytes);
        Ok(())
    })?;
    file.write_all_at(&gathered, start)?;
    if start + (gathered.len() as u64) < size {
        file.set_len(size)?;
    }
    Ok(())
}

/// Gives a node its owner, extended attributes, mode and times.
pub(crate) fn finish_node(history: &History, root: &Root, path: &RelPath, state: &NodeState) -> Result<Stat> {
    let calls = &SystemCalls(root);
    // Opened first, because its mode may forbid that afterwards.
    let node = root.open_at(path, OFlags::PATH)?;
    calls.make(path, Call::Times { atime: Some(state.atime.unwrap_or(state.mtime)), mtime: state.mtime })?;
    Writer { history, root, calls }.set_metadata(path, state)?;
    Ok(root.stat_of(&node)?)
}
