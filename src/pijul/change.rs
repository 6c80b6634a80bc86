//! Makes one change: has Pijul compare some paths with history, then saves and applies what it finds.

use std::collections::BTreeSet;
use std::path::Path;

use libpijul::change::{Change, ChangeHeader};
use libpijul::changestore::ChangeStore;
use libpijul::record::Recorded;
use libpijul::{Algorithm, ArcTxn, ChannelRef, Hash, MutTxnTExt, RecordBuilder, TxnTExt};

use super::blinkers::Blinkered;
use super::library::{ChangeFiles, Channel, OrFail, Txn};
use super::steps::ExportStep;
use super::view::{self, HistoryView};
use super::{mapping, room};
use crate::disk::Disk;
use crate::history::History;
use crate::opcode::{RelPath, Seq};
use crate::{Result, time};

/// A change holds all its content in memory, so a step with more than this is split.
const MAX_BYTES: u64 = 16 << 20;
const MAX_FILES: usize = 2500;
/// A change with this much content is compressed in a thread of its own, while it is being applied.
const SAVED_APART: usize = 1 << 20;

/// What a change has to look at.
#[derive(Default)]
pub(super) struct ChangeScope {
    /// A deletion is noticed only if its directory is among these.
    pub paths: BTreeSet<RelPath>,
    /// Directories that are new in this change, which Pijul can walk by itself.
    pub new_dirs: BTreeSet<RelPath>,
    pub bytes: u64,
}

impl ChangeScope {
    pub(super) fn is_full(&self) -> bool {
        self.bytes >= MAX_BYTES || self.paths.len() >= MAX_FILES
    }
}

/// Writes the changes of one transaction.
pub(super) struct ChangeWriter<'a> {
    pub disk: &'a Disk,
    pub store_dir: &'a Path,
    pub history: &'a History,
    pub txn: &'a Txn,
    pub channel: &'a Channel,
    pub changes: &'a ChangeFiles,
    pub written: Vec<Hash>,
}

impl ChangeWriter<'_> {
    /// The name of `path` in Pijul's tree, if it is in it.
    pub(super) fn tracked_name(&self, path: &RelPath) -> Result<Option<String>> {
        let Some(name) = mapping::path(path) else { return Ok(None) };
        let is_tracked = self.txn.read().is_tracked(&name).or_fail()?;
        Ok(is_tracked.then_some(name))
    }

    /// Makes no change if nothing in `scope` differs.
    pub(super) fn write(&mut self, step: &ExportStep, scope: &ChangeScope) -> Result<()> {
        let recorded = self.compare(scope, step.seq)?;
        if recorded.actions.is_empty() {
            return Ok(());
        }
        let mut txn = self.txn.write();
        let hunks = recorded.actions.into_iter().map(|hunk| hunk.globalize(&*txn).or_fail()).collect::<Result<_>>()?;
        let header = self.header(step)?;
        let contents = std::mem::take(&mut *recorded.contents.lock());
        room::check(self.store_dir, contents.len() as u64)?;
        // The seq travels in the change, so the worker resumes exactly whenever it was stopped.
        let metadata = step.seq.0.to_le_bytes().into();
        let change = Change::make_change(&*txn, self.channel, hunks, contents, header, metadata).or_fail()?;
        self.disk.before_change()?;
        let hash = save_and_apply(self.changes, change, |change, hash| {
            txn.apply_local_change(self.channel, change, hash, &recorded.updatables).or_fail()?;
            Ok(())
        })?;
        self.written.push(hash);
        Ok(())
    }

    /// Gives back the space of changes that will not be committed.
    pub(super) fn discard(&self) {
        for hash in &self.written {
            let _ = self.disk.remove(&self.changes.filename(hash));
        }
    }

    /// Has Pijul find how history at `seq` differs from the channel.
    fn compare(&self, scope: &ChangeScope, seq: Seq) -> Result<Recorded> {
        let entries = view::entries(self.history, &scope.paths, seq)?;
        let view = HistoryView { history: self.history, entries: &entries };
        let mut tracked = Vec::new();
        for path in &scope.paths {
            match self.tracked_name(path)? {
                Some(name) => tracked.push((path, name)),
                None if path.is_root() => tracked.push((path, String::new())),
                None => {}
            }
        }
        let mut whole_txn = self.txn.write();
        let mut tables = self.channel.write();
        let txn = ArcTxn::new(Blinkered::new(&mut whole_txn));
        let channel = ChannelRef::<Blinkered<'_>>::new(&mut *tables);
        let mut builder = RecordBuilder::new();
        builder.force_rediff = true;
        let stop_early = false;
        // The new directory that Pijul has just gone through as a whole.
        let mut walked: Option<&RelPath> = None;
        for (path, name) in tracked {
            if walked.is_some_and(|dir| path.starts_with(dir)) {
                continue;
            }
            walked = scope.new_dirs.get(path);
            txn.write().aim_at(&channel.read(), &name)?;
            builder.shallow = walked.is_none();
            builder
                .record_single_thread(
                    txn.clone(),
                    Algorithm::ImaraHistogram,
                    stop_early,
                    &libpijul::DEFAULT_SEPARATOR,
                    channel.clone(),
                    &view,
                    self.changes,
                    &name,
                )
                .or_fail()?;
        }
        Ok(builder.finish())
    }

    fn header(&self, step: &ExportStep) -> Result<ChangeHeader> {
        let nanos = step.saves.last().map_or(self.history.progress.time, |save| save.time);
        let timestamp = time::rfc3339(nanos).parse().or_fail()?;
        Ok(ChangeHeader { message: step.message(), description: None, timestamp, authors: Vec::new() })
    }
}

fn save_and_apply(
    changes: &ChangeFiles,
    mut change: Change,
    apply: impl FnOnce(&Change, &Hash) -> Result<()>,
) -> Result<Hash> {
    if change.contents.len() < SAVED_APART {
        let hash = save(changes, &mut change)?;
        apply(&change, &hash)?;
        return Ok(hash);
    }
    let mut copy = change.clone();
    std::thread::scope(|scope| {
        let saving = std::thread::Builder::new().spawn_scoped(scope, || save(changes, &mut copy))?;
        let applied = change.hash().or_fail().and_then(|hash| {
            apply(&change, &hash)?;
            Ok(hash)
        });
        let saved = saving.join().map_err(|_| "its library gave up").or_fail()?;
        saved?;
        applied
    })
}

fn save(changes: &ChangeFiles, change: &mut Change) -> Result<Hash> {
    let unsigned = |_: &mut Change, _: &Hash| Ok::<_, libpijul::changestore::filesystem::Error>(());
    changes.save_change(change, unsigned).or_fail()
}
