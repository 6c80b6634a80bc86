//! Making a directory and its store out of a backup.
//!
//! Both are put together under other names. So half a recovery never passes for a whole one, and the next attempt
//! knows what it may overwrite.

use std::fs::{DirBuilder, File};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::mpsc::RecvTimeoutError;
use std::time::Duration;

use parking_lot::Mutex;
use rustix::fs::{OFlags, RenameFlags};
use serde::{Deserialize, Serialize};

use super::backup::{is_lasting, transferring};
use super::invocation::{Invocation, Notice};
use super::mounts::Mount;
pub(crate) use crate::backup::DamagePolicy;
use crate::backup::{
    BackupNotes, BackupSettings, Download, Downloaded, Key, ManifestNumber, ObjectName, Place, PlaceOptions, Remote,
};
use crate::beneath::{self, Root, Stat};
use crate::disk::Disk;
use crate::history::{History, Moments};
use crate::opcode::{Event, Process, RelPath, Seq};
use crate::os::confine;
use crate::os::paths;
use crate::revert::{self, PopulateListener};
use crate::shell::Kind;
use crate::store::index::{Index, NodeVersion};
use crate::store::raw::Raw;
use crate::store::{self, Config, Head, Settler, Store, registry};
use crate::{Context, Error, ErrorKind, Result, json, text};

/// Inside the directory, the files are written here.
const DRAFT: &str = ".everfs-recovering";
/// In the store, once all files are written and are being moved to their places.
const WRITTEN: &str = "recovered.json";
/// Room in the raw journal for a record, apart from its path.
const RECORD_BYTES: u64 = 256;
const WRITE_BACK_EVERY: Duration = Duration::from_secs(1);

pub(crate) struct RecoverRequest {
    pub url: String,
    pub dir: PathBuf,
    pub key_file: PathBuf,
    pub options: PlaceOptions,
    /// A REV, for the files. History is recovered whole.
    pub at: Option<String>,
    /// An earlier state of the backup than the newest.
    pub manifest: Option<u64>,
    pub on_damage: DamagePolicy,
    pub backs_up: bool,
}

/// It serialises to the JSON of `everfs recover`.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Recovered {
    #[serde(flatten, with = "json::dir")]
    pub dir: PathBuf,
    pub backup: String,
    /// The moment of the files.
    pub seq: Seq,
    /// The last moment of history.
    pub backup_seq: Seq,
    /// When the backup was last written, in RFC 3339.
    pub backup_time: String,
    pub paths: u64,
    /// Whether the directory goes on with the backup.
    pub backs_up: bool,
    /// The objects that could not be read.
    pub damaged: Vec<ObjectName>,
    /// The files that are left out, because their content could not be had.
    pub lost: Vec<String>,
}

impl Recovered {
    pub(crate) fn is_whole(&self) -> bool {
        self.damaged.is_empty() && self.lost.is_empty()
    }
}

/// What [`WRITTEN`] holds.
#[derive(Serialize, Deserialize)]
struct Written {
    /// The URL, moment and manifest that were asked for.
    asked: (String, Option<String>, Option<u64>),
    recovered: Recovered,
}

pub(crate) fn recover(invocation: &Invocation, request: &RecoverRequest) -> Result<Recovered> {
    confine::require_unconfined()?;
    let place = Place::parse(&request.url, &invocation.here()?, &request.options, None)?;
    let key = Key::load(&invocation.as_written(Some(&request.key_file)))?;
    let dir = invocation.resolve(&request.dir)?;
    let store_dir = registry::draft_for(&dir)?;
    check_layout(&dir, &store_dir)?;
    let key_file = invocation.resolve(&request.key_file)?;
    let is_on = request.backs_up && request.manifest.is_none() && is_lasting(&key_file);
    let settings = BackupSettings { place, key_file, is_on };
    let recovery = Recovery { invocation, request, settings, dir, store_dir };
    let is_dir_new = !recovery.dir.exists();
    let recovered = recovery.run(key);
    if recovered.as_ref().is_err_and(|error| error.kind != ErrorKind::InUse) {
        // Only if nothing has come of it, and they are not another command's.
        let _ = std::fs::remove_dir(&recovery.store_dir);
        if is_dir_new {
            let _ = std::fs::remove_dir(&recovery.dir);
        }
    } else if recovered.as_ref().is_ok_and(|recovered| recovered.backs_up)
        && recovery.settings.place.depends_on_variables()
    {
        invocation.notify(Notice::CredentialsOnlyInVariables);
    }
    recovered
}

fn check_layout(dir: &Path, store_dir: &Path) -> Result<()> {
    let shown = text::path(dir);
    if Mount::holding(dir)?.is_some_and(|mount| mount.mountpoint == dir) {
        return Err(Error::of(ErrorKind::InUse, format!("{shown} is mounted")).hint("give a new directory"));
    }
    if store_dir.starts_with(dir) {
        let message = format!("the store would be inside {shown}, and so record itself");
        return Err(Error::of(ErrorKind::Invalid, message).hint("give another directory, or set XDG_DATA_HOME"));
    }
    Ok(())
}

struct Recovery<'a> {
    invocation: &'a Invocation,
    request: &'a RecoverRequest,
    settings: BackupSettings,
    dir: PathBuf,
    /// Where the store is put together.
    store_dir: PathBuf,
}

impl Recovery<'_> {
    fn run(&self, key: Key) -> Result<Recovered> {
        let lock = self.lock()?;
        let (store, mut recovered) = match self.written_before() {
            Some(recovered) => (Arc::new(Store::resume(&self.store_dir, lock)?), recovered),
            None => self.fetch_and_write(key, lock)?,
        };
        let _ongoing = self.invocation.working("putting the files in place");
        let history = History::open_as_indexed(&self.store_dir)?;
        let root = Root::open(&self.dir).cannot("open", &self.dir)?;
        move_up(&self.dir, &root)?;
        finish_top(&store, &history, &root, &recovered)?;
        recovered.backs_up = self.settings.is_on && recovered.is_whole();
        drop(history);
        BackupSettings { is_on: recovered.backs_up, ..self.settings.clone() }.save(&self.store_dir)?;
        rustix::fs::syncfs(root.fd()).cannot("sync", &self.dir)?;
        let placed = registry::put_in_place(&self.dir)?;
        store.disk.remove(&placed.join(WRITTEN))?;
        Ok(recovered)
    }

    fn lock(&self) -> Result<File> {
        DirBuilder::new().recursive(true).mode(0o700).create(&self.store_dir).cannot("create", &self.store_dir)?;
        paths::lock(&self.store_dir, Duration::ZERO).cannot("open", &self.store_dir)?.ok_or_else(|| {
            Error::of(ErrorKind::InUse, format!("another command is recovering {}", text::path(&self.dir)))
        })
    }

    fn asked(&self) -> (String, Option<String>, Option<u64>) {
        (self.settings.place.to_string(), self.request.at.clone(), self.request.manifest)
    }

    /// What an earlier attempt at the same had come to, if it was cut short while it moved the files.
    fn written_before(&self) -> Option<Recovered> {
        let written: Written = serde_json::from_slice(&std::fs::read(self.store_dir.join(WRITTEN)).ok()?).ok()?;
        let has_moved_some = self.dir.read_dir().ok()?.flatten().any(|entry| entry.file_name() != DRAFT);
        (written.asked == self.asked() && has_moved_some).then_some(written.recovered)
    }

    fn check_vacant(&self) -> Result<()> {
        let shown = text::path(&self.dir);
        std::fs::create_dir_all(&self.dir).cannot("create", &self.dir)?;
        if self
            .dir
            .read_dir()
            .cannot("read", &self.dir)?
            .any(|entry| entry.map_or(true, |entry| entry.file_name() != DRAFT))
        {
            return Err(
                Error::of(ErrorKind::Invalid, format!("{shown} is not empty")).hint("give a new or empty directory")
            );
        }
        if let Some(store) = registry::find(&self.dir)?.filter(|store| Store::exists(store)) {
            let message = format!("{shown} still has a history on this machine, in {}", text::path(&store));
            return Err(Error::of(ErrorKind::Conflict, message).hint(
                "it may be newer than the backup, and `everfs restore` reads it; else recover into another directory, \
                 or `everfs drop` it first",
            ));
        }
        Ok(())
    }

    fn fetch_and_write(&self, key: Key, lock: File) -> Result<(Arc<Store>, Recovered)> {
        self.check_vacant()?;
        Disk::real().remove(&self.store_dir.join(WRITTEN))?;
        let remote = Remote::open(&self.settings.place, key)?;
        let manifest = self.request.manifest.map(ManifestNumber);
        let Self { dir, store_dir, .. } = self;
        let on_journal = &|head: &Head, config| begin_store(store_dir, dir, &lock, head, config);
        let Downloaded { chain, damaged } = transferring(self.invocation, "fetching history", |on_progress| {
            let policy = self.request.on_damage;
            Download { remote: &remote, dir: store_dir, policy, on_journal, on_progress }.run(manifest)
        })?;
        let store = Arc::new(Store::resume(store_dir, lock)?);
        BackupNotes::of(&self.store_dir, &self.settings.place).set_chain(&chain)?;
        let indexing = self.invocation.working("indexing history");
        // Opening a settler completes the index.
        writing_back(&self.store_dir, || Settler::open(&store))?;
        drop(indexing);
        let history = History::open_as_indexed(&self.store_dir)?;
        let seq = Moments::of(&history).moment(self.request.at.as_deref().unwrap_or("now"))?;
        let (paths, lost) = self.write_files(&store, &history, seq)?;
        rustix::fs::syncfs(store.lock_file()).cannot("sync", &self.store_dir)?;
        let recovered = Recovered {
            dir: self.dir.clone(),
            backup: self.settings.place.to_string(),
            seq,
            backup_seq: chain.seq(),
            backup_time: crate::time::rfc3339(chain.time()),
            paths,
            backs_up: false,
            damaged,
            lost,
        };
        let written = Written { asked: self.asked(), recovered };
        store.disk.replace(&self.store_dir.join(WRITTEN), &serde_json::to_vec(&written)?)?;
        Ok((store, written.recovered))
    }

    /// Durably, in place of what an earlier attempt has left. Returns how many paths there are, and those left out.
    fn write_files(&self, store: &Arc<Store>, history: &History, seq: Seq) -> Result<(u64, Vec<String>)> {
        let meter = self.invocation.metered("writing the files", history.index.count_links(seq)?);
        let draft = &self.dir.join(DRAFT);
        remove_draft(draft).cannot("remove", draft)?;
        DirBuilder::new().mode(0o700).create(draft).cannot("create", draft)?;
        // Or every file would inherit it. Mostly there is none.
        let _ = rustix::fs::removexattr(draft, "system.posix_acl_default");
        let root = Root::open(draft).cannot("open", draft)?;
        let raw = Raw::recover(store)?;
        let tally = Tally { raw, seq, on_damage: self.request.on_damage, written: &meter.done, lost: Mutex::default() };
        writing_back(draft, || revert::populate(&store.dir, seq, &root, &tally))?;
        rustix::fs::syncfs(root.fd()).cannot("sync", draft)?;
        let mut lost = tally.lost.into_inner();
        lost.sort_unstable();
        Ok((meter.done.load(Ordering::Relaxed), lost))
    }
}

/// Makes what is being fetched into `store_dir` the store of `dir`, and indexes its journal.
fn begin_store(store_dir: &Path, dir: &Path, lock: &File, head: &Head, mut config: Config) -> Result<()> {
    config.identity = Root::open(dir).and_then(|root| root.identity()).cannot("open", dir)?;
    config.subvolume = registry::subvolume(dir);
    config.dir = dir.into();
    config.boot = store::boot();
    Index::start_with_journal(&Store::around(store_dir, lock.try_clone()?, config, head)?, head)
}

/// Follows the writing of the files of `seq`.
struct Tally<'a> {
    raw: Raw,
    seq: Seq,
    on_damage: DamagePolicy,
    written: &'a AtomicU64,
    lost: Mutex<Vec<String>>,
}

impl PopulateListener for Tally<'_> {
    fn written(&self, history: &History, path: &RelPath, version: &NodeVersion, stat: &Stat) -> Result<()> {
        self.written.fetch_add(1, Ordering::Relaxed);
        note_stamp(&self.raw, history, self.seq, path, version, stat)
    }

    fn unreadable(&self, path: &RelPath, cause: Error) -> Result<()> {
        if self.on_damage == DamagePolicy::Fail {
            return Err(cause.hint("history had lost that before it was backed up; --partial gives the other files"));
        }
        self.lost.lock().push(path.to_string());
        Ok(())
    }
}

/// Keeps the disk of `dir` writing during `work`. The kernel would leave it all to the sync at the end.
fn writing_back<T>(dir: &Path, work: impl FnOnce() -> T) -> T {
    let (_working, ended) = std::sync::mpsc::channel::<()>();
    // A descriptor of its own, because each is told of a failed write only once.
    if let Ok(dir) = File::open(dir) {
        // Without the thread it only takes longer.
        let _ = std::thread::Builder::new().spawn(move || {
            while ended.recv_timeout(WRITE_BACK_EVERY) == Err(RecvTimeoutError::Timeout) {
                let _ = rustix::fs::syncfs(&dir);
            }
        });
    }
    work()
}

/// Also where directories are read-only.
fn remove_draft(path: &Path) -> std::io::Result<()> {
    match path.symlink_metadata() {
        Err(error) if error.kind() == std::io::ErrorKind::NotFound => Ok(()),
        Ok(found) if found.is_dir() => {
            rustix::fs::chmod(path, 0o700.into())?;
            for entry in path.read_dir()? {
                remove_draft(&entry?.path())?;
            }
            std::fs::remove_dir(path)
        }
        _ => std::fs::remove_file(path),
    }
}

/// Moves what is still in the draft to its place, and overwrites nothing.
fn move_up(dir: &Path, root: &Root) -> Result<()> {
    let draft = dir.join(DRAFT);
    if !draft.exists() {
        return Ok(());
    }
    rustix::fs::chmod(&draft, 0o700.into()).cannot("change", &draft)?;
    let top = RelPath::ROOT.join(DRAFT.as_bytes());
    for (name, stat) in root.list(&top).cannot("read", &draft)? {
        let path = dir.join(std::ffi::OsStr::from_bytes(&name));
        let from = draft.join(std::ffi::OsStr::from_bytes(&name));
        let node = root.open_at(&top.join(&name), OFlags::PATH).cannot("open", &from)?;
        // A directory gets another parent only if it may be written.
        let is_locked = stat.kind == Kind::Dir && stat.mode & 0o200 == 0;
        if is_locked {
            beneath::chmod(&node, stat.mode | 0o200).cannot("change", &from)?;
        }
        match rustix::fs::renameat_with(rustix::fs::CWD, &from, rustix::fs::CWD, &path, RenameFlags::NOREPLACE) {
            // Some network disks know only the plain rename.
            Err(rustix::io::Errno::INVAL) if path.symlink_metadata().is_err() => rustix::fs::rename(&from, &path),
            renamed => renamed,
        }
        .cannot("create", &path)?;
        if is_locked {
            beneath::chmod(&node, stat.mode).cannot("change", &path)?;
        }
    }
    std::fs::remove_dir(&draft).cannot("remove", &draft)
}

/// Gives the directory itself its metadata, and notes the stamps that moving has changed.
fn finish_top(store: &Arc<Store>, history: &History, root: &Root, recovered: &Recovered) -> Result<()> {
    let seq = recovered.seq;
    let raw = Raw::recover(store)?;
    let top = history.index.entry(store::index::ROOT, seq)?;
    for link in history.index.children(top.node, seq)? {
        let path = RelPath::ROOT.join(&link.name);
        if recovered.lost.binary_search(&path.to_string()).is_ok() {
            continue;
        }
        let Some(stat) = root.stat(&path).context(|| format!("cannot read {path}"))? else {
            return Err(Error::new(format!("{path} has gone since it was recovered"))
                .hint("empty the directory, and start again"));
        };
        note_stamp(&raw, history, seq, &path, &history.index.entry(link.node, seq)?, &stat)?;
    }
    // It may be another user's, as a disk's top often is. The next mount then records it as it is.
    if let Ok(stat) = revert::finish_node(history, root, &RelPath::ROOT, &top.state) {
        note_stamp(&raw, history, seq, &RelPath::ROOT, &top, &stat)?;
    }
    raw.sync()
}

/// Tells history that a file written as at `seq` is its own, with another inode. The next mount would else read it,
/// and record its hard links and its owner as changed.
fn note_stamp(
    raw: &Raw,
    history: &History,
    seq: Seq,
    path: &RelPath,
    version: &NodeVersion,
    stat: &Stat,
) -> Result<()> {
    let state = &version.state;
    let is_as_written =
        stat.kind == state.kind && (version.is_dir() || (stat.size, stat.mtime) == (state.size, state.mtime));
    if is_as_written && (seq == history.seq || history.index.entry_at(path, history.seq)?.as_ref() == Some(version)) {
        raw.reserve(RECORD_BYTES + path.as_bytes().len() as u64)?;
        raw.append(&Process::default(), Event::Seen(path.clone()), Some(stat.stamp()), &[])?;
    }
    Ok(())
}
