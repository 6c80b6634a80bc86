//! History in place of the working copy that Pijul expects.

use std::collections::{BTreeSet, HashMap};
use std::time::SystemTime;

use libpijul::Encoding;
use libpijul::pristine::InodeMetadata;
use libpijul::working_copy::WorkingCopyRead;

use super::mapping;
use crate::history::History;
use crate::opcode::{RelPath, Seq};
use crate::store::index::NodeVersion;
use crate::{Error, Result};

/// What is at `paths` and at the directories above them, by their names in Pijul.
pub(super) fn entries(history: &History, paths: &BTreeSet<RelPath>, seq: Seq) -> Result<HashMap<String, NodeVersion>> {
    let with_parents: BTreeSet<RelPath> = paths.iter().flat_map(RelPath::prefixes).collect();
    let mut entries = HashMap::new();
    for path in with_parents {
        if let Some(entry) = history.index.entry_at(&path, seq)?
            && let Some(name) = mapping::path(&path)
        {
            entries.insert(name, entry);
        }
    }
    Ok(entries)
}

/// The [`entries`] that one change looks at, with content from history.
#[derive(Clone, Copy)]
pub(super) struct HistoryView<'a> {
    pub history: &'a History,
    pub entries: &'a HashMap<String, NodeVersion>,
}

impl WorkingCopyRead for HistoryView<'_> {
    type Error = Error;

    /// Pijul asks about the neighbours of each path, to find deletions. Those are taken out of
    /// its tree beforehand, so whatever it still asks about exists.
    fn file_metadata(&self, path: &str) -> Result<InodeMetadata> {
        let entry = self.entries.get(path);
        let permissions = if entry.is_some_and(mapping::is_executable) { 0o100 } else { 0 };
        Ok(InodeMetadata::new(permissions, entry.is_some_and(NodeVersion::is_dir)))
    }

    fn read_file(&self, path: &str, buffer: &mut Vec<u8>) -> Result<()> {
        let Some(entry) = self.entries.get(path) else {
            return Err(Error::new(format!("Pijul asked for {path:?}, which has not changed")));
        };
        buffer.append(&mut mapping::content(self.history, entry)?);
        Ok(())
    }

    fn modified_time(&self, _: &str) -> Result<SystemTime> {
        Ok(SystemTime::now())
    }

    /// Guessing is slow, and for valid UTF-8 always gives UTF-8.
    fn decode_file(&self, path: &str, buffer: &mut Vec<u8>) -> Result<Option<Encoding>> {
        let start = buffer.len();
        self.read_file(path, buffer)?;
        let bytes = &buffer[start..];
        if !bytes.contains(&0) && str::from_utf8(bytes).is_ok() {
            return Ok(Some(serde_json::from_str("\"UTF-8\"")?));
        }
        AlreadyRead(bytes).decode_file(path, &mut Vec::new())
    }
}

/// Lends Pijul's own guess at an encoding to bytes that were already read.
struct AlreadyRead<'a>(&'a [u8]);

impl WorkingCopyRead for AlreadyRead<'_> {
    type Error = Error;

    fn file_metadata(&self, _: &str) -> Result<InodeMetadata> {
        Ok(InodeMetadata::new(0o644, false))
    }

    fn read_file(&self, _: &str, buffer: &mut Vec<u8>) -> Result<()> {
        buffer.extend_from_slice(self.0);
        Ok(())
    }

    fn modified_time(&self, _: &str) -> Result<SystemTime> {
        Ok(SystemTime::now())
    }
}
