//! The Pijul repository: derived from history, and readable by the stock `pijul` program.

mod check;
mod mapping;
mod record;
mod steps;

use std::collections::BTreeSet;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use libpijul::changestore::ChangeStore;
use libpijul::pristine::sanakirja::{MutTxn0, Pristine};
use libpijul::small_string::SmallString;
use libpijul::{ArcTxn, Base32, ChannelRef, Hash, MutTxnT, TxnT, TxnTExt};
use serde::{Deserialize, Serialize};

use crate::disk::{self, Disk};
use crate::history::History;
use crate::opcode::Seq;
use crate::{Context, Error, Result, text};

type Txn = ArcTxn<MutTxn0>;
type Channel = ChannelRef<MutTxn0>;
type Changes = libpijul::changestore::filesystem::FileSystem;

/// A write transaction holds up the `pijul` program, so it is kept about this short.
const TRANSACTION: Duration = Duration::from_millis(300);
const INITIAL_SIZE: u64 = 1 << 20;

trait OrFail<T> {
    fn or_fail(self) -> Result<T>;
}

impl<T, E: std::fmt::Display> OrFail<T> for std::result::Result<T, E> {
    fn or_fail(self) -> Result<T> {
        self.map_err(|error| Error::new(format!("Pijul failed: {}", text::escape(error.to_string().as_bytes()))))
    }
}

/// The library panics on some damage and on some failures of the disk.
fn guarded<T>(work: impl FnOnce() -> Result<T>) -> Result<T> {
    catch_unwind(AssertUnwindSafe(work))
        .unwrap_or_else(|_| Err(Error::new("Pijul failed: its library gave up; the log says where")))
}

/// How far the repository has come, where that is past its last change.
#[derive(Default, Serialize, Deserialize)]
struct Position {
    seq: Seq,
    last_change: String,
}

pub fn dir(store_dir: &Path) -> PathBuf {
    store_dir.join("pijul")
}

fn position_path(store_dir: &Path) -> PathBuf {
    dir(store_dir).join(".pijul/everfs-position")
}

/// The seq that the repository was last known to be at.
pub fn position(store_dir: &Path) -> Seq {
    disk::read_cell::<Position>(&position_path(store_dir)).unwrap_or_default().seq
}

/// Removes the repository all at once, so that it is built anew.
pub fn remove(disk: &Disk, store_dir: &Path) -> Result<()> {
    let doomed = store_dir.join("pijul.old");
    disk.remove(&doomed)?;
    if dir(store_dir).exists() {
        std::fs::rename(dir(store_dir), &doomed).cannot("remove", &dir(store_dir))?;
        disk.sync(store_dir)?;
    }
    disk.remove(&doomed)
}

pub fn check_channel_name(name: &str) -> Result<()> {
    if name.is_empty() || name.len() > 200 || name.contains(char::is_control) {
        return Err(Error::new("a channel's name has 1 to 200 bytes, and no control characters"));
    }
    Ok(())
}

/// After any error it must be dropped. Opening it again returns to the last commit.
pub struct Repository {
    disk: Disk,
    store_dir: PathBuf,
    pristine: Pristine,
    changes: Changes,
    channel: SmallString,
    seq: Seq,
}

impl Repository {
    pub fn open(disk: &Disk, store_dir: &Path, channel: &str) -> Result<Self> {
        check_channel_name(channel)?;
        disk.remove(&store_dir.join("pijul.old"))?;
        let dot = dir(store_dir).join(".pijul");
        let (db, ready) = (dot.join("pristine/db"), dot.join("config.toml"));
        let fresh = !ready.exists();
        if fresh {
            remove(disk, store_dir)?;
            for dir in ["pristine", "changes"] {
                std::fs::create_dir_all(dot.join(dir)).cannot("create", &dot)?;
            }
            // The database is mapped, and touching a page that has no space would kill the daemon.
            let probe = dot.join("pristine/room");
            disk.allocate(&disk.open_or_create(&probe)?, 0, 2 * INITIAL_SIZE).cannot("create", &db)?;
            disk.remove(&probe)?;
        }
        guarded(|| {
            let pristine = Pristine::new_with_size(&db, INITIAL_SIZE).or_fail()?;
            rustix::fs::fallocate(disk.open_or_create(&db)?, rustix::fs::FallocateFlags::empty(), 0, INITIAL_SIZE)
                .or_else(|errno| if errno == rustix::io::Errno::OPNOTSUPP { Ok(()) } else { Err(errno) })
                .cannot("extend", &db)?;
            let changes = Changes::from_changes(dot.join("changes"), 64);
            let mut this = Self {
                disk: disk.clone(),
                store_dir: store_dir.into(),
                pristine,
                changes,
                channel: channel.parse().or_fail()?,
                seq: Seq::ZERO,
            };
            let last = this.select_channel(channel)?;
            if fresh {
                disk.sync(&dot.join("pristine"))?;
                disk.replace(&ready, b"")?;
                [dir(store_dir), store_dir.into()].iter().try_for_each(|dir| disk.sync(dir))?;
            }
            let noted = disk::read_cell::<Position>(&position_path(store_dir)).unwrap_or_default();
            let metadata = last
                .map(|hash| this.changes.get_change(&hash).or_fail())
                .transpose()?
                .map(|change| change.hashed.metadata);
            this.seq = match metadata.map(<[u8; 8]>::try_from) {
                _ if noted.last_change == name_of(last) => noted.seq,
                Some(Ok(seq)) => Seq(u64::from_le_bytes(seq)),
                Some(Err(_)) => return Err(Error::new("the Pijul repository has a change that everfs did not make")),
                None => Seq::ZERO,
            };
            this.note_position(last)?;
            Ok(this)
        })
    }

    /// A new channel carries on from the one before it. Returns its last change.
    fn select_channel(&self, name: &str) -> Result<Option<Hash>> {
        let mut txn = self.pristine.mut_txn_begin().or_fail()?;
        let current: SmallString = txn.current_channel().or_fail()?.parse().or_fail()?;
        let before = txn.load_channel(current.clone()).or_fail()?;
        if let Some(channel) = before.as_ref().filter(|_| current == self.channel) {
            return last_change(&txn, channel);
        }
        let channel = match &before {
            Some(before) => {
                txn.drop_channel(&self.channel).or_fail().and_then(|_| txn.fork(before, &self.channel).or_fail())?
            }
            None => txn.open_or_create_channel(&self.channel).or_fail()?,
        };
        let last = last_change(&txn, &channel)?;
        txn.set_current_channel(name).or_fail()?;
        txn.commit().or_fail()?;
        Ok(last)
    }

    pub fn seq(&self) -> Seq {
        self.seq
    }

    fn note_position(&self, last: Option<Hash>) -> Result<()> {
        self.disk
            .write_cell(&position_path(&self.store_dir), &Position { seq: self.seq, last_change: name_of(last) })
            .map(drop)
    }

    /// Makes sure that the worker will not resume from before [`Self::seq`], even after a power cut.
    pub fn hold_position(&self) -> Result<()> {
        self.disk.sync(&position_path(&self.store_dir))?;
        self.disk.sync(&dir(&self.store_dir).join(".pijul"))
    }

    /// Records one transaction's worth of the saves up to `until` that were made before the time
    /// `ripe`. Returns whether there were any.
    pub fn advance(&mut self, history: &History, until: Seq, ripe: i64) -> Result<bool> {
        let _held = history.index.hold()?;
        let steps = steps::next(history, self.seq, until, ripe)?;
        if steps.is_empty() {
            return Ok(false);
        }
        if let Err(error) = guarded(|| self.transact(history, &steps, true)) {
            // Change ids of the failed transaction may be given out again, so drop what is cached by them.
            self.changes = self.changes.clone();
            guarded(|| self.transact(history, &steps, false)).map_err(|_| error.clone())?;
            tracing::warn!("some changes were recorded without moves, after: {error}");
        }
        Ok(true)
    }

    fn transact(&mut self, history: &History, steps: &[steps::Step], use_moves: bool) -> Result<()> {
        let txn = self.pristine.arc_txn_begin().or_fail()?;
        let channel = txn.write().open_or_create_channel(&self.channel).or_fail()?;
        let mut recorder = record::Recorder {
            disk: &self.disk,
            history,
            txn: &txn,
            channel: &channel,
            changes: &self.changes,
            use_moves,
            written: Vec::new(),
        };
        let (start, mut seq) = (Instant::now(), self.seq);
        for step in steps {
            recorder.step(seq, step)?;
            seq = step.seq;
            if start.elapsed() > TRANSACTION {
                break;
            }
        }
        // Pijul never syncs a change's file, and one that is cut short breaks the repository.
        let files: Vec<PathBuf> = recorder.written.iter().map(|hash| self.changes.filename(hash)).collect();
        let dirs: BTreeSet<&Path> = files.iter().flat_map(|file| file.ancestors().skip(1).take(2)).collect();
        for path in files.iter().map(PathBuf::as_path).chain(dirs) {
            self.disk.sync(path)?;
        }
        let last = last_change(&*txn.read(), &channel)?;
        drop(channel);
        self.disk.before_change()?;
        // A step that changes nothing leaves the tree as it was, too.
        if !files.is_empty() {
            txn.commit().or_fail()?;
        }
        self.seq = seq;
        self.note_position(last)
    }
}

fn name_of(change: Option<Hash>) -> String {
    change.map(|hash| hash.to_base32()).unwrap_or_default()
}

fn last_change<T: TxnTExt>(txn: &T, channel: &ChannelRef<T>) -> Result<Option<Hash>> {
    let last = txn.reverse_log(&channel.read(), None).or_fail()?.next().transpose().or_fail()?;
    Ok(last.map(|(_, (hash, _))| hash.into()))
}
