//! Compares the repository with history.

use std::collections::BTreeMap;
use std::io::Write;

use libpijul::change::Change;
use libpijul::{Hash, TxnT, TxnTExt};

use super::{OrFail, Repository, guarded, mapping};
use crate::history::History;
use crate::opcode::RelPath;
use crate::{Error, Result, text};

/// Enough to tell a pointer's size.
const START: usize = 64;

struct Digest {
    path: String,
    executable: bool,
    start: Vec<u8>,
    hasher: blake3::Hasher,
}

impl Write for Digest {
    fn write(&mut self, bytes: &[u8]) -> std::io::Result<usize> {
        self.start.extend(bytes.iter().take(START - self.start.len()));
        self.hasher.write(bytes)
    }

    fn flush(&mut self) -> std::io::Result<()> {
        Ok(())
    }
}

/// Every path of a channel; `None` for a directory.
#[derive(Default)]
struct Listing(BTreeMap<String, Option<(bool, Vec<u8>, blake3::Hash)>>);

impl Listing {
    fn add(&mut self, path: &str, file: Option<(bool, Vec<u8>, blake3::Hash)>) {
        self.0.extend(path.match_indices('/').map(|(end, _)| (path[..end].into(), None)));
        self.0.insert(path.into(), file);
    }
}

impl libpijul::Archive for Listing {
    type File = Digest;
    type Error = Error;

    fn create_file(&mut self, path: &str, _: u64, mode: u16) -> Digest {
        Digest { path: path.into(), executable: mode & 0o100 != 0, start: Vec::new(), hasher: blake3::Hasher::new() }
    }

    fn create_dir(&mut self, path: &str, _: u64, _: u16) -> Result<()> {
        self.add(path, None);
        Ok(())
    }

    fn close_file(&mut self, file: Digest) -> Result<()> {
        self.add(&file.path, Some((file.executable, file.start, file.hasher.finalize())));
        Ok(())
    }
}

impl Repository {
    /// Checks every change against its hash, and the channel's tree against history at the same
    /// seq, at which no save may be half done. Returns the number of changes.
    pub fn check(&self, history: &History) -> Result<u64> {
        let (mut listing, mut changes) = (Listing::default(), 0);
        guarded(|| {
            let txn = self.pristine.arc_txn_begin().or_fail()?;
            let channel = txn
                .read()
                .load_channel(self.channel.clone())
                .or_fail()?
                .ok_or_else(|| Error::new("Pijul has lost the channel"))?;
            for logged in txn.read().log(&channel.read(), 0).or_fail()? {
                let hash: Hash = logged.or_fail()?.1.0.into();
                let file = self.changes.filename(&hash);
                let intact = std::fs::read(&file).is_ok_and(|bytes| Change::check_from_buffer(&bytes, &hash).is_ok());
                if !intact {
                    return Err(Error::new(format!("the Pijul change {} is missing or damaged", text::path(&file))));
                }
                changes += 1;
            }
            match txn.archive(&self.changes, &channel, &mut listing).or_fail()?.len() {
                0 => Ok(()),
                conflicts => Err(Error::new(format!("Pijul has {}", text::count(conflicts, "conflict")))),
            }
        })?;
        listing.0.remove("");
        history.index.walk(&RelPath::ROOT, self.seq, |path, entry| {
            let Some(name) = mapping::path(path).filter(|_| !path.is_root()) else { return Ok(path.is_root()) };
            let agrees = match listing.0.remove(&name) {
                Some(None) => entry.is_dir(),
                Some(Some((executable, _, _))) if entry.is_dir() || executable != mapping::is_executable(&entry) => {
                    false
                }
                // The rest of a pointer changes when pruning stores the same content anew.
                Some(Some((_, start, _))) if entry.state.size > mapping::MAX_FILE => {
                    start.starts_with(mapping::pointer_start(entry.state.size).as_bytes())
                }
                Some(Some((_, _, hash))) => hash == blake3::hash(&mapping::content(history, &entry)?),
                None => false,
            };
            if agrees { Ok(true) } else { Err(Error::new(format!("Pijul differs from history at {path}"))) }
        })?;
        match listing.0.first_key_value() {
            Some((name, _)) => {
                Err(Error::new(format!("Pijul has {}, which history does not", text::escape(name.as_bytes()))))
            }
            None => Ok(changes),
        }
    }
}
