//! Compares the repository with history.

use std::collections::BTreeMap;

use libpijul::change::Change;
use libpijul::pristine::Position;
use libpijul::vertex_buffer::Writer;
use libpijul::{ChangeId, Hash, TxnT, TxnTExt};

use super::{Channel, OrFail, Repository, Txn, guarded, mapping};
use crate::history::History;
use crate::opcode::RelPath;
use crate::store::index::NodeVersion;
use crate::{Error, Result, text};

impl Repository {
    /// Checks every change against its hash, and the channel's tree against history at the same
    /// seq, at which no save may be half done. Returns the number of changes.
    pub fn check(&self, history: &History) -> Result<u64> {
        guarded(|| {
            let txn = self.pristine.arc_txn_begin().or_fail()?;
            let channel = txn.read().load_channel(self.channel.clone()).or_fail()?;
            let channel = channel.ok_or_else(|| Error::new("Pijul has lost the channel"))?;
            let mut changes = 0;
            for logged in txn.read().log(&channel.read(), 0).or_fail()? {
                let hash: Hash = logged.or_fail()?.1.0.into();
                let file = self.changes.filename(&hash);
                if !std::fs::read(&file).is_ok_and(|bytes| Change::check_from_buffer(&bytes, &hash).is_ok()) {
                    return Err(Error::new(format!("the Pijul change {} is missing or damaged", text::path(&file))));
                }
                changes += 1;
            }
            self.check_tree(history, &txn, &channel).map(|()| changes)
        })
    }

    fn check_tree(&self, history: &History, txn: &Txn, channel: &Channel) -> Result<()> {
        let differs = |path: &RelPath| Error::new(format!("Pijul differs from history at {path}"));
        let mut dirs = vec![(RelPath::ROOT, crate::store::index::ROOT, Position::ROOT)];
        while let Some((dir, node, position)) = dirs.pop() {
            let mut children = BTreeMap::new();
            for child in txn.read().iter_graph_children(&self.changes, &channel.read(), position).or_fail()? {
                let (position, _, metadata, name) = child.or_fail()?;
                if children.insert(name, (position, metadata)).is_some() {
                    return Err(differs(&dir));
                }
            }
            for link in history.index.children(node, self.seq)? {
                let Some(name) = mapping::path(&RelPath::ROOT.join(&link.name)) else { continue };
                let (path, entry) = (dir.join(&link.name), history.index.entry(link.node, self.seq)?);
                let (position, metadata) = children.remove(&name).ok_or_else(|| differs(&path))?;
                let same_kind = metadata.is_dir() == entry.is_dir()
                    && (metadata.permissions() & 0o100 != 0) == mapping::is_executable(&entry);
                if !same_kind || !(entry.is_dir() || self.holds(history, txn, channel, position, &entry)?) {
                    return Err(differs(&path));
                }
                dirs.extend(entry.is_dir().then_some((path, link.node, position)));
            }
            if let Some((name, _)) = children.first_key_value() {
                return Err(differs(&dir.join(name.as_bytes())));
            }
        }
        Ok(())
    }

    fn holds(
        &self,
        history: &History,
        txn: &Txn,
        channel: &Channel,
        file: Position<ChangeId>,
        entry: &NodeVersion,
    ) -> Result<bool> {
        let mut content = Writer::new(Vec::new());
        libpijul::output::output_file(&self.changes, txn, channel, file, &mut content).or_fail()?;
        Ok(match entry.state.size {
            // The rest of a pointer changes when pruning stores the same content anew.
            size if size > mapping::MAX_FILE => content.starts_with(mapping::pointer_start(size).as_bytes()),
            _ => *content == mapping::content(history, entry)?,
        })
    }
}
