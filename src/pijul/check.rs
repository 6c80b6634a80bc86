//! Compares the repository with history.

use std::collections::BTreeMap;

use libpijul::change::Change;
use libpijul::pristine::{InodeMetadata, Position};
use libpijul::vertex_buffer::Writer;
use libpijul::{ChangeId, Hash, TxnT, TxnTExt};

use super::library::{ChangeFiles, Channel, OrFail, Txn, guarded};
use super::mapping;
use super::repository::OpenRepository;
use crate::disk::Disk;
use crate::history::History;
use crate::opcode::{RelPath, Seq};
use crate::store::index::{NodeVersion, ROOT};
use crate::{Error, ErrorKind, Result, text};

impl OpenRepository {
    /// Checks every change against its hash, and the channel's tree against history at the same
    /// seq, at which no save may be half done. Returns the number of changes.
    pub(crate) fn check(&self, history: &History) -> Result<u64> {
        guarded(|| {
            let txn = self.pristine.arc_txn_begin().or_fail()?;
            let channel = txn.read().load_channel(self.channel.clone()).or_fail()?;
            let channel = channel.ok_or_else(|| Error::of(ErrorKind::Damaged, "Pijul has lost the channel"))?;
            let checker =
                ChannelChecker { disk: &self.disk, history, txn: &txn, channel: &channel, changes: &self.changes };
            let changes = checker.check_changes()?;
            checker.check_tree(self.seq())?;
            Ok(changes)
        })
    }
}

struct ChannelChecker<'a> {
    /// Told of each step, as a sign of life.
    disk: &'a Disk,
    history: &'a History,
    txn: &'a Txn,
    channel: &'a Channel,
    changes: &'a ChangeFiles,
}

/// A file or directory in the channel.
struct PijulNode {
    position: Position<ChangeId>,
    metadata: InodeMetadata,
}

impl ChannelChecker<'_> {
    /// Returns how many there are.
    fn check_changes(&self) -> Result<u64> {
        let mut count = 0;
        for logged in self.txn.read().log(&self.channel.read(), 0).or_fail()? {
            let (_, (hash, _)) = logged.or_fail()?;
            let hash: Hash = hash.into();
            let file = self.changes.filename(&hash);
            let is_sound = std::fs::read(&file).is_ok_and(|bytes| Change::check_from_buffer(&bytes, &hash).is_ok());
            if !is_sound {
                let message = format!("the Pijul change {} is missing or damaged", text::path(&file));
                return Err(Error::of(ErrorKind::Damaged, message));
            }
            count += 1;
            self.disk.before_change()?;
        }
        Ok(count)
    }

    fn check_tree(&self, seq: Seq) -> Result<()> {
        let index = &self.history.index;
        let mut dirs = vec![(RelPath::ROOT, ROOT, Position::ROOT)];
        while let Some((dir, node, position)) = dirs.pop() {
            let mut unmatched = self.children(&dir, position)?;
            for link in index.children(node, seq)? {
                let Some(name) = mapping::path(&RelPath::ROOT.join(&link.name)) else { continue };
                let path = dir.join(&link.name);
                let entry = index.entry(link.node, seq)?;
                let child = unmatched.remove(&name).ok_or_else(|| differs_at(&path))?;
                if !self.agrees(&child, &entry)? {
                    return Err(differs_at(&path));
                }
                self.disk.before_change()?;
                if entry.is_dir() {
                    dirs.push((path, link.node, child.position));
                }
            }
            if let Some((name, _)) = unmatched.first_key_value() {
                return Err(differs_at(&dir.join(name.as_bytes())));
            }
        }
        Ok(())
    }

    /// What the channel has in `dir`, which is at `position`.
    fn children(&self, dir: &RelPath, position: Position<ChangeId>) -> Result<BTreeMap<String, PijulNode>> {
        let mut children = BTreeMap::new();
        for child in self.txn.read().iter_graph_children(self.changes, &self.channel.read(), position).or_fail()? {
            let (position, _, metadata, name) = child.or_fail()?;
            if children.insert(name, PijulNode { position, metadata }).is_some() {
                return Err(differs_at(dir));
            }
        }
        Ok(children)
    }

    fn agrees(&self, node: &PijulNode, entry: &NodeVersion) -> Result<bool> {
        let is_executable = node.metadata.permissions() & 0o100 != 0;
        if node.metadata.is_dir() != entry.is_dir() || is_executable != mapping::is_executable(entry) {
            return Ok(false);
        }
        if entry.is_dir() {
            return Ok(true);
        }
        let mut content = Writer::new(Vec::new());
        libpijul::output::output_file(self.changes, self.txn, self.channel, node.position, &mut content).or_fail()?;
        if entry.state.size > mapping::MAX_FILE && !self.history.is_thinned(entry)? {
            // The rest of a pointer changes when pruning stores the same content anew.
            return Ok(content.starts_with(mapping::pointer_start(entry.state.size).as_bytes()));
        }
        Ok(*content == mapping::content(self.history, entry)?)
    }
}

fn differs_at(path: &RelPath) -> Error {
    Error::of(ErrorKind::Damaged, format!("Pijul differs from history at {path}"))
}
